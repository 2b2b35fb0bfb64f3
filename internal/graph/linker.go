package graph

import (
	"context"
	"time"
)

const (
	// roundSize is how many nodes one round inserts or deletes. It is also how
	// long a single write may have to wait behind a bulk one.
	roundSize = 2048
	// choresPerRound and choreRest bound the rate of repair.
	choresPerRound = 256
	choreRest      = 20 * time.Millisecond
	// maxRetryRest is the longest pause between rounds that get nowhere.
	maxRetryRest = 500 * time.Millisecond
)

// link is the linker: it works through the agenda and the chores in rounds.
// Writes that arrive during one round share the waves of the next.
func (g *Graph) link(ctx context.Context) {
	retry := time.Millisecond
	for ctx.Err() == nil && !g.stopped.Load() {
		progress := g.runRound(ctx)

		g.mu.RLock()
		wishes, chores := len(g.wishes) > 0, g.choresWaiting()
		g.mu.RUnlock()
		if progress || !wishes {
			retry = time.Millisecond
		}
		rest := time.Hour
		switch {
		case wishes && progress:
			continue
		case wishes:
			// Jitter keeps rivals for one interval from meeting again.
			rest = retry + time.Duration(g.env.Uint64()%uint64(retry))
			retry = min(2*retry, maxRetryRest/2)
		}
		if chores {
			rest = min(rest, choreRest)
		}
		if g.work.Wait(ctx, rest) != nil {
			return
		}
	}
}

// round is one search, swap and walk for a batch of wishes.
type round struct {
	*Graph
	era   uint64
	batch []*wish
	swaps []plannedSwap
	// errands are the walks that this round owes, by the gap's left node.
	errands map[*node]*errand
	order   []*node
}

// plannedSwap lets a run of adjacent own nodes in or out at once.
type plannedSwap struct {
	at       Place
	right    Key
	run      []*node
	entering bool
}

func (g *Graph) runRound(ctx context.Context) (progress bool) {
	r := &round{Graph: g, errands: map[*node]*errand{}}
	g.mu.Lock()
	r.era, r.batch = g.era, g.take(roundSize)
	targets := r.targets()
	g.mu.Unlock()

	searches := g.searchAll(ctx, targets)
	r.step(ctx, func() { r.plan(searches) })

	questions := make([]Question[Relink], len(r.swaps))
	for i, s := range r.swaps {
		questions[i] = Question[Relink]{s.at.Node.Host, Relink{s.at.Node, s.at.Version, s.right}}
	}
	outcomes := swapping.Ask(ctx, g, questions)

	var walks []*walk
	r.step(ctx, func() {
		for i, s := range r.swaps {
			if s.entering {
				r.entered(s, outcomes[i])
			} else {
				r.left(s, outcomes[i])
			}
		}
		walks = r.prepareWalks()
	})
	g.walkAll(ctx, walks)
	r.step(ctx, func() { r.conclude(walks) })

	g.mu.Lock()
	defer g.mu.Unlock()
	return g.settle(r.batch)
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

// targets returns the nodes whose predecessors the round must find.
func (r *round) targets() []Key {
	var targets []Key
	for _, w := range r.batch {
		n := r.get(w.key)
		switch {
		case n == nil && !w.present, n != nil && n.state == Live && w.present:
			continue
		case w.contended:
			// Of two neighbours that both want to go, one must stay while the other does.
			if r.env.Uint64()%2 == 0 {
				continue
			}
			w.contended = false
		}
		targets = append(targets, w.key)
	}
	return targets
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
	planned := map[*node]bool{}
	for _, s := range searches {
		n := r.get(s.target)
		switch {
		case n == nil || planned[n]:
		case n.state == Pending || n.state == Returning:
			r.planInsert(n, s, planned)
		default:
			r.planDelete(n, s, planned)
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
		if n == nil || w.walked || !w.present || n.state != Live {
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
		if n := r.get(wish.key); n != nil && n.state == Live && !wish.walked {
			left, right := byGap[n.prev], byGap[n]
			wish.walked = left != nil && right != nil && left.full&rightEnd != 0 && left.predecessorAgrees()
		}
	}
}
