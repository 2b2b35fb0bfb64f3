package graph

import (
	"context"
	"slices"

	"github.com/skipgraph/skipgraph/internal/ring"
	"github.com/skipgraph/skipgraph/internal/wire"
)

// maxAttempts is how often one round tries to swap a node in. The replicas of a
// record contend for one interval, and only one gets in at each attempt.
const maxAttempts = 8

// round swaps a batch of wishes in or out, and then walks for them all.
type round struct {
	*Graph
	era   uint64
	batch []*wish
	// swaps are those of the current attempt, and planned the nodes that are seen to.
	swaps   []plannedSwap
	planned map[*node]bool
	// errands are the walks that this round owes, by the gap's left node.
	errands map[*node]*errand
	order   []*node
}

// plannedSwap lets a run of adjacent own nodes in or out at once.
type plannedSwap struct {
	at       wire.Place
	right    ring.Key
	run      []*node
	entering bool
}

func (g *Graph) runRound(ctx context.Context) (progress bool) {
	r := &round{Graph: g, errands: map[*node]*errand{}, planned: map[*node]bool{}}
	g.mu.Lock()
	r.era, r.batch = g.era, g.take(roundSize)
	searches := r.searches()
	g.mu.Unlock()

	for attempts := 0; len(searches) > 0 && attempts < maxAttempts; attempts++ {
		searches = r.attempt(ctx, searches)
	}

	var walks []*walk
	r.step(ctx, func() { walks = r.prepareWalks() })
	g.walkAll(ctx, walks)
	r.step(ctx, func() { r.conclude(walks) })

	g.mu.Lock()
	defer g.mu.Unlock()
	return g.settle(r.batch)
}

// attempt searches and swaps, and returns the searches for the next attempt.
func (r *round) attempt(ctx context.Context, searches []*search) (again []*search) {
	r.swaps = nil
	r.searchAll(ctx, searches)
	r.step(ctx, func() { r.plan(searches) })

	questions := make([]Question[wire.Relink], len(r.swaps))
	for i, s := range r.swaps {
		questions[i] = Question[wire.Relink]{s.at.Node.Host, wire.Relink{Node: s.at.Node, Version: s.at.Version, Right: s.right}}
	}
	outcomes := swapping.Ask(ctx, r.Graph, questions)

	r.step(ctx, func() {
		for i, s := range r.swaps {
			if s.entering {
				r.entered(s, outcomes[i])
			} else {
				r.left(s, outcomes[i])
			}
		}
		// Trying again spares a round of walks only if there are walks to share, and
		// after silence it would keep those waiting for another timeout.
		silence := slices.Contains(outcomes, nil) || slices.ContainsFunc(searches, func(s *search) bool { return s.silent > 0 })
		if len(r.order) > 0 && !silence {
			again = r.retries(searches)
		}
	})
	return again
}

// retries returns new searches for the new nodes that are neither in nor on their way.
func (r *round) retries(searches []*search) (again []*search) {
	for _, s := range searches {
		n, w := r.get(s.target), r.wishes[s.target]
		if w.present && (n == nil || n.state == wire.Pending && !r.planned[n]) {
			if !s.found {
				w.near = s.nearest.Node
			}
			again = append(again, w.search())
		}
	}
	return again
}

// step runs f with the graph locked, unless the peer has stopped or has had to
// return since the round began: what the round had learned is then void.
func (r *round) step(ctx context.Context, f func()) {
	r.noticePause()
	r.mu.Lock()
	defer r.mu.Unlock()
	if ctx.Err() == nil && r.era == r.Graph.era {
		f()
	}
}

// searches returns one for each node whose predecessor the round must find.
func (r *round) searches() []*search {
	var searches []*search
	for _, w := range r.batch {
		n := r.get(w.key)
		switch {
		case n == nil && !w.present, n != nil && n.state == wire.Live && w.present:
			continue
		case w.contended:
			// Of two neighbours that both want to go, one must stay while the other does.
			if r.env.Uint64()%2 == 0 {
				continue
			}
			w.contended = false
		}
		searches = append(searches, w.search())
	}
	return searches
}

// plan decides what to do with each search's result.
func (r *round) plan(searches []*search) {
	// New nodes enter the index before their swaps are sent. From then on this
	// peer will not deny having them, whatever becomes of the replies.
	for _, s := range searches {
		if s.found && r.wishes[s.target].present && r.get(s.target) == nil {
			r.split(s.target)
		}
	}
	for _, s := range searches {
		n := r.get(s.target)
		switch {
		case n == nil || r.planned[n]:
		case n.state == wire.Pending || n.state == wire.Rejoining:
			r.planInsert(n, s)
		default:
			r.planDelete(n, s)
		}
	}
}

// errand returns the walk that the round owes to n's gap.
func (r *round) errand(n *node) *errand {
	e := r.errands[n]
	if e == nil {
		e = &errand{}
		r.errands[n] = e
		r.order = append(r.order, n)
	}
	return e
}

// prepareWalks gathers the walks of this round's nodes, and some chores.
func (r *round) prepareWalks() []*walk {
	for _, w := range r.batch {
		n := r.get(w.key)
		if n == nil || w.walked || !w.present || n.state != wire.Live {
			continue
		}
		r.errand(n.prev).full |= rightEnd
		r.errand(n).full |= leftEnd
	}
	for _, n := range r.takeChores(choresPerRound) {
		r.errand(n).repair = true
	}

	walks := make([]*walk, 0, len(r.order))
	for _, n := range r.order {
		if e := r.errands[n]; e != nil {
			if c := r.due[n]; c != nil && e.repair {
				e.merge(*c)
				e.mending = c.full != 0
				delete(r.due, n)
			}
			walks = append(walks, r.newWalk(n, *e))
		}
	}
	return walks
}

// conclude acts on finished walks.
func (r *round) conclude(walks []*walk) {
	byGap := make(map[*node]*walk, len(walks))
	for _, w := range walks {
		byGap[w.node] = w
		r.finishWalk(w)
	}
	for _, wish := range r.batch {
		if n := r.get(wish.key); n != nil && n.state == wire.Live && !wish.walked {
			left, right := byGap[n.prev], byGap[n]
			wish.walked = left != nil && right != nil && left.full&rightEnd != 0 && left.predecessorAgrees()
		}
	}
}
