package graph

import (
	"context"

	"github.com/skipgraph/skipgraph/internal/ring"
	"github.com/skipgraph/skipgraph/internal/wire"
)

// In ticks.
const (
	auditEvery = 10
	// mergeNews is how long a peer tells those who probe it of a merge.
	mergeNews = 12
	// sweepRest is the least time between the starts of two sweeps.
	sweepRest = 5
)

// sweep is a walk of every gap, each also asking one member picked at random.
// Digests cannot show a link that both of its ends lack; a sweep finds those.
type sweep struct {
	wanted, running bool
	next            ring.Key
	notBefore       int
	newsUntil       int
	// patrol is where the slow sweep that never ends has got to.
	patrol ring.Key
}

// suspectSplit starts a sweep here, and at the peers that link to this one.
func (g *Graph) suspectSplit() {
	g.sweep.wanted = true
	g.sweep.newsUntil = g.roster.now() + mergeNews
}

func (g *Graph) startSweep(now int) {
	if s := &g.sweep; s.wanted && !s.running && now >= s.notBefore {
		s.wanted, s.running, s.next, s.notBefore = false, true, ring.Start, now+sweepRest
	}
}

func (g *Graph) advanceSweep(limit int) {
	if !g.sweep.running {
		return
	}
	g.sweep.running = false
	g.nodes.Ascend(&node{key: g.sweep.next}, func(n *node) bool {
		if limit--; limit < 0 {
			g.sweep.running, g.sweep.next = true, n.key
			return false
		}
		if g.note(n, g.inspection(g.roster.pick(g.env.Uint64(), nil))) {
			g.routine = append(g.routine, n)
		}
		return true
	})
}

func (g *Graph) inspection(witness ring.Peer) chore {
	if witness.IsZero() {
		return chore{full: bothEnds}
	}
	return chore{full: bothEnds, ask: []ring.Peer{witness}}
}

// audit has another member look for the next own node in turn. If that member's
// ring skips the node, the two are in different graphs, or a link is wrong.
func (g *Graph) audit(ctx context.Context, via ring.Peer) {
	g.mu.Lock()
	n := g.after(g.sweep.patrol)
	if n == nil || n.state != wire.Live {
		g.mu.Unlock()
		return
	}
	g.sweep.patrol = n.key
	g.assign(n, g.inspection(via))
	key, version := n.key, n.version
	g.mu.Unlock()

	s := &search{target: key, asked: []ring.Peer{g.self}, leads: []ring.Key{ring.Anchor(via)}}
	g.pursue(ctx, []*search{s})
	if !s.found || s.owner.Right == key {
		return
	}

	g.mu.Lock()
	defer g.mu.Unlock()
	if n := g.get(key); n != nil && n.version == version {
		g.cfg.Log.Info("an audit missed an own node", "via", via.String())
		g.suspectSplit()
		for _, gap := range [...]*node{g.before(s.owner.Node), n.prev, n} {
			g.assign(gap, chore{full: bothEnds, hints: []ring.Key{s.owner.Right}, ask: []ring.Peer{s.owner.Node.Host}})
		}
	}
}
