package graph

import (
	"slices"

	"github.com/skipgraph/skipgraph/internal/ring"
	"github.com/skipgraph/skipgraph/internal/wire"
)

func (g *Graph) answerWalk(from ring.Peer, request *wire.Walk) wire.Message {
	if len(request.Gaps) > wire.MaxBatch {
		return nil
	}
	for _, gap := range request.Gaps {
		if gap.Left.Host != from || gap.Right.Host != from || len(gap.Hints) > wire.MaxHints || len(gap.Asked) > wire.MaxAsked ||
			!gap.Left.IsValidNode() || !gap.Right.IsValidNode() {
			g.cfg.Caught(from, "it announced a node that it does not host")
			return nil
		}
	}
	g.welcome(from)
	g.rejoinIfAlone(from)

	reply := &wire.Walked{Views: make([]wire.View, 0, len(request.Gaps))}
	scratch := make([]link, 0, 4*usualLinks)
	size := 0
	for _, gap := range request.Gaps {
		// The lock is taken gap by gap, so that a bulk insert does not starve readers.
		g.mu.Lock()
		start := g.before(gap.Left)
		if start == nil {
			g.mu.Unlock()
			return &wire.Gone{}
		}
		a := ring.ArcOf(gap.Left, gap.Right)
		end := g.beforeFrom(start, gap.Right)
		scratch = g.within(scratch[:0], start, end, a)
		g.believe(gap, start, end, scratch)
		view := g.view(a, gap, start, end, scratch)
		g.mu.Unlock()

		reply.Views = append(reply.Views, view)
		if size += view.First.Weight() + view.Last.Weight() + weightOf(view.Hints); size > wire.MessageBudget {
			break
		}
	}
	return reply
}

// believe records a peer's word about its own nodes. The gap's ends lie in the
// gaps of start and end, and known is what the index held between them.
func (g *Graph) believe(gap wire.Gap, start, end *node, known []link) {
	host := gap.Left.Host
	if len(gap.Hints) > 0 && len(g.deleters) < maxVisits {
		g.deleters = appendNew(g.deleters, host)
	}
	if slices.ContainsFunc(known, func(l link) bool { return l.Host == host }) {
		a := ring.ArcOf(gap.Left, gap.Right)
		for _, n := range g.neighbours[host].gapsIn(start, a) {
			if !g.forget(n, host, a.Contains) {
				continue
			}
			if len(gap.Hints) == 0 {
				g.assign(n, chore{full: bothEnds})
			} else if n != start && n != end {
				g.introduce(n, gap.Hints) // the swap that took the node out may have been another host's
			}
		}
	}
	for i, key := range [...]ring.Key{gap.Left, gap.Right} {
		n := [...]*node{start, end}[i]
		if len(gap.Hints) > 0 {
			g.introduce(n, gap.Hints)
		}
		if g.learn(n, key) {
			g.review(n)
		}
	}
}

// introduce has the hints that fall in n's gap confirmed by their hosts.
func (g *Graph) introduce(n *node, hints []ring.Key) {
	var c chore
	for _, hint := range hints {
		if hint.Host != g.self && n.gap().Contains(hint) {
			c.hints = append(c.hints, hint)
		}
	}
	g.assign(n, c)
}

// view picks, from the nodes known in another peer's gap, those that it needs.
func (g *Graph) view(a ring.Arc, gap wire.Gap, start, end *node, known []link) wire.View {
	var view wire.View
	if first := start.next; a.Contains(first.key) {
		view = wire.View{First: first.key, Last: end.key, FirstLive: first.state == wire.Live}
		view.Skips = end.state == wire.Live && ring.ArcOf(end.key, end.right).Contains(a.To)
		view.Busy = g.isLinking(first) || g.isLinking(end)
	}
	asker := a.From.Host
	known = slices.DeleteFunc(known, func(l link) bool { return l.Host == asker })

	var scratch [128]bool
	wanted := append(scratch[:0], make([]bool, len(known))...)
	hostAt := func(i int) ring.Peer { return known[i].Host }
	g.survey(asker, sought(gap), len(known), hostAt, func(i int, _ ends, _ role) { wanted[i] = true })
	hints := known[:0]
	for i, l := range known {
		if wanted[i] && l.Host != g.self && len(hints) < wire.MaxHints && !slices.Contains(gap.Asked, l.Host) {
			hints = append(hints, l)
		}
	}
	view.Hints = appendKeys(nil, hints)
	return view
}

// sought returns the ends that need hints.
func sought(g wire.Gap) (e ends) {
	if !g.LeftKnown {
		e |= leftEnd
	}
	if !g.RightKnown {
		e |= rightEnd
	}
	return e
}
