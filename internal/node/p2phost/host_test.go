package p2phost

import (
	"testing"

	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/skipgraph/skipgraph/internal/rig/testnet"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func listening(t *testing.T) *Host {
	h, err := New(Config{Listen: []ma.Multiaddr{ma.StringCast(testnet.Loopback)}, Allow: func(peer.ID) bool { return true }})
	must(t, err)
	t.Cleanup(func() { must(t, h.Close()) })
	_, err = h.Listen(nil)
	must(t, err)
	return h
}

func TestPortsAreMappedOnlyWhenPublic(t *testing.T) {
	loopback := []ma.Multiaddr{ma.StringCast(testnet.Loopback), ma.StringCast("/ip6/::1/tcp/0")}
	for _, c := range []struct {
		cfg  Config
		want bool
	}{
		{Config{Public: true}, true},
		{Config{}, false},
		{Config{Public: true, Silent: true}, false},
		{Config{Public: true, Listen: loopback}, false},
	} {
		if c.cfg.mapsPorts() != c.want {
			t.Errorf("%+v maps ports: %t", c.cfg, !c.want)
		}
	}
}
