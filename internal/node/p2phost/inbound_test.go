package p2phost

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	ma "github.com/multiformats/go-multiaddr"
)

// connFrom is an inbound connection from a multiaddress.
type connFrom struct {
	network.Conn
	addr string
}

func (c connFrom) RemoteMultiaddr() ma.Multiaddr { return ma.StringCast(c.addr) }

func (connFrom) Stat() network.ConnStats {
	return network.ConnStats{Stats: network.Stats{Direction: network.DirInbound}}
}

func TestWhichDialsProveAWayIn(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const punched = "/ip4/11.0.0.1/udp/4001/quic-v1"
		guard := newDialGuard(Config{})
		guard.InterceptAddrDial("", ma.StringCast(punched))
		d := guard.inbound
		for _, addr := range []string{punched, "/ip4/192.168.1.2/tcp/1", "/ip6/2a00:1::1/tcp/1", "/ip4/11.0.0.2/tcp/1/p2p-circuit"} {
			if d.noteConn(nil, connFrom{addr: addr}); d.proven() {
				t.Fatalf("a connection from %s counts", addr)
			}
		}

		conn := connFrom{addr: "/ip4/11.0.0.1/udp/4002/quic-v1"}
		provenAfter := func(wait time.Duration, want bool) {
			t.Helper()
			if time.Sleep(wait); d.proven() != want {
				t.Errorf("proven is %t", !want)
			}
		}
		d.noteConn(nil, conn)
		provenAfter(time.Hour, true)
		d.noteClosed(nil, conn)
		provenAfter(5*time.Minute-time.Second, true)
		provenAfter(time.Second, false)
	})
}
