package graph

import (
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

// split adds a pending node, which inherits the work left on the gap that it splits.
func (r *round) split(key ring.Key) {
	n := r.topo.index.insert(key)
	r.topo.ops.byKey[key].walked = false
	if c := r.topo.repairs.due[n.prev]; c != nil {
		r.topo.repairs.add(n, *c)
	}
	if e := r.plans[n.prev]; e != nil {
		r.planFor(n).inherit(e)
	}
}

// planInsert takes a pending or rejoining node towards being live.
func (r *round) planInsert(n *node, s *search) {
	switch {
	case s.found && s.owner.Right != n.key:
		r.planRun(n, s.owner)
	case s.found:
		// The predecessor points at n: a swap whose reply was lost did land, or n
		// has been away too briefly to be missed. The rest of its run is in too.
		for m := n; m.state != wire.Live && m.state != wire.Leaving && !r.planned[m]; m = m.next {
			r.planned[m] = true
			r.planConfirm(m, s)
			if m.right != m.next.key {
				break
			}
		}
	case n.state == wire.Rejoining && r.unowned(s):
		r.planned[n] = true
		r.planConfirm(n, s)
	}
}

// planRun plans one swap for n and the own nodes that follow it in the owner's
// interval. Their links are set before the swap is sent, so that they also hold if an
// earlier swap for the same version lands in its place.
func (r *round) planRun(n *node, at wire.Place) {
	run, end := []*node{n}, at.Right.Clone()
	interval := ring.ArcOf(n.key, end)
	for m := n.next; m != n && interval.Contains(m.key); m = m.next {
		if m.state == wire.Leaving || r.planned[m] {
			return // its own operation settles it first
		}
		if m.state == wire.Live {
			end = m.key // the owner has skipped it
			break
		}
		run = append(run, m)
	}
	for _, m := range run {
		r.planned[m] = true
		m.right = m.next.key
	}
	run[len(run)-1].right = end
	r.swaps = append(r.swaps, plannedSwap{at: at, right: n.key, run: run, entering: true})
}

// entered takes in the outcome of a run's swap. After a refusal or silence the
// run stays as it is, and the next search shows whether it got in.
func (r *round) entered(s plannedSwap, outcome *wire.Outcome) {
	if outcome == nil {
		return
	}
	first, last := s.run[0], s.run[len(s.run)-1]
	if !outcome.Applied {
		// Most likely a rival got in first, and either it or the same node is the owner now.
		near := s.at.Node
		if ring.ArcOf(near, first.key).Contains(outcome.Right) {
			near = outcome.Right
		}
		if near.Host != r.topo.local.Self {
			r.topo.ops.byKey[first.key].near = near
		}
		for _, n := range s.run {
			delete(r.planned, n)
		}
		return
	}
	for _, n := range s.run {
		r.topo.setState(n, wire.Live)
	}
	r.planFor(first.prev).merge(walkReason{full: rightEnd, hints: []ring.Key{s.at.Node}})
	r.planFor(last).merge(walkReason{full: leftEnd})
}

// unowned reports whether a failed search shows that nobody owns the
// target's place, or ever will. Waiting for each predecessor in turn would take
// a round for every node when peers rejoin together.
func (r *round) unowned(s *search) bool {
	switch {
	case s.blocked():
		return false
	case !s.nearest.Node.IsNode():
		return true // no member answers: this peer founds a ring
	case s.nearest.State == wire.Live:
		return s.nearest.Right.Host == r.topo.local.Self
	}
	return s.nearest.State == wire.Rejoining && r.topo.local.Members.Now() >= r.topo.rejoinDeadline
}

// planConfirm plans the walks after which n may trust its right link.
func (r *round) planConfirm(n *node, s *search) {
	// The peers nearest on the left know best who comes next on the right.
	var witnesses []ring.Peer
	var hints []ring.Key
	for _, place := range [...]wire.Place{s.owner, s.nearest} {
		if place.Node.IsNode() && place.Node.Host != r.topo.local.Self {
			witnesses = appendNew(witnesses, place.Node.Host)
			hints = append(append(hints, place.Node), place.Hints...)
		}
	}
	if len(witnesses) == 0 && n.state == wire.Rejoining {
		for _, key := range r.topo.index.nearestPeers(n.key, r.topo.index.successors) {
			witnesses = appendNew(witnesses, key.Host)
		}
	}
	if n.right == n.next.key {
		witnesses = nil // inside a run that a swap let in
	}
	r.planFor(n.prev).merge(walkReason{full: rightEnd, hints: hints})
	e := r.planFor(n)
	e.merge(walkReason{full: leftEnd, hints: hints, ask: witnesses})
	e.confirm = true
	if !s.found && s.nearest.State == wire.Rejoining {
		r.topo.suspectSplit()
	}
}
