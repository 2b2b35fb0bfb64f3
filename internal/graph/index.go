package graph

import (
	"slices"

	"github.com/cespare/xxhash/v2"
	"github.com/tidwall/btree"
)

// node is an own node, together with the gap that runs to the next one.
type node struct {
	key        Key
	prev, next *node // own nodes, in a ring

	right   Key // the stored level-0 link
	version uint64
	state   State

	// links are the foreign nodes in the gap that this node or the next links
	// to, in order. A link that lies beyond the next own node is that node's
	// too, so a gap is complete in itself, and holds O(k log peers) entries.
	links []link
}

type link struct {
	Key
	of ends
}

func (n *node) gap() arc { return arcOf(n.key, n.next.key) }

// owns reports whether n vouches for everything after it and before target.
func (n *node) owns(target Key) bool {
	return n.state == Live && arcOf(n.key, n.right).reaches(target)
}

// successor returns the nearest node known on the right.
func (n *node) successor() Key {
	if len(n.links) > 0 {
		return n.links[0].Key
	}
	return n.next.key
}

func (n *node) linkedHosts() []Peer {
	var hosts []Peer
	for _, l := range n.links {
		if l.of&leftEnd != 0 {
			hosts = appendNew(hosts, l.Host)
		}
	}
	for _, l := range n.prev.links {
		if l.of&rightEnd != 0 {
			hosts = appendNew(hosts, l.Host)
		}
	}
	return hosts
}

func appendNew[T comparable](list []T, item T) []T {
	if slices.Contains(list, item) {
		return list
	}
	return append(list, item)
}

// neighbour is what the index holds about one linked peer.
type neighbour struct {
	peer Peer
	// gaps are those that hold a node of the peer, so that its nearest node is
	// one seek away however long a run of other nodes lies between.
	gaps *btree.BTreeG[*node]
	// digest is the XOR of all pairs linked with the peer. Links are symmetric,
	// so the peer should come to the same number.
	digest uint64
}

// index holds a peer's own nodes and the foreign nodes that they link to.
type index struct {
	levels
	self       Peer
	nodes      *btree.BTreeG[*node]
	neighbours map[Peer]*neighbour
	linked     []*neighbour // the same, in an order that replays
	linkCount  int
}

func newIndex(l levels, self Peer) index {
	return index{levels: l, self: self, nodes: newNodeTree(), neighbours: map[Peer]*neighbour{}}
}

func newNodeTree() *btree.BTreeG[*node] {
	less := func(a, b *node) bool { return a.key.Less(b.key) }
	return btree.NewBTreeGOptions(less, btree.Options{NoLocks: true})
}

func (x *index) alone() bool { return x.linkCount == 0 }

func (x *index) get(key Key) *node {
	n, _ := x.nodes.Get(&node{key: key})
	return n
}

// before returns the own node in whose gap key lies, or at whose gap's end.
func (x *index) before(key Key) *node { return lastBefore(x.nodes, key) }

// lastBefore goes left round the ring. It returns nil for an empty tree.
func lastBefore(tree *btree.BTreeG[*node], key Key) *node {
	var found *node
	tree.Descend(&node{key: key}, func(n *node) bool {
		if n.key != key {
			found = n
		}
		return found == nil
	})
	if found == nil {
		found, _ = tree.Max()
	}
	return found
}

// firstAfter goes right round the ring.
func firstAfter(tree *btree.BTreeG[*node], key Key) *node {
	var found *node
	tree.Ascend(&node{key: key}, func(n *node) bool {
		if n.key != key {
			found = n
		}
		return found == nil
	})
	if found == nil {
		found, _ = tree.Min()
	}
	return found
}

// insert adds a pending own node, and splits the gap that it falls in.
func (x *index) insert(key Key) *node {
	n := &node{key: key}
	prev := x.before(key)
	x.nodes.Set(n)
	if prev == nil {
		n.prev, n.next = n, n
		return n
	}
	links := slices.Clone(prev.links)
	split, _ := searchLinks(prev.gap(), links, key)
	x.setLinks(prev, nil)
	n.prev, n.next = prev, prev.next
	prev.next.prev, prev.next = n, n
	x.setLinks(prev, links[:split])
	x.setLinks(n, links[split:])
	return n
}

