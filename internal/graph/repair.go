package graph

import (
	"context"
	"slices"

	"github.com/skipgraph/skipgraph/internal/ring"
	"github.com/skipgraph/skipgraph/internal/wire"
)

// mend corrects a live node's level-0 link after a walk during which it did not
// change. Without faults it never finds anything to do.
func (g *Graph) mend(w *walk) {
	n := w.node
	right := g.trueRight(w)
	if right == n.right {
		return
	}
	if g.holds(w) && ring.ArcOf(n.key, n.right).Contains(right) {
		g.suspectSplit() // a live node was skipped, and may not be the only one
	}
	g.repairs++
	g.relink(n, right)
}

// holds reports whether the walked node's right link still leads to a node.
func (g *Graph) holds(w *walk) bool {
	right := w.node.right
	if right.Host == g.self {
		return g.get(right) != nil
	}
	return right.IsNode() && !w.rightDenied && !g.absent(right.Host)
}

// trueRight returns what the walked node should point at.
//
// A link that holds gives way only to a live node: one that is pending may have
// been refused, and one that is leaving may be out. A link that leads nowhere
// goes to the nearest node in any state, since that may hold a record already.
func (g *Graph) trueRight(w *walk) ring.Key {
	n := w.node
	if !g.holds(w) {
		nearest := n.successor().key()
		if len(w.leads) > 0 && w.gap.Compare(w.leads[0].Key, nearest) < 0 {
			nearest = w.leads[0].Key
		}
		return nearest
	}
	interval := ring.ArcOf(n.key, n.right)
	for _, l := range w.leads {
		if l.live && interval.Contains(l.Key) {
			return l.Key
		}
	}
	if n.next.state == wire.Live && interval.Contains(n.next.key) {
		return n.next.key
	}
	return n.right
}

// bury drops the links to a peer that has been given up. With fewer than k
// dead, the nearest link at every level is among those that remain.
func (g *Graph) bury(p ring.Peer) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.cfg.Log.Info("a peer is gone", "peer", p.String())
	if nb := g.neighbours[p]; nb != nil {
		for _, n := range nb.allGaps() {
			g.forget(n, p, func(ring.Key) bool { return true })
			g.assign(n, chore{full: bothEnds})
		}
	}
	g.resumeChores()
	g.work.Raise()
}

// pairsPerPage bounds the work and the size of one Compare.
const pairsPerPage = 400

// reconcile finds the links that only one of this peer and p holds, and has
// their gaps walked. Pages on which the two agree cost a digest each.
func (g *Graph) reconcile(ctx context.Context, p ring.Peer) {
	// A peer that keeps answering with short pages is left for the next probe.
	const maxPages = 1 << 14
	from := ring.Start
	for page := 0; from != ring.End && page < maxPages; page++ {
		g.mu.RLock()
		mine, window := g.pairsWith(p, ring.Span{From: from, To: ring.End})
		g.mu.RUnlock()
		theirs, ok := g.Wave(ctx, []wire.Call{{To: p, Request: &wire.Compare{Window: window, Digest: digestOf(mine)}}})[0].(*wire.Compared)
		if !ok || !from.Less(theirs.To) || window.To.Less(theirs.To) || len(theirs.Pairs) > wire.MaxBatch {
			return
		}
		if from = theirs.To; theirs.Same {
			continue
		}
		mine = slices.DeleteFunc(mine, func(pair wire.Pair) bool { return !pair.Left.Less(from) })
		g.mu.Lock()
		g.assignOdd(p, mine, theirs.Pairs)
		g.assignOdd(p, theirs.Pairs, mine)
		g.mu.Unlock()
	}
}

// assignOdd queues the gaps at both ends of each pair that others lacks.
func (g *Graph) assignOdd(p ring.Peer, pairs, others []wire.Pair) {
	for _, pair := range pairs {
		if slices.Contains(others, pair) {
			continue
		}
		for _, key := range [...]ring.Key{pair.Left, pair.Right} {
			if g.get(key) != nil {
				continue
			}
			if n := g.before(key); n != nil {
				g.assign(n, chore{full: bothEnds, ask: []ring.Peer{p}})
			}
		}
	}
}

// pairsWith returns a page of the links shared with p, by their left ends, and
// the part of the window that the page exhausts.
func (x *index) pairsWith(p ring.Peer, window ring.Span) ([]wire.Pair, ring.Span) {
	nb := x.neighbours[p]
	if nb == nil {
		return nil, window
	}
	var pairs []wire.Pair
	gather := func(n *node) bool {
		for i, e := range n.links.entries {
			if e.host == p {
				held := len(pairs)
				pairs = n.appendPairs(pairs, n.links.at(i))
				pairs = pairs[:held+len(slices.DeleteFunc(pairs[held:], func(pair wire.Pair) bool { return !window.Contains(pair.Left) }))]
			}
		}
		return len(pairs) <= pairsPerPage+4 && n.key.Less(window.To)
	}
	// The gap before the window may reach into it, and the last gap holds both ends of the ring.
	last, _ := x.nodes.Max()
	gather(last)
	inside := false
	for n := range nb.gapsFrom(x.before(window.From)) {
		if wrapped := n.key.Less(window.From); inside && wrapped || !gather(n) && inside {
			break
		}
		inside = true
	}

	slices.SortFunc(pairs, func(a, b wire.Pair) int { return a.Left.Compare(b.Left) })
	if pairs = slices.Compact(pairs); len(pairs) > pairsPerPage {
		pairs, window.To = pairs[:pairsPerPage], pairs[pairsPerPage].Left
	}
	return pairs, window
}

func (g *Graph) answerCompare(from ring.Peer, request *wire.Compare) wire.Message {
	g.mu.RLock()
	defer g.mu.RUnlock()
	pairs, window := g.pairsWith(from, request.Window)
	if window == request.Window && digestOf(pairs) == request.Digest {
		return &wire.Compared{Same: true, To: window.To}
	}
	return &wire.Compared{To: window.To, Pairs: pairs}
}
