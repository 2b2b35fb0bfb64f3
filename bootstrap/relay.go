package bootstrap

import (
	"context"
	"slices"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/p2p/protocol/circuitv2/relay"
	ma "github.com/multiformats/go-multiaddr"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/skipgraph/skipgraph/internal/node/streams"
	"github.com/skipgraph/skipgraph/overlay"
)

const (
	relayedMembers    = 1024
	circuitsPerMember = 128      // each is a stream, of which a peer may have streamsPerPeer
	circuits          = 2048     // for which the host's limits have room
	relayBuffer       = 16 << 10 // for each direction of a circuit
)

// newRelay serves the members without a limit on time or bytes. It starts at
// once: libp2p's own switch would wait for a public address, which a relay
// inside a company's network never has.
func newRelay(acl membersOnly, metrics prometheus.Registerer) (*relay.Relay, error) {
	resources := relay.DefaultResources()
	resources.MaxReservations, resources.MaxReservationsPerASN = relayedMembers, relayedMembers
	resources.MaxReservationsPerIP = connsPerAddress
	resources.MaxCircuits, resources.BufferSize = circuitsPerMember, relayBuffer
	options := []relay.Option{relay.WithResources(resources), relay.WithInfiniteLimits(), relay.WithACL(acl)}
	if metrics != nil {
		options = append(options, relay.WithMetricsTracer(relay.NewMetricsTracer(relay.WithRegisterer(metrics))))
	}
	return relay.New(acl.host, options...)
}

type membersOnly struct {
	ctx      context.Context
	host     host.Host
	access   *access
	settings overlay.Settings
}

func (m membersOnly) AllowReserve(id peer.ID, _ ma.Multiaddr) bool {
	return m.access.allows(id) && (inNetwork(m.host, id) || m.saysItIsMember(id))
}

// saysItIsMember asks a peer, since the identify push that would have told may be lost.
func (m membersOnly) saysItIsMember(id peer.ID) bool {
	ctx, cancel := context.WithTimeout(m.ctx, reserveTimeout)
	defer cancel()
	served, _ := overlay.Networks(ctx, m.host, peer.AddrInfo{ID: id}) // none after an error
	if !slices.Contains(served, m.settings) {
		return false
	}
	// From now on the evictor spares it.
	_ = m.host.Peerstore().AddProtocols(id, streams.Settings(m.settings).ProtocolID())
	return true
}

// AllowConnect does not ask that the caller be a member: it may be about to join.
func (m membersOnly) AllowConnect(from peer.ID, _ ma.Multiaddr, to peer.ID) bool {
	return m.access.allows(from) && m.access.allows(to)
}