// remove deletes an own node, and joins the gaps on either side of it.
func (x *index) remove(n *node) {
	prev := n.prev
	links := slices.Concat(prev.links, n.links)
	x.setLinks(prev, nil)
	x.setLinks(n, nil)
	x.nodes.Delete(n)
	prev.next, n.next.prev = n.next, prev
	if prev != n {
		x.setLinks(prev, links)
	}
}

func searchLinks(gap arc, links []link, key Key) (int, bool) {
	return slices.BinarySearchFunc(links, key, func(l link, k Key) int { return gap.compare(l.Key, k) })
}

// learn records a foreign node in n's gap, and reports whether it is a new link.
func (x *index) learn(n *node, key Key) bool {
	i, held := searchLinks(n.gap(), n.links, key)
	if held {
		return false
	}
	var scratch [64]link
	links := append(append(append(scratch[:0], n.links[:i]...), link{Key: key}), n.links[i:]...)
	x.mark(links)
	if links[i].of == 0 {
		return false
	}
	links[i].Key = key.owned()
	x.replaceLinks(n, links)
	return true
}

// forget drops the links of n's gap that match, and reports whether any did.
func (x *index) forget(n *node, match func(Key) bool) bool {
	matches := func(l link) bool { return match(l.Key) }
	if !slices.ContainsFunc(n.links, matches) {
		return false
	}
	x.setLinks(n, slices.DeleteFunc(slices.Clone(n.links), matches))
	return true
}

// setLinks keeps those of the sorted candidates that n's gap needs.
func (x *index) setLinks(n *node, candidates []link) {
	x.mark(candidates)
	x.replaceLinks(n, candidates)
}

// mark notes which ends of a gap each of its sorted candidates is a link of.
func (x *index) mark(candidates []link) {
	for i := range candidates {
		candidates[i].of = 0
	}
	hostAt := func(i int) Peer { return candidates[i].Host }
	x.survey(x.self, len(candidates), hostAt, func(i int, end ends, isLink bool) {
		if isLink {
			candidates[i].of |= end
		}
	})
}

// replaceLinks stores the marked candidates, and keeps the neighbours in step.
func (x *index) replaceLinks(n *node, candidates []link) {
	candidates = slices.DeleteFunc(candidates, func(l link) bool { return l.of == 0 })
	old := n.links
	for _, l := range candidates {
		if !slices.Contains(old, l) {
			nb := x.neighbour(l.Host)
			nb.digest ^= n.sum(l)
			if !hasHost(old, l.Host) {
				nb.gaps.Set(n)
			}
		}
	}
	for _, l := range old {
		if nb := x.neighbours[l.Host]; nb != nil && !slices.Contains(candidates, l) {
			nb.digest ^= n.sum(l)
			if !hasHost(candidates, l.Host) {
				x.release(nb, n)
			}
		}
	}
	x.linkCount += len(candidates) - len(old)
	n.links = nil
	if len(candidates) > 0 {
		n.links = append(make([]link, 0, len(candidates)), candidates...)
	}
}

func hasHost(links []link, host Peer) bool {
	return slices.ContainsFunc(links, func(l link) bool { return l.Host == host })
}

func (x *index) neighbour(p Peer) *neighbour {
	nb := x.neighbours[p]
	if nb == nil {
		nb = &neighbour{peer: p, gaps: newNodeTree()}
		x.neighbours[p] = nb
		x.linked = append(x.linked, nb)
	}
	return nb
}

func (x *index) release(nb *neighbour, n *node) {
	nb.gaps.Delete(n)
	if nb.gaps.Len() == 0 {
		delete(x.neighbours, nb.peer)
		x.linked = slices.DeleteFunc(x.linked, func(other *neighbour) bool { return other == nb })
	}
}

// appendPairs appends the one or two pairs that a link of n's gap stands for.
func (n *node) appendPairs(pairs []Pair, l link) []Pair {
	if l.of&leftEnd != 0 {
		pairs = append(pairs, Pair{n.key, l.Key})
	}
	if l.of&rightEnd != 0 {
		pairs = append(pairs, Pair{l.Key, n.next.key})
	}
	return pairs
}

func (n *node) sum(l link) uint64 {
	var scratch [2]Pair
	return digestOf(n.appendPairs(scratch[:0], l))
}

func digestOf(pairs []Pair) (digest uint64) {
	for _, p := range pairs {
		digest ^= mix(mix(p.Left.hash()) + p.Right.hash())
	}
	return digest
}

func (k Key) hash() uint64 {
	return mix(mix(xxhash.Sum64String(k.Name)+k.Publisher.hash()) + k.Host.hash())
}
