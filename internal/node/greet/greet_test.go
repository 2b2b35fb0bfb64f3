package greet

import (
	"fmt"
	"strings"
	"testing"

	"github.com/libp2p/go-libp2p/core/network"
	mocknet "github.com/libp2p/go-libp2p/p2p/net/mock"

	"github.com/skipgraph/skipgraph/internal/core/wire"
)

func TestAVersionErrorSaysWhichPeerToUpgrade(t *testing.T) {
	for theirs, want := range map[string]string{"0.9": "upgrade that peer", "10.0.0": "upgrade this peer"} {
		if err := (&VersionError{Theirs: theirs}); !strings.HasSuffix(err.Error(), want) {
			t.Errorf("got %q, want %q", err, want)
		}
	}
}

func TestAReleasedNodeLeavesNothingOfItsHost(t *testing.T) {
	mock := mocknet.New()
	t.Cleanup(func() { _ = mock.Close() })
	h, err := mock.GenPeer()
	if err != nil {
		t.Fatal(err)
	}
	node := &Node{Host: h, Greeting: wire.Greeting{Settings: wire.Settings{Network: "photos"}}}
	if err := node.Claim(); err != nil {
		t.Fatal(err)
	}
	node.Open(func(network.Stream) {})
	node.Release()
	node.Open(func(network.Stream) {}) // as when Close overtakes Serve
	if left := fmt.Sprint(h.Mux().Protocols()); strings.Contains(left, "skipgraph") || len(registry.nodes) > 0 {
		t.Errorf("%d hosts are registered, and this one serves %s", len(registry.nodes), left)
	}
}
