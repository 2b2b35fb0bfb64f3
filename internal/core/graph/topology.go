package graph

import (
	"slices"
	"sync"
	"sync/atomic"

	"github.com/skipgraph/skipgraph/internal/core/env"
	"github.com/skipgraph/skipgraph/internal/core/member"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/timing"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

// topology is the own nodes, their links, and the work that is queued on them. One lock
// guards all three, because one swap changes all three.
type topology struct {
	local   *member.Local
	changed func(ring.Span)
	work    env.Signal // wakes the linker

	// These change under the lock, and probes read them without it. rejoining counts the
	// nodes in that state, and resuming the pauses that have yet to be checked.
	rejoining, resuming atomic.Int64
	// mergeNewsUntil is the tick until which those who probe this peer are told to sweep.
	mergeNewsUntil atomic.Int64

	// peerReturned tells the linker that parked operations may be able to go on.
	peerReturned atomic.Bool

	mu      sync.RWMutex
	index   nodeIndex
	ops     opQueue
	repairs repairQueue
	// version is the last one given to a node. It starts at random, so that a swap
	// aimed at an earlier run of this peer cannot match.
	version uint64
	// incarnation counts rejoins. What the linker learned in one is void in the next.
	incarnation atomic.Uint64
	// rejoinDeadline is the tick from which nodes stop waiting for predecessors that are
	// rejoining too.
	rejoinDeadline int
	repaired       uint64
}

func newTopology(cfg Config, local *member.Local) *topology {
	work := local.Env.NewSignal()
	return &topology{
		local: local, changed: func(ring.Span) {}, work: work, version: local.Env.Uint64() >> 1,
		index:   newNodeIndex(newLevels(cfg.Network, cfg.Alphabet, cfg.Successors), local.Self),
		repairs: repairQueue{work: work},
	}
}

// update runs f with the lock held.
func (t *topology) update(f func()) {
	t.mu.Lock()
	defer t.mu.Unlock()
	f()
}

func (t *topology) hasLinks() bool {
	t.mu.RLock()
	defer t.mu.RUnlock()
	return !t.index.alone()
}

func (t *topology) isRejoining() bool { return t.rejoining.Load()+t.resuming.Load() > 0 }

func (t *topology) ready() bool {
	if t.local.Client {
		return !t.local.Members.Pick(0, nil).IsZero()
	}
	t.mu.RLock()
	defer t.mu.RUnlock()
	return !t.isRejoining() && t.ops.byKey[ring.Anchor(t.local.Self)] == nil && !t.local.Stopped()
}

// rejoinIfAlone joins the graph of a member that has just been heard from, if this
// peer is a ring of its own. Swaps put its nodes in place at once, where a merge takes
// several sweeps.
func (t *topology) rejoinIfAlone(p ring.Peer) bool {
	if p == t.local.Self || t.hasLinks() {
		return false
	}
	t.local.Members.Admit(p)
	t.mu.Lock()
	defer t.mu.Unlock()
	if !t.index.alone() {
		return false
	}
	t.local.Members.DoubtDeaths()
	if int(t.rejoining.Load()) < t.index.tree.Len() {
		t.beginRejoin(timing.JoinTicks)
	} else {
		t.incarnation.Add(1) // a search that found nobody must not found a ring now
	}
	return true
}

// onPeerDead drops the links to a peer. With fewer than k dead, the nearest link at
// every level is among those that remain, so only level 0 is urgent.
func (t *topology) onPeerDead(p ring.Peer) {
	const gapsPerLock = 1024
	var gaps []*node
	t.update(func() {
		if nb := t.index.neighbours[p]; nb != nil {
			gaps = nb.allGaps()
		}
	})
	urgent := walkReason{full: bothEnds}
	if t.restarting() == p {
		urgent = walkReason{successorOnly: true}
	}
	for chunk := range slices.Chunk(gaps, gapsPerLock) {
		t.update(func() {
			for _, n := range chunk {
				if t.index.get(n.key) != n {
					n = t.index.before(n.key) // it has been deleted, and its gap joined to this one
				}
				if n == nil || !t.index.forget(n, p, func(ring.Key) bool { return true }) {
					continue
				}
				if n.mayBeMislinked() {
					t.repairs.add(n, urgent)
				}
				if !n.mayBeMislinked() || urgent.successorOnly {
					t.repairs.vacancies = append(t.repairs.vacancies, vacancy{p, n.gap()})
				}
			}
		})
	}
	t.update(func() {
		t.ops.unpark(t.local.Members, true)
		t.repairs.resume(t.local.Members)
	})
	t.work.Raise()
}

// restarting returns the peer whose vacancies can wait. With one successor no link is spare.
func (t *topology) restarting() (p ring.Peer) {
	if t.index.successors > 1 {
		return t.local.Members.Restarting()
	}
	return p
}

// The methods below need the lock held.

// stateOf is a node's state as others are told it. While a pause is being checked, no
// node owns an interval or takes a swap.
func (t *topology) stateOf(n *node) wire.State {
	if n.state == wire.Live && t.resuming.Load() > 0 {
		return wire.Pending
	}
	return n.state
}

// beginRejoin gives up every interval until its node has been linked again.
func (t *topology) beginRejoin(patience int) {
	t.incarnation.Add(1)
	t.rejoinDeadline = t.local.Members.Now() + patience
	t.index.tree.Scan(func(n *node) bool {
		n.right = ring.Key{}
		t.setState(n, wire.Rejoining)
		t.ops.opFor(n.key).walked = false
		return true
	})
	t.changed(ring.Span{From: ring.Start, To: ring.End})
	t.work.Raise()
}

// setState also takes a new version, so that no swap prepared earlier applies.
func (t *topology) setState(n *node, state wire.State) {
	if n.state == wire.Rejoining {
		t.rejoining.Add(-1)
	}
	if state == wire.Rejoining {
		t.rejoining.Add(1)
	}
	t.version++
	n.state, n.version = state, t.version
}

// relink points a live node elsewhere.
func (t *topology) relink(n *node, right ring.Key) {
	from, to := n.right, right
	if ring.ArcOf(n.key, from).Contains(to) {
		from, to = to, from
	}
	t.version++
	n.right, n.version = right.Clone(), t.version
	t.ownerChanged(from, to)
}

// ownerChanged reports that the keys from one node up to another have a new owner.
func (t *topology) ownerChanged(from, to ring.Key) {
	for _, span := range ring.SpansOf(from, to) {
		if !span.IsEmpty() {
			t.changed(span)
		}
	}
}

// suspectSplit starts a sweep here, and at the peers that probe this one.
func (t *topology) suspectSplit() {
	t.repairs.sweep.wanted = true
	t.mergeNewsUntil.Store(int64(t.local.Members.Now() + timing.MergeNewsTicks))
}
