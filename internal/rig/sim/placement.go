package sim

import (
	"cmp"
	"context"
	"slices"
	"sort"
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

// candidates is how many of the members closest to a name's hash compete to host it, as in package hybrid.
const candidates = 64

// placement is a bucket.Placement: rendezvous hashing over the members that one peer
// has heard of. Unlike a DHT, it sends nothing.
type placement struct {
	// members are in the order of their hashes.
	members []ring.Peer
	version uint64
	// pinned has the names whose first hosts are given.
	pinned map[string][]ring.Peer
	// err, if set, is what every lookup returns.
	err error
}

func (v *placement) set(p ring.Peer, member bool) {
	i, listed := slices.BinarySearchFunc(v.members, p.Hash(), compareHash)
	if listed == member {
		return
	}
	v.version++
	if member {
		v.members = slices.Insert(v.members, i, p)
	} else {
		v.members = slices.Delete(v.members, i, i+1)
	}
}

func compareHash(p ring.Peer, hash uint64) int { return cmp.Compare(p.Hash(), hash) }

// closest returns the candidates for a hash. Bit by bit, it takes all of the half that is closer
// by XOR if they fit, and goes on in the half that does not.
func (v *placement) closest(to uint64) []ring.Peer {
	near, rest := make([]ring.Peer, 0, candidates), v.members
	for bit := uint64(1) << 63; len(near)+len(rest) > candidates; bit >>= 1 {
		if len(near) == candidates {
			return near
		}
		fork := sort.Search(len(rest), func(i int) bool { return rest[i].Hash()&bit != 0 })
		closer, farther := rest[:fork], rest[fork:]
		if to&bit != 0 {
			closer, farther = farther, closer
		}
		if rest = closer; len(near)+len(closer) <= candidates {
			near, rest = append(near, closer...), farther
		}
	}
	return append(near, rest...)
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
	v := started.placement
	for _, other := range w.Live() {
		v.members = append(v.members, other.ID)
	}
	slices.SortFunc(v.members, func(a, b ring.Peer) int { return compareHash(a, b.Hash()) })
	v.version++
	if !started.client {
		w.spread(started, 0)
	}
}

func (w *World) forget(crashed *Peer) { w.spread(crashed, forgetDelay) }

func (w *World) spread(about *Peer, delay time.Duration) {
	for _, p := range w.Peers {
		if p.Index == nil && p != about {
			continue // discarded
		}
		w.After(delay+time.Duration(w.Rand.Int64N(int64(maxNewsDelay))), func() { p.placement.set(about.ID, about.Up() && !about.client) })
	}
}

func (v *placement) Version() uint64 { return v.version }

func (v *placement) Known(name string, n int, skip func(ring.Peer) bool) []ring.Peer {
	near, first := v.closest(xxhash.Sum64String(name)), v.pinned[name]
	ranks := make([]uint64, len(near))
	for i, p := range near {
		if place := slices.Index(first, p); place >= 0 {
			ranks[i] = uint64(place)
		} else {
			ranks[i] = xxhash.Sum64String(p.ID() + name)
		}
	}
	hosts := make([]ring.Peer, 0, n)
	for left := len(near); left > 0 && len(hosts) < n; left-- {
		best := slices.Index(ranks, slices.Min(ranks[:left]))
		if !skip(near[best]) {
			hosts = append(hosts, near[best])
		}
		near[best], ranks[best] = near[left-1], ranks[left-1]
	}
	return hosts
}

func (v *placement) Hosts(_ context.Context, names []string, n int, skip func(ring.Peer) bool) ([][]ring.Peer, error) {
	hosts := make([][]ring.Peer, len(names))
	for i, name := range names {
		hosts[i] = v.Known(name, n, skip)
	}
	return hosts, v.err
}
