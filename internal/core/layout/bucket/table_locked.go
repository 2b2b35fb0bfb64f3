package bucket

import (
	"slices"

	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/timing"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

// These methods of the table need its lock held.

// checkCurrent finds a replica whose host has had to rejoin the graph since it was filled,
// or that may have taken the range of a bucket whose host is now back from the dead.
func (t *replicaTable) checkCurrent(r *replica) {
	if r.state == wire.Ready && (r.incarnation != t.base.Graph.Incarnation() || r.doubt != 0 && r.doubt <= t.revivals.Load()) {
		r.state = wire.Returning
		t.schedule(r, measure)
	}
}

func (t *replicaTable) covering(key ring.Key, f func(*replica)) (covered bool) {
	t.probe.start = key
	t.byStart.Descend(&t.probe, func(r *replica) bool {
		if key.Less(r.end) {
			covered = true
			f(r)
		}
		return !r.state.Filled()
	})
	return covered
}

func (t *replicaTable) nextFilled(r *replica) ring.Key {
	next := ring.End
	t.byStart.Ascend(r, func(other *replica) bool {
		if other != r && other.state.Filled() {
			next = other.start
		}
		return next == ring.End
	})
	return next
}

// moveEnd sets the end to what the graph has shown, unless a fence has come meanwhile.
func (t *replicaTable) moveEnd(r *replica, end ring.Key) {
	t.setEnd(r, slices.MinFunc([]ring.Key{end, r.ceiling, t.nextFilled(r)}, ring.Key.Compare))
}

func (t *replicaTable) setEnd(r *replica, end ring.Key) {
	moved := ring.Span{From: r.end, To: end}
	if end.Less(r.end) {
		moved = ring.Span{From: end, To: r.end}
		// A fresh replica's first end is a guess, and mostly it holds nothing up to there.
		strays := moved
		if r.highest != (ring.Key{}) {
			strays = strays.Intersect(ring.Span{To: r.highest.After()})
		}
		if r.state != wire.Fresh || r.version > 0 || r.shelters {
			t.strays.push(straySpan{Span: strays, due: t.now() + timing.StrayTicks, atBoundary: true})
		}
	}
	if r.end.Less(end) {
		r.highest = ring.Key{}
	}
	if !moved.IsEmpty() {
		r.end, r.tally, r.reviewAt = end, nil, 0
		t.markDirty(r)
		t.base.Changed(moved)
	}
}

func (t *replicaTable) addSiblings(r *replica, peers ...ring.Peer) {
	for _, p := range peers {
		if p != t.base.Local.Self && !slices.Contains(r.siblings, p) && len(r.siblings) < wire.MaxSiblings {
			r.siblings = append(slices.Clip(r.siblings), p)
			if r.state != wire.Fresh {
				t.base.Changed(r.span()) // so that watchers subscribe there too
			}
		}
	}
}

func (t *replicaTable) doubtEnd(r *replica) {
	if r.reviewAt == 0 {
		r.reviewAt = t.now() + timing.SplitTicks
	}
}

func (t *replicaTable) markDirty(r *replica) {
	if r.writtenAt = t.now(); r.dirtySince == 0 {
		r.dirtySince = r.writtenAt
	}
}

// shouldSplit lets a burst of writes pass first, within bounds, since a split holds writers
// up. Then the first of the siblings splits at once, and the others only if it has not.
func (t *replicaTable) shouldSplit(r *replica) bool {
	if r.state != wire.Ready || !r.oversize(t.size, 1) || t.now() < r.grewAt+timing.BurstTicks && !r.oversize(t.size, burstGrowth) {
		return false
	}
	if r.splitAfter == 0 {
		if r.splitAfter = t.now(); slices.ContainsFunc(r.siblings, func(p ring.Peer) bool { return p.Compare(t.base.Local.Self) < 0 }) {
			r.splitAfter += timing.SplitTicks
		}
	}
	return t.now() >= r.splitAfter
}

// discharge lifts the charges for a replica that has rows, or that has gone. An opener stays
// charged for a small one for a while, or a stranger could give each record a bucket.
func (t *replicaTable) discharge(r *replica, gone bool) {
	if r.neverHeld {
		r.neverHeld, t.empty = false, t.empty-1
	}
	worthANode := 4*r.rows >= t.size || 4*r.bytes >= maxBytes || slices.Contains(r.siblings, r.opener)
	if r.opener.IsZero() || !gone && !worthANode && t.now() < r.openedAt+timing.ChargeTicks {
		return
	}
	if t.opened[r.opener]--; t.opened[r.opener] == 0 {
		delete(t.opened, r.opener)
	}
	r.opener = ring.Peer{}
}

// placedAs reports whether a replica and its live siblings are just the wanted hosts.
func (t *replicaTable) placedAs(r *replica, wanted []ring.Peer) bool {
	return len(wanted) == len(r.siblings)+1 &&
		!slices.ContainsFunc(wanted, func(p ring.Peer) bool { return p != t.base.Local.Self && !slices.Contains(r.siblings, p) })
}
