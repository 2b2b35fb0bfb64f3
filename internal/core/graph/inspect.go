package graph

import (
	"iter"
	"slices"

	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

func (t *topology) answerInspect(request *wire.Inspect) wire.Message {
	t.mu.RLock()
	defer t.mu.RUnlock()
	reply := &wire.Inspected{Total: t.index.tree.Len()}
	limit, size := min(request.Limit, wire.MaxBatch/4), 0
	t.index.tree.Ascend(&node{key: request.Window.From}, func(n *node) bool {
		if !n.key.Less(request.Window.To) {
			return false
		}
		if reply.More = len(reply.Nodes) >= limit || size > wire.MessageBudget; reply.More {
			return false
		}
		links := wire.NodeLinks{Key: n.key, State: n.state, Owns: n.right}
		links.Right = t.index.byLevel(slices.All(n.links.appendKeys(nil)), n.next.key, n.key.Less)
		links.Left = t.index.byLevel(slices.Backward(n.prev.links.appendKeys(nil)), n.prev.key, func(k ring.Key) bool { return k.Less(n.key) })
		size += n.key.Weight() + n.right.Weight() + weightOf(links.Left) + weightOf(links.Right)
		reply.Nodes = append(reply.Nodes, links)
		return true
	})
	return reply
}

// byLevel reads one side's neighbours off a gap, nearest first. The paper's lists
// end where the ring wraps, so only nodes that are onSide count.
func (l levels) byLevel(links iter.Seq2[int, ring.Key], own ring.Key, onSide func(ring.Key) bool) []ring.Key {
	var neighbours []ring.Key
	vector := l.vector(own.Host)
	for _, key := range links {
		for onSide(key) && len(neighbours) <= l.shared(vector, key.Host) {
			neighbours = append(neighbours, key)
		}
	}
	if !onSide(own) {
		own = ring.Key{}
	}
	return append(neighbours, own)
}

// Install makes every own node live, with the links that it needs from among
// the given foreign nodes, as if all had been inserted. It builds graphs that are
// too large to simulate insert by insert, and replaces Run on a new Graph.
func (g *Graph) Install(foreign []ring.Key) {
	t := g.topo
	t.mu.Lock()
	defer t.mu.Unlock()
	candidates := map[*node][]link{}
	for _, key := range foreign {
		n := t.index.before(key)
		candidates[n] = append(candidates[n], linkTo(key))
	}
	t.index.tree.Scan(func(n *node) bool {
		gap := n.gap()
		slices.SortFunc(candidates[n], func(a, b link) int { return gap.Compare(a.key(), b.key()) })
		t.index.setLinks(n, slices.Compact(candidates[n]))
		n.right = n.successor().key()
		t.setState(n, wire.Live)
		return true
	})
	for _, nb := range t.index.linked {
		t.local.Members.Admit(nb.peer)
	}
	t.ops = opQueue{}
}

// Links returns the foreign nodes that the peer keeps, going right from its anchor.
func (g *Graph) Links() []ring.Key {
	t := g.topo
	t.mu.RLock()
	defer t.mu.RUnlock()
	keys := make([]ring.Key, 0, t.index.linkCount)
	t.index.tree.Scan(func(n *node) bool {
		keys = n.links.appendKeys(keys)
		return true
	})
	return keys
}
