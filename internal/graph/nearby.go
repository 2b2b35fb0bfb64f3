package graph

import "slices"

// scanGaps is how many gaps a lookup reads in a row before it turns to one
// seek a peer. No lookup's cost grows with the length of a run.
const scanGaps = 12

// within returns, in order, foreign nodes that lie in the arc, among them each
// peer's first and last there. start is the own node before the arc.
func (x *index) within(found []Key, start *node, a arc) []Key {
	n := start
	for range scanGaps {
		for _, l := range n.links {
			if a.contains(l.Key) {
				found = append(found, l.Key)
			}
		}
		if n = n.next; n == start || !a.contains(n.key) {
			if a.wraps {
				slices.SortFunc(found, a.compare)
			}
			return found
		}
	}
	found = found[:0]
	for _, nb := range x.linked {
		if first := nb.firstAfter(a.from); a.contains(first) {
			found = append(found, first, nb.lastBefore(a.to))
		}
	}
	slices.SortFunc(found, a.compare)
	return slices.Compact(found)
}

// leftOf returns up to limit foreign nodes to the left of target, nearest
// first. n is the own node before target. The lookup ends at a live own node,
// since that is a better start than anything behind it.
func (x *index) leftOf(n *node, target Key, limit int) []Key {
	var found []Key
	upTo, _ := searchLinks(n.gap(), n.links, target)
	for range min(scanGaps, x.nodes.Len()+1) {
		for _, l := range slices.Backward(n.links[:upTo]) {
			if found = append(found, l.Key); len(found) == limit {
				return found
			}
		}
		if n.state == Live || len(found) > 0 {
			return found
		}
		n = n.prev
		upTo = len(n.links)
	}
	for _, nb := range x.linked {
		found = append(found, nb.lastBefore(target))
	}
	slices.SortFunc(found, func(a, b Key) int { return nearerLeft(target, a, b) })
	return found[:min(limit, len(found))]
}

// appendRightOf appends up to limit foreign nodes of n's gap from target on.
func (n *node) appendRightOf(found []Key, target Key, limit int) []Key {
	from, _ := searchLinks(n.gap(), n.links, target)
	for _, l := range n.links[from:min(from+limit, len(n.links))] {
		found = append(found, l.Key)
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
		for _, l := range n.links {
			if l.Host == nb.peer && (!best.IsNode() || nearer(l.Key, best)) {
				best = l.Key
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
