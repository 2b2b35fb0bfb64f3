package network

import (
	"slices"
	"strings"
	"testing"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"
	libp2p "github.com/libp2p/go-libp2p/core/protocol"
	"github.com/libp2p/go-libp2p/p2p/protocol/circuitv2/client"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/skipgraph/skipgraph/bootstrap"
	"github.com/skipgraph/skipgraph/hybrid"
	"github.com/skipgraph/skipgraph/internal/rig/testnet"
	"github.com/skipgraph/skipgraph/overlay"
	"github.com/skipgraph/skipgraph/protocol"
)

func openRelay(t *testing.T) *bootstrap.Peer {
	return open(t, bootstrap.Config{Network: "photos", Relay: true, Listen: []string{tcpAt(serverIP)}})
}

func TestARelayIsFilled(t *testing.T) {
	if !crowdInside(t, world) {
		return
	}
	relay := openRelay(t).Host()
	at, ctx := infoOf(relay), patient(t)
	reserve := func(h host.Host) error {
		_, err := client.Reserve(ctx, h, at)
		return err
	}
	graph := slices.DeleteFunc(relay.Mux().Protocols(), func(id libp2p.ID) bool { return !strings.HasPrefix(string(id), protocol.GraphPrefix) })
	// They are members only in that they offer the network's protocol.
	fill := func(ip string, room int) []host.Host {
		hosts := crowdAt(t, ip, room+1, at, graph...)
		must(t, each(hosts[:room], reserve))
		if reserve(hosts[room]) == nil {
			t.Fatalf("there is room for more than %d at %s", room, ip)
		}
		return hosts[:room]
	}
	members := slices.Concat(fill("11.1.0.1", 640), fill("11.1.0.2", 1024-640))

	// The caller has no limits. A real peer's own is also 128, and counts its other streams to the relay.
	caller := crowdAt(t, "11.2.0.1", 1, at, graph...)[0]
	circuit := []ma.Multiaddr{ma.StringCast(addrOf(relay)[0] + "/p2p-circuit")}
	call := func(h host.Host) error { return caller.Connect(ctx, peer.AddrInfo{ID: h.ID(), Addrs: circuit}) }
	must(t, each(members[:128], call))
	if err := call(members[128]); err == nil || !strings.Contains(err.Error(), "RESOURCE_LIMIT_EXCEEDED") {
		t.Errorf("want the relay to refuse one member's 129th circuit, got %v", err)
	}
}

// They join the network once they are connected. An identify push would tell the relay,
// but may come late, and libp2p drops all but 10 from one /24.
func TestARelayKnowsMembersBehindOneNAT(t *testing.T) {
	t.Parallel()
	if !testnet.Inside(t, world) {
		return
	}
	at, ctx := infoOf(openRelay(t).Host()), patient(t)
	for i, h := range crowdAt(t, "11.1.0.1", 20, at) {
		network, member := "photos", i > 0
		if !member {
			network = "music"
		}
		node, err := overlay.New(h, overlay.WithNetwork(network), overlay.WithPlacement(hybrid.New()))
		must(t, err)
		t.Cleanup(func() { must(t, node.Close()) })
		if _, err := client.Reserve(ctx, h, at); (err == nil) != member {
			t.Errorf("peer %d, of %s, asks for a reservation: %v", i, network, err)
		}
	}
}
