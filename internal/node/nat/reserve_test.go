package nat

import (
	"slices"
	"testing"
	"testing/synctest"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	mocknet "github.com/libp2p/go-libp2p/p2p/net/mock"
	"github.com/libp2p/go-libp2p/p2p/protocol/circuitv2/proto"

	"github.com/skipgraph/skipgraph/overlay"
	"github.com/skipgraph/skipgraph/protocol"
)

func TestAStrangerThatCallsInIsNoRelayOfAPrivateNetwork(t *testing.T) { synctest.Test(t, chooseRelays) }

func chooseRelays(t *testing.T) {
	wires, err := mocknet.FullMeshLinked(4)
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = wires.Close() }()
	const graph = protocol.GraphPrefix + "photos"
	hosts := wires.Hosts()
	self, member, contact, stranger := hosts[0], hosts[1].ID(), hosts[2].ID(), hosts[3].ID()
	for _, h := range hosts {
		h.SetStreamHandler(graph, func(network.Stream) {})
		h.SetStreamHandler(proto.ProtoIDv2Hop, func(network.Stream) {})
	}
	for _, call := range [][2]peer.ID{{member, self.ID()}, {self.ID(), contact}, {stranger, self.ID()}} {
		if _, err := wires.ConnectPeers(call[0], call[1]); err != nil {
			t.Fatal(err)
		}
	}
	synctest.Wait() // for identify
	for key, want := range map[peer.ID][]peer.ID{"": {member, contact, stranger}, "private": {member, contact}} {
		got := (&relayClient{host: self}).candidates(overlay.Status{Settings: overlay.Settings{Key: key}, Known: []peer.ID{member}})
		slices.Sort(got)
		if slices.Sort(want); !slices.Equal(got, want) {
			t.Errorf("with the key %q, got %v, want %v", string(key), got, want)
		}
	}
}
