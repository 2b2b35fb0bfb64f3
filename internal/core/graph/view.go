package graph

import (
	"slices"

	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

func (t *topology) answerWalk(from ring.Peer, request *wire.Walk) wire.Message {
	if len(request.Gaps) > wire.MaxBatch {
		return nil
	}
	for _, gap := range request.Gaps {
		if gap.Left.Host != from || gap.Right.Host != from || len(gap.Hints) > wire.MaxHints || len(gap.Asked) > wire.MaxAsked ||
			!gap.Left.IsValidNode() || !gap.Right.IsValidNode() {
			t.local.ReportMisbehaviour(from, "it announced a node that it does not host")
			return nil
		}
	}
	t.local.Members.Admit(from)
	t.rejoinIfAlone(from)

	reply := &wire.Walked{Views: make([]wire.View, 0, len(request.Gaps))}
	scratch := make([]link, 0, 4*usualLinks)
	size := 0
	for _, gap := range request.Gaps {
		// The lock is taken gap by gap, so that a bulk insert does not starve readers.
		t.mu.Lock()
		start := t.index.before(gap.Left)
		if start == nil {
			t.mu.Unlock()
			return &wire.Gone{}
		}
		a := ring.ArcOf(gap.Left, gap.Right)
		end := t.index.beforeFrom(start, gap.Right)
		scratch = t.index.within(scratch[:0], start, end, a)
		t.believe(gap, start, end, scratch)
		view := t.view(a, gap, start, end, scratch)
		t.mu.Unlock()

		reply.Views = append(reply.Views, view)
		if size += view.First.Weight() + view.Last.Weight() + weightOf(view.Hints); size > wire.MessageBudget {
			break
		}
	}
	return reply
}

// believe records a peer's word about its own nodes. The gap's ends lie in the
// gaps of start and end, and known is what the index held between them.
func (t *topology) believe(gap wire.Gap, start, end *node, known []link) {
	host := gap.Left.Host
	if len(gap.Hints) > 0 && len(t.repairs.deleters) < maxVisits {
		t.repairs.deleters = appendNew(t.repairs.deleters, host)
	}
	if slices.ContainsFunc(known, func(l link) bool { return l.Host == host }) {
		a := ring.ArcOf(gap.Left, gap.Right)
		for _, n := range t.index.neighbours[host].gapsIn(start, a) {
			if !t.index.forget(n, host, a.Contains) {
				continue
			}
			if len(gap.Hints) == 0 {
				t.repairs.add(n, walkReason{full: bothEnds})
			} else if n != start && n != end {
				t.introduce(n, gap.Hints) // another host's swap may have taken the node out
			}
		}
	}
	for i, key := range [...]ring.Key{gap.Left, gap.Right} {
		n := [...]*node{start, end}[i]
		if len(gap.Hints) > 0 {
			t.introduce(n, gap.Hints)
		}
		if t.index.learn(n, key) {
			t.repairs.review(n)
		}
	}
}

// introduce has the hints that fall in n's gap confirmed by their hosts.
func (t *topology) introduce(n *node, hints []ring.Key) {
	var c walkReason
	for _, hint := range hints {
		if hint.Host != t.local.Self && n.gap().Contains(hint) {
			c.hints = append(c.hints, hint)
		}
	}
	t.repairs.add(n, c)
}

// view picks, from the nodes known in another peer's gap, those that it needs.
func (t *topology) view(a ring.Arc, gap wire.Gap, start, end *node, known []link) wire.View {
	var view wire.View
	if first := start.next; a.Contains(first.key) {
		view = wire.View{First: first.key, Last: end.key, FirstLive: t.stateOf(first) == wire.Live}
		view.Skips = t.stateOf(end) == wire.Live && ring.ArcOf(end.key, end.right).Contains(a.To)
		view.Busy = t.ops.isLinking(first) || t.ops.isLinking(end)
	}
	asker := a.From.Host
	known = slices.DeleteFunc(known, func(l link) bool { return l.Host == asker })

	var scratch [128]bool
	wanted := append(scratch[:0], make([]bool, len(known))...)
	hostAt := func(i int) ring.Peer { return known[i].Host }
	t.index.classify(asker, sought(gap), len(known), hostAt, func(i int, _ ends, _ role) { wanted[i] = true })
	hints := known[:0]
	for i, l := range known {
		if wanted[i] && l.Host != t.local.Self && len(hints) < wire.MaxHints && !slices.Contains(gap.Asked, l.Host) {
			hints = append(hints, l)
		}
	}
	view.Hints = appendKeys(nil, hints)
	return view
}

// sought returns the ends that need hints.
func sought(gap wire.Gap) (e ends) {
	if !gap.LeftKnown {
		e |= leftEnd
	}
	if !gap.RightKnown {
		e |= rightEnd
	}
	return e
}
