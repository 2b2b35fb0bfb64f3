package graph

import "math"

// slot is the number of an own node, which it keeps for life.
type slot uint32

// order gives the own nodes ranks that sort as their keys do.
//
// Each node stands in the trees of about a dozen neighbours. As slots compared by
// rank, those entries cost the collector nothing, and a seek reads one small array
// where it would else visit a node and a name at every step.
type order struct {
	nodes []*node  // by slot
	ranks []uint64 // by slot
	free  []slot
}

func (o *order) less(a, b slot) bool { return o.ranks[a] < o.ranks[b] }

// enter gives a slot and a rank to a node that is in the ring.
func (o *order) enter(n *node) {
	if last := len(o.free) - 1; last >= 0 {
		n.slot, o.free = o.free[last], o.free[:last]
		o.nodes[n.slot] = n
	} else {
		n.slot = slot(len(o.nodes))
		o.nodes, o.ranks = append(o.nodes, n), append(o.ranks, 0)
	}
	o.spread(n)
}

// spread ranks evenly the shortest run round n that leaves each of its nodes as much
// room as the run is long. Mostly that is n alone, and over many inserts it comes to
// a logarithmic number of nodes for each. Ranks change, but never their order.
func (o *order) spread(n *node) {
	first, last, count := n, n, uint64(1)
	for {
		low, high := uint64(0), uint64(math.MaxUint64)
		hasPrev, hasNext := first.prev.key.Less(first.key), last.key.Less(last.next.key)
		if hasPrev {
			low = o.ranks[first.prev.slot]
		}
		if hasNext {
			high = o.ranks[last.next.slot]
		}
		if step := (high - low) / (count + 1); step >= count {
			for i, m := uint64(1), first; i <= count; i, m = i+1, m.next {
				o.ranks[m.slot] = low + i*step
			}
			return
		}
		if hasPrev {
			first, count = first.prev, count+1
		}
		if hasNext {
			last, count = last.next, count+1
		}
	}
}

// leave frees the slot of a node that is in no tree any more.
func (o *order) leave(n *node) {
	o.nodes[n.slot], o.free = nil, append(o.free, n.slot)
}
