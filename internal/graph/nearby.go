package graph

import "slices"

// scanGaps is how many gaps a lookup reads in a row before it turns to one
// seek a peer. No lookup's cost grows with the length of a run.
const scanGaps = 12

// within returns, in order, nodes that lie in the arc, among them each peer's
// first and last there, this peer's too. The arc's ends lie in the gaps of start
// and end, and are not own nodes.
func (x *index) within(found []link, start, end *node, a arc) []link {
	from, held := start.search(a.from)
	if held {
		from++
	}
	to, _ := end.search(a.to)
	first := start.next
	if !a.contains(first.key) {
		return start.links.appendTo(found, from, to)
	}
	found = append(start.links.appendTo(found, from, start.links.len()), linkTo(first.key))
	for n, gaps := first, 0; n != end; n, gaps = n.next, gaps+1 {
		if gaps == scanGaps {
			return x.outermost(found[:0], a, first.key, end.key)
		}
		found = n.links.appendTo(found, 0, n.links.len())
	}
	if end != first {
		found = append(found, linkTo(end.key))
	}
	return end.links.appendTo(found, 0, to)
}

// outermost is within by one seek a peer, given the own first and last nodes.
func (x *index) outermost(found []link, a arc, keys ...Key) []link {
	for _, nb := range x.linked {
		if first := nb.firstAfter(a.from); a.contains(first) {
			keys = append(keys, first, nb.lastBefore(a.to))
		}
	}
	slices.SortFunc(keys, a.compare)
	for _, key := range slices.Compact(keys) {
		found = append(found, linkTo(key))
	}
	return found
}

// leftOf returns up to limit foreign nodes to the left of target, nearest
// first. n is the own node before target. The lookup ends at a live own node,
// since that is a better start than anything behind it.
func (x *index) leftOf(n *node, target Key, limit int) []Key {
	var found []Key
	upTo, _ := n.search(target)
	for range min(scanGaps, x.nodes.Len()+1) {
		for i := upTo - 1; i >= 0; i-- {
			if found = append(found, n.links.at(i).key()); len(found) == limit {
				return found
			}
		}
		if n.state == Live || len(found) > 0 {
			return found
		}
		n = n.prev
		upTo = n.links.len()
	}
	return x.nearestPeers(target, limit)
}

// nearestPeers returns the nearest node on the left of target of up to limit
// peers, however many own nodes lie between.
func (x *index) nearestPeers(target Key, limit int) []Key {
	var found []Key
	for _, nb := range x.linked {
		found = append(found, nb.lastBefore(target))
	}
	slices.SortFunc(found, func(a, b Key) int { return nearerLeft(target, a, b) })
	return found[:min(limit, len(found))]
}

// appendRightOf appends up to limit foreign nodes of n's gap from target on.
func (n *node) appendRightOf(found []Key, target Key, limit int) []Key {
	from, _ := n.search(target)
	for i := from; i < min(from+limit, n.links.len()); i++ {
		found = append(found, n.links.at(i).key())
	}
	return found
}

// owner returns the own node that vouches for what lies just before target, or
// else n, the own node before target. A few nodes that are not linked yet may
// lie in the owner's interval.
func owner(n *node, target Key) *node {
	const unlinked = 64
	for m, steps := n, 0; steps < unlinked; m, steps = m.prev, steps+1 {
		if m.owns(target) {
			return m
		}
		if m.state == Live || m.state == Returning {
			break
		}
	}
	return n
}

// firstAfter returns the peer's first known node going right from key.
func (nb *neighbour) firstAfter(key Key) Key {
	ring := arcOf(key, key)
	return nb.nearest(key, func(a, b Key) bool { return ring.compare(a, b) < 0 })
}

// lastBefore returns the peer's first known node going left from key.
func (nb *neighbour) lastBefore(key Key) Key {
	return nb.nearest(key, func(a, b Key) bool { return nearerLeft(key, a, b) < 0 })
}

func (nb *neighbour) nearest(key Key, nearer func(a, b Key) bool) (best Key) {
	// The gap before key may run past it, so look one gap further each way.
	middle := lastBefore(nb.gaps, key)
	for _, n := range [...]*node{lastBefore(nb.gaps, middle.key), middle, firstAfter(nb.gaps, middle.key)} {
		for i, e := range n.links.entries {
			if e.host != nb.peer {
				continue
			}
			if key := n.links.at(i).key(); !best.IsNode() || nearer(key, best) {
				best = key
			}
		}
	}
	return best
}

// gapsIn returns the gaps that may hold a node of the peer in the arc.
func (nb *neighbour) gapsIn(a arc) []*node {
	start := lastBefore(nb.gaps, a.from)
	gaps := []*node{start}
	for n := firstAfter(nb.gaps, start.key); n != start && a.contains(n.key); n = firstAfter(nb.gaps, n.key) {
		gaps = append(gaps, n)
	}
	return gaps
}
