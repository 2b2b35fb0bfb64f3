package bootstrap

import (
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/p2p/protocol/circuitv2/relay"
	ma "github.com/multiformats/go-multiaddr"
)

const (
	relayedMembers    = 1024
	circuitsPerMember = 128
	circuits          = 2048
	relayBuffer       = 16 << 10 // for each direction of a circuit
)

// newRelay serves the members without a limit on time or bytes. It starts at
// once: libp2p's own switch would wait for a public address, which a relay
// inside a company's network never has.
func newRelay(h host.Host, access *access) (*relay.Relay, error) {
	resources := relay.DefaultResources()
	resources.MaxReservations, resources.MaxReservationsPerASN = relayedMembers, relayedMembers
	resources.MaxReservationsPerIP = connsPerAddress
	resources.MaxCircuits, resources.BufferSize = circuitsPerMember, relayBuffer
	return relay.New(h, relay.WithResources(resources), relay.WithInfiniteLimits(), relay.WithACL(membersOnly{h, access}))
}

type membersOnly struct {
	host   host.Host
	access *access
}

func (m membersOnly) AllowReserve(id peer.ID, _ ma.Multiaddr) bool {
	return m.access.allows(id) && inNetwork(m.host, id)
}

// AllowConnect does not ask that the caller be a member: it may be about to join.
func (m membersOnly) AllowConnect(from peer.ID, _ ma.Multiaddr, to peer.ID) bool {
	return m.access.allows(from) && m.access.allows(to)
}
