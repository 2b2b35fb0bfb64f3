package graph

import (
	"iter"
	"slices"

	"github.com/skipgraph/skipgraph/internal/ring"
	"github.com/skipgraph/skipgraph/internal/wire"
)

func (g *Graph) answerInspect(request *wire.Inspect) wire.Message {
	g.mu.RLock()
	defer g.mu.RUnlock()
	reply := &wire.Inspected{Total: g.nodes.Len()}
	limit, size := min(request.Limit, wire.MaxBatch/4), 0
	g.nodes.Ascend(&node{key: request.Window.From}, func(n *node) bool {
		if !n.key.Less(request.Window.To) {
			return false
		}
		if reply.More = len(reply.Nodes) >= limit || size > wire.MessageBudget; reply.More {
			return false
		}
		links := wire.NodeLinks{Key: n.key, State: n.state, Owns: n.right}
		links.Right = g.byLevel(slices.All(n.links.appendKeys(nil)), n.next.key, n.key.Less)
		links.Left = g.byLevel(slices.Backward(n.prev.links.appendKeys(nil)), n.prev.key, func(k ring.Key) bool { return k.Less(n.key) })
		size += n.key.Weight() + n.right.Weight() + weightOf(links.Left) + weightOf(links.Right)
		reply.Nodes = append(reply.Nodes, links)
		return true
	})
	return reply
}

// byLevel reads one side's neighbours off a gap, nearest first. The paper's lists
// end where the ring wraps, so only nodes that are onSide count.
func (g *Graph) byLevel(links iter.Seq2[int, ring.Key], own ring.Key, onSide func(ring.Key) bool) []ring.Key {
	var neighbours []ring.Key
	vector := g.vector(g.self)
	for _, key := range links {
		for onSide(key) && len(neighbours) <= g.shared(vector, key.Host) {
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
// too large to simulate insert by insert, and replaces Start on a new Graph.
func (g *Graph) Install(foreign []ring.Key) {
	g.mu.Lock()
	defer g.mu.Unlock()
	candidates := map[*node][]link{}
	for _, key := range foreign {
		n := g.before(key)
		candidates[n] = append(candidates[n], linkTo(key))
	}
	g.nodes.Scan(func(n *node) bool {
		gap := n.gap()
		slices.SortFunc(candidates[n], func(a, b link) int { return gap.Compare(a.key(), b.key()) })
		g.setLinks(n, slices.Compact(candidates[n]))
		n.right = n.successor().key()
		g.setState(n, wire.Live)
		return true
	})
	for _, nb := range g.linked {
		g.roster.admit(nb.peer)
	}
	g.agenda = agenda{}
}

// Links returns the foreign nodes that the peer keeps, going right from its anchor.
func (g *Graph) Links() []ring.Key {
	g.mu.RLock()
	defer g.mu.RUnlock()
	keys := make([]ring.Key, 0, g.linkCount)
	g.nodes.Scan(func(n *node) bool {
		keys = n.links.appendKeys(keys)
		return true
	})
	return keys
}
