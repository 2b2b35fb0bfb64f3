package network

import (
	"fmt"
	"io"
	"slices"
	"testing"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	manet "github.com/multiformats/go-multiaddr/net"

	"github.com/skipgraph/skipgraph/bootstrap"
	"github.com/skipgraph/skipgraph/protocol"
)

const (
	world    = "11.0.0.0/8"
	serverIP = "11.0.0.1"

	gatewayID = "/skipgraph/1.0.0/gateway"
)

// server is a member with one record, and a stand-in for a gateway that echoes.
func server(t *testing.T) *bootstrap.Peer {
	p := open(t, bootstrap.Config{Network: "photos", Listen: []string{tcpAt(serverIP)}})
	must(t, p.Put(patient(t), "photo", nil))
	p.Host().SetStreamHandler(gatewayID, func(s network.Stream) {
		if s.Scope().SetService(protocol.Service) == nil {
			_, _ = io.Copy(s, s)
		}
		_ = s.Reset()
	})
	return p
}

func joinsAndReads(t *testing.T, ip string, through *bootstrap.Peer) *bootstrap.Peer {
	t.Helper()
	member := open(t, bootstrap.Config{Host: hostAt(t, ip, listenAt(ip)), Join: addrOf(through.Host())})
	must(t, reads(t, member, "photo"))
	return member
}

func echo(s network.Stream) error {
	if _, err := s.Write([]byte{1}); err != nil {
		return err
	}
	_, err := s.Read(make([]byte, 1))
	return err
}

func connected(hosts []host.Host, to *bootstrap.Peer) (n int) {
	for _, h := range hosts {
		n += len(to.Host().Network().ConnsToPeer(h.ID()))
	}
	return n
}

func eventuallyAtMost(t *testing.T, most int, count func() int) {
	t.Helper()
	eventually(t, func() error {
		if n := count(); n > most {
			return fmt.Errorf("there are %d, want at most %d", n, most)
		}
		return nil
	})
}

func TestStrangersLeaveRoomForMembers(t *testing.T) {
	if !crowdInside(t, world) {
		return
	}
	p := server(t)
	at, ctx := infoOf(p.Host()), patient(t)
	var idle []host.Host
	for i := range 6 {
		idle = append(idle, crowdAt(t, fmt.Sprint("11.1.0.", i+1), 50, at)...)
	}
	members := []host.Host{joinsAndReads(t, "11.2.0.1", p).Host()}
	if n := connected(idle, p); n != 300 {
		t.Fatalf("%d of 300 idle strangers are connected", n)
	}

	// A gateway's clients, then idle strangers and a member, all behind one NAT.
	const nat = "11.3.0.1"
	browsers := crowdAt(t, nat, 500, at)
	var streams []network.Stream
	for _, h := range slices.Repeat(browsers, 4) {
		s, err := h.NewStream(ctx, at.ID, gatewayID)
		must(t, err)
		must(t, echo(s))
		streams = append(streams, s)
	}
	neighbours := slices.Concat(browsers, crowdAt(t, nat, 150, at))
	members = append(members, joinsAndReads(t, nat, p).Host())
	eventuallyAtMost(t, 640, func() int { return connected(neighbours, p) })

	crowdAt(t, "11.4.0.1", 100, at)
	members = append(members, joinsAndReads(t, "11.2.0.2", p).Host())
	eventuallyAtMost(t, 1024, func() int { return len(p.Host().Network().Conns()) })

	// These want more streams than the host has.
	hogs := crowdAt(t, "11.5.0.1", 40, at)
	for _, h := range hogs {
		for range 60 {
			if s, err := h.NewStream(network.WithNoDial(ctx, "stay evicted"), at.ID, gatewayID); err != nil || echo(s) != nil {
				break
			}
		}
	}
	eventuallyAtMost(t, len(hogs)/2, func() int { return connected(hogs, p) })
	members = append(members, joinsAndReads(t, "11.2.0.3", p).Host())

	if n := connected(members, p); n < len(members) {
		t.Errorf("%d of %d members are still connected", n, len(members))
	}
	for _, s := range streams {
		must(t, echo(s))
	}
}

func TestAKnownMemberGetsPastStalledHandshakes(t *testing.T) {
	if !crowdInside(t, world) {
		return
	}
	p := server(t)
	at := infoOf(p.Host())
	member := joinsAndReads(t, "11.2.0.1", p).Host()
	_, endpoint, err := manet.DialArgs(at.Addrs[0])
	must(t, err)
	// stall counts the connections that the server greets. They say nothing.
	stall := func(ip string, n int) (greeted int) {
		for range n {
			conn, err := dialerAt(ip).Dial("tcp", endpoint)
			must(t, err)
			t.Cleanup(func() { _ = conn.Close() })
			if _, err := conn.Read(make([]byte, 1)); err == nil {
				greeted++
			}
		}
		return greeted
	}
	if n := stall("11.1.0.1", 800); n != 768 {
		t.Fatalf("one address keeps %d handshakes waiting, want 768", n)
	}
	joinsAndReads(t, "11.2.0.2", p)
	if n := stall("11.1.0.2", 300); n != 1024-768 {
		t.Fatalf("%d handshakes are waiting, want 1024", 768+n)
	}

	// A bare connection, since the server would dial a member that is missing.
	if stall("11.2.0.1", 1) != 1 {
		t.Errorf("the address of the member %s is refused", member.ID())
	}
	if stall("11.1.0.3", 1) != 0 {
		t.Error("the handshakes have ended, so the test shows nothing")
	}
}
