package graph

import (
	"context"
	"slices"
	"sync"

	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

// pairsPerPage bounds the work and the size of one Compare.
const pairsPerPage = 400

// reconciler finds the links that only one of their two ends holds.
type reconciler struct {
	topo *topology

	mu sync.Mutex
	// differences is how each peer's digest differed from ours at its last probe.
	differences map[ring.Peer]uint64
	running     []ring.Peer
}

// compare takes in the difference of digests that a probe has shown. Writes in flight
// make digests differ too, but never twice in the same way.
func (r *reconciler) compare(ctx context.Context, p ring.Peer, difference uint64) {
	r.mu.Lock()
	again := difference != 0 && difference == r.differences[p] && !slices.Contains(r.running, p)
	if r.differences[p] = difference; again {
		r.running = append(r.running, p)
	}
	r.mu.Unlock()
	if members := r.topo.local.Members; again {
		r.reconcile(ctx, p)
		r.forget(p)
	} else if difference != 0 {
		members.ProbeBy(p, members.Now()+1)
	}
}

func (r *reconciler) forget(p ring.Peer) {
	r.mu.Lock()
	defer r.mu.Unlock()
	delete(r.differences, p)
	r.running = slices.DeleteFunc(r.running, func(other ring.Peer) bool { return other == p })
}

// reconcile compares the links shared with p page by page, and has the gaps of the odd
// ones walked. A page on which the two agree costs one digest.
func (r *reconciler) reconcile(ctx context.Context, p ring.Peer) {
	// A peer that keeps answering with short pages is left for the next probe.
	const maxPages = 1 << 14
	t, from := r.topo, ring.Start
	for page := 0; from != ring.End && page < maxPages; page++ {
		t.mu.RLock()
		mine, window := t.index.pairsWith(p, ring.Span{From: from, To: ring.End})
		t.mu.RUnlock()
		theirs, ok := t.local.Ask(ctx, p, &wire.Compare{Window: window, Digest: digestOf(mine)}).(*wire.Compared)
		if !ok || !from.Less(theirs.To) || window.To.Less(theirs.To) || len(theirs.Pairs) > wire.MaxBatch {
			return
		}
		if from = theirs.To; !theirs.Same {
			mine = slices.DeleteFunc(mine, func(pair wire.Pair) bool { return !pair.Left.Less(from) })
			t.update(func() {
				r.queueOdd(p, mine, theirs.Pairs)
				r.queueOdd(p, theirs.Pairs, mine)
			})
		}
	}
}

// queueOdd queues the gap at the foreign end of each pair that others lacks.
func (r *reconciler) queueOdd(p ring.Peer, pairs, others []wire.Pair) {
	for _, pair := range pairs {
		if slices.Contains(others, pair) {
			continue
		}
		for _, key := range [...]ring.Key{pair.Left, pair.Right} {
			if n := r.topo.index.before(key); n != nil && r.topo.index.get(key) == nil {
				r.topo.repairs.add(n, inspection(p))
			}
		}
	}
}

// pairsWith returns a page of the links shared with p, by their left ends, and
// the part of the window that the page exhausts.
func (x *nodeIndex) pairsWith(p ring.Peer, window ring.Span) ([]wire.Pair, ring.Span) {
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
	last, _ := x.tree.Max()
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

func (t *topology) answerCompare(from ring.Peer, request *wire.Compare) wire.Message {
	t.mu.RLock()
	defer t.mu.RUnlock()
	pairs, window := t.index.pairsWith(from, request.Window)
	if window == request.Window && digestOf(pairs) == request.Digest {
		return &wire.Compared{Same: true, To: window.To}
	}
	return &wire.Compared{To: window.To, Pairs: pairs}
}
