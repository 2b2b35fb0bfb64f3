package graph

import (
	"iter"
	"slices"
	"sync/atomic"

	"github.com/tidwall/btree"

	"github.com/skipgraph/skipgraph/internal/core/ring"
)

// neighbour is what the index holds about one linked peer.
type neighbour struct {
	peer  ring.Peer
	order *order
	// gaps are those that hold a node of the peer, so that its nearest node is
	// one seek away however long a run of other nodes lies between.
	gaps *btree.BTreeG[slot]
	// digest is the XOR of all pairs linked with the peer. Links are symmetric,
	// so the peer should come to the same number.
	digest atomic.Uint64
}

func (x *nodeIndex) neighbour(p ring.Peer) *neighbour {
	nb := x.neighbours[p]
	if nb == nil {
		nb = &neighbour{peer: p, order: x.order, gaps: btree.NewBTreeGOptions(x.order.less, btree.Options{NoLocks: true})}
		x.neighbours[p] = nb
		x.digests.Store(p, &nb.digest)
		x.linked = append(x.linked, nb)
	}
	return nb
}

// digestWith needs no lock. In the midst of a change it may give a passing value.
func (x *nodeIndex) digestWith(p ring.Peer) uint64 {
	if digest, linked := x.digests.Load(p); linked {
		return digest.(*atomic.Uint64).Load()
	}
	return 0
}

// release notes that n's gap no longer holds a node of p.
func (x *nodeIndex) release(p ring.Peer, n *node) {
	nb := x.neighbours[p]
	if nb == nil {
		return
	}
	if nb.gaps.Delete(n.slot); nb.gaps.Len() == 0 {
		delete(x.neighbours, p)
		x.digests.Delete(p)
		x.linked = slices.DeleteFunc(x.linked, func(other *neighbour) bool { return other == nb })
	}
}

// allGaps returns the peer's gaps in order.
func (nb *neighbour) allGaps() []*node {
	gaps := make([]*node, 0, nb.gaps.Len())
	nb.gaps.Scan(func(s slot) bool {
		gaps = append(gaps, nb.order.nodes[s])
		return true
	})
	return gaps
}

// gapUpTo returns the peer's first gap going left round the ring from n's, which
// is the first to be tried.
func (nb *neighbour) gapUpTo(n *node) *node {
	found, _ := nb.gaps.Max()
	nb.gaps.Descend(n.slot, func(s slot) bool {
		found = s
		return false
	})
	return nb.order.nodes[found]
}

// gapAfter returns the peer's first gap going right round the ring from n's, which
// is the last to be tried.
func (nb *neighbour) gapAfter(n *node) *node {
	found, _ := nb.gaps.Min()
	nb.gaps.Ascend(n.next.slot, func(s slot) bool {
		found = s
		return false
	})
	return nb.order.nodes[found]
}

// gapsFrom yields the peer's gaps once round the ring, from the last one up to n's.
func (nb *neighbour) gapsFrom(n *node) iter.Seq[*node] {
	return func(yield func(*node) bool) {
		start := nb.gapUpTo(n)
		for gap := start; yield(gap); {
			if gap = nb.gapAfter(gap); gap == start {
				return
			}
		}
	}
}

// gapsIn returns the gaps that may hold a node of the peer in the arc, which
// begins in n's gap.
func (nb *neighbour) gapsIn(n *node, a ring.Arc) (gaps []*node) {
	for gap := range nb.gapsFrom(n) {
		if len(gaps) > 0 && !a.Contains(gap.key) {
			break
		}
		gaps = append(gaps, gap)
	}
	return gaps
}

// firstAfter returns the peer's first known node going right from key, which lies
// in n's gap or at its end.
func (nb *neighbour) firstAfter(n *node, key ring.Key) ring.Key {
	from, held := n.search(key)
	if held {
		from++
	}
	ofPeer := func(e linkEntry) bool { return e.host == nb.peer }
	if i := slices.IndexFunc(n.links.entries[from:], ofPeer); i >= 0 {
		return n.links.at(from + i).key()
	}
	n = nb.gapAfter(n)
	return n.links.at(slices.IndexFunc(n.links.entries, ofPeer)).key()
}

// lastBefore is firstAfter, going left.
func (nb *neighbour) lastBefore(n *node, key ring.Key) ring.Key {
	to, _ := n.search(key)
	i := n.links.lastOf(nb.peer, to)
	if i < 0 {
		n = nb.gapUpTo(n.prev)
		i = n.links.lastOf(nb.peer, n.links.len())
	}
	return n.links.at(i).key()
}
