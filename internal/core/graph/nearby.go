package graph

import (
	"slices"

	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

// scanGaps is how many gaps a lookup reads in a row before it turns to one
// seek a peer. No lookup's cost grows with the length of a run.
const scanGaps = 12

// within returns, in order, nodes that lie in the arc, among them each peer's
// first and last there, this peer's too. The arc's ends lie in the gaps of start
// and end, and are not own nodes.
func (x *nodeIndex) within(found []link, start, end *node, a ring.Arc) []link {
	from, held := start.search(a.From)
	if held {
		from++
	}
	to, _ := end.search(a.To)
	first := start.next
	if !a.Contains(first.key) {
		return start.links.appendTo(found, from, to)
	}
	found = append(start.links.appendTo(found, from, start.links.len()), linkTo(first.key))
	for n, gaps := first, 0; n != end; n, gaps = n.next, gaps+1 {
		if gaps == scanGaps {
			return x.outermost(found[:0], start, end, a)
		}
		found = n.links.appendTo(found, 0, n.links.len())
	}
	if end != first {
		found = append(found, linkTo(end.key))
	}
	return end.links.appendTo(found, 0, to)
}

// outermost is within by one seek a peer, for an arc that has own nodes in it.
func (x *nodeIndex) outermost(found []link, start, end *node, a ring.Arc) []link {
	keys := []ring.Key{start.next.key, end.key}
	for _, nb := range x.linked {
		if first := nb.firstAfter(start, a.From); a.Contains(first) {
			keys = append(keys, first, nb.lastBefore(end, a.To))
		}
	}
	slices.SortFunc(keys, a.Compare)
	for _, key := range slices.Compact(keys) {
		found = append(found, linkTo(key))
	}
	return found
}

// leftOf returns up to limit foreign nodes to the left of target, nearest
// first. n is the own node before target. The lookup ends at a live own node,
// since that is a better start than anything behind it.
func (x *nodeIndex) leftOf(n *node, target ring.Key, limit int) []ring.Key {
	var found []ring.Key
	upTo, _ := n.search(target)
	for range min(scanGaps, x.tree.Len()+1) {
		for i := upTo - 1; i >= 0; i-- {
			if found = append(found, n.links.at(i).key()); len(found) == limit {
				return found
			}
		}
		if n.state == wire.Live || len(found) > 0 {
			return found
		}
		n = n.prev
		upTo = n.links.len()
	}
	return x.nearestPeers(target, limit)
}

// nearestPeers returns the nearest node on the left of target of up to limit
// peers, however many own nodes lie between.
func (x *nodeIndex) nearestPeers(target ring.Key, limit int) []ring.Key {
	found, n := make([]ring.Key, 0, len(x.linked)), x.before(target)
	for _, nb := range x.linked {
		found = append(found, nb.lastBefore(n, target))
	}
	slices.SortFunc(found, func(a, b ring.Key) int { return ring.NearerLeft(target, a, b) })
	return found[:min(limit, len(found))]
}

// appendRightOf appends up to limit foreign nodes of n's gap from target on.
func (n *node) appendRightOf(found []ring.Key, target ring.Key, limit int) []ring.Key {
	from, _ := n.search(target)
	for i := from; i < min(from+limit, n.links.len()); i++ {
		found = append(found, n.links.at(i).key())
	}
	return found
}

// owner returns the own node that owns what lies just before target, or
// else n, the own node before target. A few nodes that are not linked yet may
// lie in the owner's interval.
func owner(n *node, target ring.Key) *node {
	const unlinked = 64
	for m, steps := n, 0; steps < unlinked; m, steps = m.prev, steps+1 {
		if m.owns(target) {
			return m
		}
		if m.state == wire.Live || m.state == wire.Rejoining {
			break
		}
	}
	return n
}
