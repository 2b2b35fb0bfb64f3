package graph

import (
	"context"

	"github.com/skipgraph/skipgraph/internal/core/member"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

// maxAttempts is how often one round tries to swap a node in. Of the peers that
// contend for one interval, only one gets in at each attempt.
const maxAttempts = 8

// round swaps a batch of nodes in or out, and then walks for them all.
type round struct {
	topo        *topology
	incarnation uint64
	batch       []*linkOp
	// swaps are those of the current attempt, and planned the nodes that need no further one.
	swaps   []plannedSwap
	planned map[*node]bool
	// plans are the walks that this round owes, by the gap's left node.
	plans map[*node]*walkPlan
	order []*node
}

// plannedSwap lets a run of adjacent own nodes in or out at once.
type plannedSwap struct {
	at       wire.Place
	right    ring.Key
	run      []*node
	entering bool
}

func runRound(ctx context.Context, t *topology) (progress bool) {
	r := &round{topo: t, plans: map[*node]*walkPlan{}, planned: map[*node]bool{}}
	var searches []*search
	t.update(func() {
		if t.peerReturned.Swap(false) {
			t.ops.unpark(t.local.Members, false)
		}
		r.incarnation, r.batch = t.incarnation.Load(), t.ops.take(roundSize)
		searches = r.searches()
	})
	for attempts := 0; len(searches) > 0 && attempts < maxAttempts; attempts++ {
		searches = r.attempt(ctx, searches)
	}

	var walks []*walk
	r.step(ctx, func() { walks = r.prepareWalks() })
	walkAll(ctx, t, walks)
	r.step(ctx, func() { r.conclude(walks) })

	t.update(func() { progress = t.ops.settle(r.batch, &t.index) })
	return progress
}

// attempt searches and swaps, and returns the searches for the next attempt.
func (r *round) attempt(ctx context.Context, searches []*search) (again []*search) {
	r.swaps = nil
	searchAll(ctx, r.topo, searches)
	r.step(ctx, func() { r.plan(searches) })

	questions := make([]member.Question[wire.Relink], len(r.swaps))
	for i, s := range r.swaps {
		questions[i] = member.Question[wire.Relink]{To: s.at.Node.Host, Item: wire.Relink{Node: s.at.Node, Version: s.at.Version, Right: s.right}}
	}
	outcomes := swapping.Ask(ctx, r.topo.local, questions)

	r.step(ctx, func() {
		for i, s := range r.swaps {
			if s.entering {
				r.entered(s, outcomes[i])
			} else {
				r.left(s, outcomes[i])
			}
		}
		// Another attempt lets refused nodes share this round's walks, if there are any.
		if len(r.order) > 0 {
			again = r.retries(searches)
		}
	})
	return again
}

// retries returns new searches for the new nodes that are neither in nor on their way.
func (r *round) retries(searches []*search) (again []*search) {
	for _, s := range searches {
		n, op := r.topo.index.get(s.target), r.topo.ops.byKey[s.target]
		if op.present && op.waitsFor.IsZero() && (n == nil || n.state == wire.Pending && !r.planned[n]) {
			if !s.found {
				op.near = s.nearest.Node
			}
			again = append(again, op.search())
		}
	}
	return again
}

// step runs f with the graph locked, unless the peer has stopped or has had to
// rejoin since the round began: what the round had learned is then void. After a pause
// it first waits to learn which.
func (r *round) step(ctx context.Context, f func()) {
	r.topo.local.CheckPause()
	if r.topo.local.Await(ctx, func() bool { return r.topo.resuming.Load() == 0 }) != nil {
		return
	}
	r.topo.mu.Lock()
	defer r.topo.mu.Unlock()
	if ctx.Err() == nil && r.incarnation == r.topo.incarnation.Load() {
		f()
	}
}

// searches returns one for each node whose predecessor the round must find.
func (r *round) searches() []*search {
	var searches []*search
	for _, op := range r.batch {
		n := r.topo.index.get(op.key)
		switch {
		case n == nil && !op.present, n != nil && n.state == wire.Live && op.present:
			continue
		case op.contended:
			// Of two neighbours that both want to go, one must stay while the other does.
			if r.topo.local.Env.Uint64()%2 == 0 {
				continue
			}
			op.contended = false
		}
		searches = append(searches, op.search())
	}
	return searches
}

// plan decides what to do with each search's result.
func (r *round) plan(searches []*search) {
	// New nodes enter the index before their swaps are sent. From then on this
	// peer will not deny having them, whatever becomes of the replies.
	for _, s := range searches {
		if !s.found && s.blocked() {
			r.topo.ops.byKey[s.target].waitsFor = s.blocker.Host
		}
		if s.found && r.topo.ops.byKey[s.target].present && r.topo.index.get(s.target) == nil {
			r.split(s.target)
		}
	}
	for _, s := range searches {
		n := r.topo.index.get(s.target)
		switch {
		case n == nil || r.planned[n]:
		case n.state == wire.Pending || n.state == wire.Rejoining:
			r.planInsert(n, s)
		default:
			r.planDelete(n, s)
		}
	}
}

// planFor returns the walk that the round owes to n's gap.
func (r *round) planFor(n *node) *walkPlan {
	e := r.plans[n]
	if e == nil {
		e = &walkPlan{}
		r.plans[n] = e
		r.order = append(r.order, n)
	}
	return e
}

// prepareWalks gathers the walks of this round's nodes, and some repairs.
func (r *round) prepareWalks() []*walk {
	for _, op := range r.batch {
		n := r.topo.index.get(op.key)
		if n == nil || op.walked || !op.present || n.state != wire.Live {
			continue
		}
		r.planFor(n.prev).full |= rightEnd
		r.planFor(n).full |= leftEnd
	}
	ownWalks := len(r.order)
	if len(r.topo.repairs.urgent)+len(r.topo.repairs.routine) == 0 {
		r.topo.repairs.fillVacancies(repairsPerRound, &r.topo.index, r.topo.restarting())
	}
	r.topo.repairs.advanceSweep(repairsPerRound, &r.topo.index, r.topo.randomMember)
	for _, n := range r.topo.repairs.take(repairsPerRound) {
		r.planFor(n).repair = true
	}

	walks := make([]*walk, 0, len(r.order))
	for i, n := range r.order {
		if e := r.plans[n]; e != nil {
			if c := r.topo.repairs.due[n]; c != nil && e.repair {
				e.successorOnly = i >= ownWalks
				e.merge(*c)
				e.fullRepair = c.full != 0
				delete(r.topo.repairs.due, n)
			}
			walks = append(walks, newWalk(r.topo, n, *e))
		}
	}
	return walks
}

// conclude acts on finished walks.
func (r *round) conclude(walks []*walk) {
	byGap := make(map[*node]*walk, len(walks))
	for _, w := range walks {
		byGap[w.node] = w
		w.finish()
	}
	for _, op := range r.batch {
		if n := r.topo.index.get(op.key); n != nil && n.state == wire.Live && !op.walked {
			left, right := byGap[n.prev], byGap[n]
			op.walked = left != nil && right != nil && left.full&rightEnd != 0 && left.predecessorAgrees()
			if left != nil && len(left.leads) > 0 && !left.leads[len(left.leads)-1].confirmed {
				op.waitsFor = left.leads[len(left.leads)-1].Host
			}
		}
	}
}
