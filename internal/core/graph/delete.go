package graph

import "github.com/skipgraph/skipgraph/internal/core/wire"

// planDelete takes a live or leaving node towards being gone. A node stays live
// until its predecessor is found, so a dead predecessor does not hold up readers
// of this node's interval too.
func (r *round) planDelete(n *node, s *search) {
	if !s.found || n.state == wire.Live && r.topo.ops.byKey[n.key].present {
		return
	}
	if s.owner.Right != n.key {
		r.drop(n) // the owner's interval covers n, so it is already out
		return
	}
	if s.owner.Node == n.key {
		r.drop(n) // the last node of the last peer
		return
	}
	if at := r.topo.index.get(s.owner.Node); at != nil && r.planned[at] {
		return
	}
	run := []*node{n}
	for m := n; m.right == m.next.key && m.next.key != s.owner.Node && r.unwanted(m.next) && !r.planned[m.next]; m = m.next {
		run = append(run, m.next)
	}
	for _, m := range run {
		r.planned[m] = true
		r.topo.setState(m, wire.Leaving)
	}
	r.swaps = append(r.swaps, plannedSwap{at: s.owner, right: run[len(run)-1].right, run: run})
}

// unwanted reports whether n may join a run that is being deleted. One that is
// already leaving may be out, with a link that no longer holds.
func (r *round) unwanted(n *node) bool {
	op := r.topo.ops.byKey[n.key]
	return op != nil && !op.present && n.state == wire.Live
}

// left takes in the outcome of a run's swap. Unless that is clear, the run
// stays leaving, and the next search shows whether it got out.
func (r *round) left(s plannedSwap, outcome *wire.Outcome) {
	switch {
	case outcome == nil:
	case outcome.Applied:
		for _, n := range s.run {
			r.drop(n)
		}
	case outcome.Right == s.run[0].key:
		// The predecessor still points here, at a version that no swap of ours
		// names. The run is live again, so that its own successor can leave.
		for _, n := range s.run {
			r.topo.setState(n, wire.Live)
			r.topo.ops.byKey[n.key].contended = true
		}
	}
}

// drop removes a node that is out of level 0. Its links are all told at once,
// and introduced to each other, since they are now each other's links.
func (r *round) drop(n *node) {
	prev := n.prev
	introductions := n.links.appendKeys(prev.links.appendKeys(nil))
	hosts := n.linkedHosts()
	r.topo.index.remove(n)
	r.topo.ownerChanged(n.key, n.right)

	inherited, unfinished := r.plans[n], r.topo.repairs.due[n]
	delete(r.plans, n)
	delete(r.topo.repairs.due, n)
	if prev == n {
		return
	}
	e := r.planFor(prev)
	e.merge(walkReason{ask: hosts})
	if inherited != nil {
		e.inherit(inherited)
	}
	e.introduce = append(e.introduce, introductions...)
	if unfinished != nil {
		r.topo.repairs.add(prev, *unfinished)
	}
	if op := r.topo.ops.byKey[n.key]; !op.walked && op.present {
		e.full = bothEnds
	}
}
