package nat

import (
	"context"
	"io"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/p2p/protocol/circuitv2/relay"
	ma "github.com/multiformats/go-multiaddr"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/skipgraph/skipgraph/internal/core/wire"
	"github.com/skipgraph/skipgraph/internal/node/p2phost"
	"github.com/skipgraph/skipgraph/overlay"
)

const (
	circuitsPerMember = 128      // each is a stream, and a host lets a peer have twice as many
	relayBuffer       = 16 << 10 // for each direction of a circuit
)

// NewRelay serves the members without a limit on time or bytes. It starts at
// once: libp2p's own switch would wait for a public address, which a relay
// inside a company's network never has. Its questions to peers end with ctx.
func NewRelay(ctx context.Context, h host.Host, node *overlay.Node, allows func(peer.ID) bool, metrics prometheus.Registerer) (io.Closer, error) {
	acl := membersOnly{ctx, h, node, allows, node.Status().Settings}
	resources := relay.DefaultResources()
	resources.MaxReservations, resources.MaxReservationsPerASN = p2phost.RelayedMembers, p2phost.RelayedMembers
	resources.MaxReservationsPerIP = p2phost.ConnsPerAddress
	resources.MaxCircuits, resources.BufferSize = circuitsPerMember, relayBuffer
	options := []relay.Option{relay.WithResources(resources), relay.WithInfiniteLimits(), relay.WithACL(acl)}
	if metrics != nil {
		options = append(options, relay.WithMetricsTracer(relay.NewMetricsTracer(relay.WithRegisterer(metrics))))
	}
	return relay.New(h, options...)
}

type membersOnly struct {
	ctx      context.Context
	host     host.Host
	node     *overlay.Node
	allows   func(peer.ID) bool
	settings overlay.Settings
}

func (m membersOnly) AllowReserve(id peer.ID, _ ma.Multiaddr) bool {
	return m.admits(id) && (m.settings.Key != "" || p2phost.InNetwork(m.host, id) || m.saysItIsMember(id))
}

// admits gives a peer that has only just connected the time to show its ticket.
func (m membersOnly) admits(id peer.ID) bool {
	const patience = 3 * time.Second
	ctx, cancel := context.WithTimeout(m.ctx, patience)
	defer cancel()
	return m.allows(id) && m.node.Admits(ctx, id) == nil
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
	_ = m.host.Peerstore().AddProtocols(id, wire.Settings(m.settings).ProtocolID())
	return true
}

// AllowConnect does not ask that the caller be a member: it may be about to join.
func (m membersOnly) AllowConnect(from peer.ID, _ ma.Multiaddr, to peer.ID) bool {
	return m.admits(from) && m.allows(to)
}
