package sim

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/skipgraph/skipgraph/internal/core/ring"
)

// As with a DHT, each peer hears of a new member a little late, and of a dead
// one much later.
const (
	maxNewsDelay = 4 * time.Second
	forgetDelay  = time.Minute
)

// placement is a bucket.Placement: rendezvous hashing over the members that one peer
// has heard of.
type placement struct {
	members []ring.Peer
	version uint64
	// pinned has the names whose first hosts are given.
	pinned map[string][]ring.Peer
	// err, if set, is what every lookup returns.
	err error
}

func (v *placement) set(p ring.Peer, member bool) {
	if slices.Contains(v.members, p) == member {
		return
	}
	v.version++
	if member {
		v.members = append(v.members, p)
	} else {
		v.members = slices.DeleteFunc(v.members, func(other ring.Peer) bool { return other == p })
	}
}

// Pin has every peer rank some hosts first for a name.
func (w *World) Pin(name string, hosts ...*Peer) {
	w.pinned[name] = nil
	for _, p := range hosts {
		w.pinned[name] = append(w.pinned[name], p.ID)
	}
	for _, p := range w.Peers {
		p.placement.version++
	}
}

func (w *World) announce(started *Peer) {
	for _, other := range w.Live() {
		started.placement.set(other.ID, true)
	}
	if !started.client {
		w.spread(started, 0)
	}
}

func (w *World) forget(crashed *Peer) { w.spread(crashed, forgetDelay) }

func (w *World) spread(about *Peer, delay time.Duration) {
	for _, p := range w.Peers {
		w.After(delay+time.Duration(w.Rand.Int64N(int64(maxNewsDelay))), func() { p.placement.set(about.ID, about.Up() && !about.client) })
	}
}

func (v *placement) Version() uint64 { return v.version }

func (v *placement) Known(name string, n int, skip func(ring.Peer) bool) []ring.Peer {
	hosts := slices.DeleteFunc(slices.Clone(v.members), skip)
	rank := func(p ring.Peer) uint64 { return xxhash.Sum64String(p.ID() + name) }
	slices.SortFunc(hosts, func(a, b ring.Peer) int { return cmp.Compare(rank(a), rank(b)) })
	if first := v.pinned[name]; first != nil {
		place := func(p ring.Peer) uint { return uint(slices.Index(first, p)) } // the others come last
		slices.SortStableFunc(hosts, func(a, b ring.Peer) int { return cmp.Compare(place(a), place(b)) })
	}
	return hosts[:min(n, len(hosts))]
}

func (v *placement) Hosts(_ context.Context, names []string, n int, skip func(ring.Peer) bool) ([][]ring.Peer, error) {
	hosts := make([][]ring.Peer, len(names))
	for i, name := range names {
		hosts[i] = v.Known(name, n, skip)
	}
	return hosts, v.err
}
