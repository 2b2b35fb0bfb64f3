package graph

import "slices"

func (g *Graph) answerWalk(from Peer, request *Walk) Message {
	if len(request.Gaps) > MaxBatch {
		return nil
	}
	for _, gap := range request.Gaps {
		if gap.Left.Host != from || gap.Right.Host != from || len(gap.Hints) > MaxHints || len(gap.Asked) > MaxAsked ||
			!isValidNode(gap.Left) || !isValidNode(gap.Right) {
			g.cfg.Caught(from, "it announced a node that it does not host")
			return nil
		}
	}
	g.welcome(from)
	g.rejoinIfAlone(from)

	reply := &Walked{Views: make([]View, 0, len(request.Gaps))}
	scratch := make([]link, 0, 4*usualLinks)
	size := 0
	for _, gap := range request.Gaps {
		// The lock is taken gap by gap, so that a bulk insert does not starve readers.
		g.mu.Lock()
		start := g.before(gap.Left)
		if start == nil {
			g.mu.Unlock()
			return &Gone{}
		}
		a := arcOf(gap.Left, gap.Right)
		end := g.beforeFrom(start, gap.Right)
		scratch = g.within(scratch[:0], start, end, a)
		g.believe(gap, start, end, scratch)
		view := g.view(a, gap, start, end, scratch)
		g.mu.Unlock()

		reply.Views = append(reply.Views, view)
		if size += view.First.weight() + view.Last.weight() + weightOf(view.Hints); size > messageBudget {
			break
		}
	}
	return reply
}

// believe records a peer's word about its own nodes. The gap's ends lie in the
// gaps of start and end, and known is what the index held between them.
func (g *Graph) believe(gap Gap, start, end *node, known []link) {
	host := gap.Left.Host
	if len(gap.Hints) > 0 && len(g.deleters) < maxVisits {
		g.deleters = appendNew(g.deleters, host)
	}
	if slices.ContainsFunc(known, func(l link) bool { return l.Host == host }) {
		a := arcOf(gap.Left, gap.Right)
		for _, n := range g.neighbours[host].gapsIn(start, a) {
			if !g.forget(n, host, a.contains) {
				continue
			}
			if len(gap.Hints) == 0 {
				g.assign(n, chore{full: bothEnds})
			} else if n != start && n != end {
				g.introduce(n, gap.Hints) // the swap that took the node out may have been another host's
			}
		}
	}
	for i, key := range [...]Key{gap.Left, gap.Right} {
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
func (g *Graph) introduce(n *node, hints []Key) {
	var c chore
	for _, hint := range hints {
		if hint.Host != g.self && n.gap().contains(hint) {
			c.hints = append(c.hints, hint)
		}
	}
	g.assign(n, c)
}

// view picks, from the nodes known in another peer's gap, those that it needs.
func (g *Graph) view(a arc, gap Gap, start, end *node, known []link) View {
	var view View
	if first := start.next; a.contains(first.key) {
		view = View{First: first.key, Last: end.key, FirstLive: first.state == Live}
		view.Skips = end.state == Live && arcOf(end.key, end.right).contains(a.to)
		view.Busy = g.isLinking(first) || g.isLinking(end)
	}
	asker := a.from.Host
	known = slices.DeleteFunc(known, func(l link) bool { return l.Host == asker })

	var scratch [128]bool
	wanted := append(scratch[:0], make([]bool, len(known))...)
	hostAt := func(i int) Peer { return known[i].Host }
	g.survey(asker, gap.sought(), len(known), hostAt, func(i int, _ ends, _ role) { wanted[i] = true })
	hints := known[:0]
	for i, l := range known {
		if wanted[i] && l.Host != g.self && len(hints) < MaxHints && !slices.Contains(gap.Asked, l.Host) {
			hints = append(hints, l)
		}
	}
	view.Hints = appendKeys(nil, hints)
	return view
}
