package overlay

import (
	"context"
	"sync"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipgraph/skipgraph/internal/core/ring"
)

// Placement chooses the members that host each bucket, by a name that stands for its
// boundary. Package hybrid has one. All members must use the same kind, and given the same members it must choose the
// same hosts everywhere. Its methods are called concurrently, by one node.
type Placement interface {
	// Replicas is how many hosts each bucket should have.
	Replicas() int
	// Start attaches the placement to its node's host, for the network that the
	// settings describe. It must have no dealings with a peer that allow rejects.
	Start(h host.Host, settings Settings, allow func(peer.ID) bool) error
	// SetHosting says whether this peer is a candidate. At first it is not.
	SetHosting(hosting bool)
	// Observe gives the other members that the node is linked to, whenever they change.
	// Reads and writes may wait for it, so it should ask nobody.
	Observe(members []peer.ID)
	// Hosts returns up to n hosts for each name, best first, passing over the
	// peers for which skip is true. Skip may be nil.
	Hosts(ctx context.Context, names []string, n int, skip func(peer.ID) bool) ([][]peer.ID, error)
	// Known is Hosts for one name without asking anybody. It returns nil if it
	// would have to ask.
	Known(name string, n int, skip func(peer.ID) bool) []peer.ID
	// Version changes whenever the hosts of a name may have changed. The node
	// then asks for those of every bucket that it stores.
	Version() uint64
	// Close undoes Start.
	Close() error
}

// noPlacement stands in where each peer hosts what it publishes. With no replicas, the
// index never asks it for hosts.
type noPlacement struct{ Placement }

func (noPlacement) Start(host.Host, Settings, func(peer.ID) bool) error { return nil }
func (noPlacement) SetHosting(bool)                                     {}
func (noPlacement) Observe([]peer.ID)                                   {}
func (noPlacement) Close() error                                        { return nil }

// maxInterned bounds the memory that passing members can leave behind.
const maxInterned = 1 << 14

// placementAdapter is a Placement in the index's terms. It brings the placement up to date
// before it places a name, or a member that others have just joined would acknowledge a
// write as a network of one.
type placementAdapter struct {
	Placement
	roster *roster

	// interned saves hashing each candidate's ID again for every name.
	mu       sync.RWMutex
	interned map[peer.ID]ring.Peer
}

func (a *placementAdapter) Hosts(ctx context.Context, names []string, n int, skip func(ring.Peer) bool) ([][]ring.Peer, error) {
	a.roster.announce()
	hosts, err := a.Placement.Hosts(ctx, names, n, a.skipping(skip))
	return convert(hosts, func(ids []peer.ID) []ring.Peer { return convert(ids, a.intern) }), err
}

func (a *placementAdapter) Known(name string, n int, skip func(ring.Peer) bool) []ring.Peer {
	a.roster.announce()
	return convert(a.Placement.Known(name, n, a.skipping(skip)), a.intern)
}

func (a *placementAdapter) skipping(skip func(ring.Peer) bool) func(peer.ID) bool {
	if skip == nil {
		return nil
	}
	return func(id peer.ID) bool { return skip(a.intern(id)) }
}

func (a *placementAdapter) intern(id peer.ID) ring.Peer {
	a.mu.RLock()
	p, ok := a.interned[id]
	a.mu.RUnlock()
	if ok {
		return p
	}
	p = peerOf(id)
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.interned == nil || len(a.interned) >= maxInterned {
		a.interned = make(map[peer.ID]ring.Peer)
	}
	a.interned[id] = p
	return p
}
