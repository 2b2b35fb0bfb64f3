package graph

import (
	"slices"

	"github.com/skipgraph/skipgraph/internal/ring"
	"github.com/skipgraph/skipgraph/internal/wire"
)

// maxChoreHints bounds what other peers can make a gap remember.
const maxChoreHints = 128

// chore is a reason to walk a gap.
type chore struct {
	// full names the ends whose links must all be asked. Other links are taken
	// on trust, and only hints that would be new links are confirmed.
	full  ends
	hints []ring.Key
	// ask are peers to ask whether or not they are links.
	ask []ring.Peer
	// unfinished are peers that a walk led through while they were still linking,
	// and passed all that it asked. It is taken up again from the former.
	unfinished, passed []ring.Peer
	// resumed are the ends on whose paths the unfinished peers lie.
	resumed ends
	// notBefore is the tick until which the walk had best wait. Any other reason for
	// it ends the wait.
	notBefore int
}

func (c *chore) merge(other chore) {
	c.full |= other.full
	c.resumed |= other.resumed
	c.notBefore = min(c.notBefore, other.notBefore)
	c.ask = union(c.ask, other.ask)
	if len(c.unfinished) == 0 {
		c.unfinished, c.passed = other.unfinished, other.passed
	} else if len(other.unfinished) > 0 {
		// Only what both walks passed is certain to be done.
		c.unfinished = union(c.unfinished, other.unfinished)
		c.passed = slices.DeleteFunc(slices.Clone(c.passed), func(p ring.Peer) bool { return !slices.Contains(other.passed, p) })
	}
	for _, hint := range other.hints {
		if len(c.hints) == maxChoreHints {
			c.full = bothEnds
			break
		}
		if !slices.Contains(c.hints, hint) {
			c.hints = append(c.hints, hint.Clone())
		}
	}
}

func union(a, b []ring.Peer) []ring.Peer {
	a = slices.Clip(a)
	for _, p := range b {
		a = appendNew(a, p)
	}
	return a
}

// chores is the gaps that await a walk. A queue may name a gap that is no
// longer due.
type chores struct {
	due map[*node]*chore
	// urgent gaps have a level-0 link that may be wrong; the rest lack spares.
	urgent, routine []*node
	// postponed gaps become routine at a later tick.
	postponed []*node
	// deleters have announced deletes since the walks' last wave went out.
	deleters []ring.Peer

	sweep sweep
}

// astray reports whether a live node's stored link is not the nearest node
// known. Usually that means only that an insert or a delete is under way.
func (n *node) astray() bool { return n.state == wire.Live && n.successor().compare(n.right) != 0 }

// note merges c into n's chore, and reports whether the gap was not yet due.
func (cs *chores) note(n *node, c chore) bool {
	due, already := cs.due[n]
	if !already {
		if cs.due == nil {
			cs.due = map[*node]*chore{}
		}
		due = &chore{notBefore: c.notBefore}
		cs.due[n] = due
	}
	due.merge(c)
	return !already
}

// assign queues a walk of n's gap.
func (g *Graph) assign(n *node, c chore) {
	if isNew := g.note(n, c); n.astray() && (isNew || c.full != 0) {
		g.urgent = append(g.urgent, n)
	} else if isNew {
		g.routine = append(g.routine, n)
	}
	g.work.Raise()
}

// postpone queues a walk that would learn nothing if it ran at once.
func (g *Graph) postpone(n *node, c chore) {
	if g.note(n, c) {
		g.postponed = append(g.postponed, n)
	}
}

// review has a stored link that is astray looked into, if it stays so.
func (g *Graph) review(n *node) {
	if n.astray() {
		g.postpone(n, chore{})
	}
}

func (g *Graph) choresWaiting() bool {
	return len(g.urgent)+len(g.routine) > 0 || g.sweep.running
}

// takeChores returns up to limit gaps that are due, the urgent ones first.
func (g *Graph) takeChores(limit int) []*node {
	if len(g.urgent)+len(g.routine) == 0 {
		g.advanceSweep(limit)
	}
	var taken []*node
	for _, queue := range [...]*[]*node{&g.urgent, &g.routine} {
		for len(taken) < limit && len(*queue) > 0 {
			n := (*queue)[0]
			(*queue)[0], *queue = nil, (*queue)[1:]
			if g.due[n] != nil {
				taken = append(taken, n)
			}
		}
	}
	if len(g.due) == 0 {
		g.due, g.urgent, g.routine = nil, nil, nil
	}
	return taken
}

// resumeChores makes postponed chores due.
func (g *Graph) resumeChores() {
	now, postponed := g.roster.now(), g.postponed
	g.postponed = nil
	for _, n := range postponed {
		switch c := g.due[n]; {
		case c == nil:
		case now < c.notBefore:
			g.postponed = append(g.postponed, n)
		case n.astray():
			g.urgent = append(g.urgent, n)
		default:
			g.routine = append(g.routine, n)
		}
	}
	if g.choresWaiting() {
		g.work.Raise()
	}
}
