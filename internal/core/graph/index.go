package graph

import (
	"slices"
	"sync"

	"github.com/tidwall/btree"

	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

// node is an own node, together with the gap that runs to the next one.
type node struct {
	key        ring.Key
	prev, next *node // own nodes, in a ring

	right   ring.Key // the stored level-0 link
	version uint64
	state   wire.State
	slot    slot

	// links are the foreign nodes in the gap that this node or the next links
	// to, in order. A link that lies beyond the next own node is that node's
	// too, so a gap is complete in itself, and holds O(k log peers) entries.
	links linkList
}

// usualLinks sizes the scratch space for a gap's links, which may be more.
const usualLinks = 32

func (n *node) gap() ring.Arc { return ring.ArcOf(n.key, n.next.key) }

func (n *node) search(key ring.Key) (i int, found bool) { return n.links.search(n.gap(), key) }

// owns reports whether n is live, and its interval runs at least up to target.
func (n *node) owns(target ring.Key) bool {
	return n.state == wire.Live && ring.ArcOf(n.key, n.right).ContainsOrEndsAt(target)
}

// successor returns the nearest node known on the right.
func (n *node) successor() link {
	if n.links.len() > 0 {
		return n.links.at(0)
	}
	return linkTo(n.next.key)
}

// mayBeMislinked reports whether a live node's stored link is not the nearest node
// known. Usually that means only that an insert or a delete is under way.
func (n *node) mayBeMislinked() bool {
	return n.state == wire.Live && n.successor().compare(n.right) != 0
}

func (n *node) linkedHosts() []ring.Peer {
	var hosts []ring.Peer
	for _, l := range n.links.entries {
		if l.of&leftEnd != 0 {
			hosts = appendNew(hosts, l.host)
		}
	}
	for _, l := range n.prev.links.entries {
		if l.of&rightEnd != 0 {
			hosts = appendNew(hosts, l.host)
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

// nodeIndex holds a peer's own nodes and the foreign nodes that they link to.
type nodeIndex struct {
	levels
	self       ring.Peer
	tree       *btree.BTreeG[*node]
	order      *order
	neighbours map[ring.Peer]*neighbour
	linked     []*neighbour // the same, in an order that replays
	linkCount  int
	// digests points at each neighbour's, so that probes need not wait for the graph's lock.
	digests *sync.Map
	// anchorChanged is called when the links of the anchor may have changed.
	anchorChanged func()
}

func newNodeIndex(l levels, self ring.Peer) nodeIndex {
	less := func(a, b *node) bool { return a.key.Less(b.key) }
	return nodeIndex{
		levels: l, self: self, anchorChanged: func() {}, digests: &sync.Map{}, order: &order{}, neighbours: map[ring.Peer]*neighbour{},
		tree: btree.NewBTreeGOptions(less, btree.Options{NoLocks: true}),
	}
}

// pivots are the nodes that the tree is searched with, which would else be
// allocated for each search.
var pivots = sync.Pool{New: func() any { return new(node) }}

func pivotAt(key ring.Key) *node {
	pivot := pivots.Get().(*node)
	pivot.key = key
	return pivot
}

func (x *nodeIndex) alone() bool { return x.linkCount == 0 }

func (x *nodeIndex) get(key ring.Key) *node {
	pivot := pivotAt(key)
	defer pivots.Put(pivot)
	n, _ := x.tree.Get(pivot)
	return n
}

// beforeFrom is before for a key that is likely to lie just right of n.
func (x *nodeIndex) beforeFrom(n *node, key ring.Key) *node {
	for range 3 {
		if n.gap().ContainsOrEndsAt(key) {
			return n
		}
		n = n.next
	}
	return x.before(key)
}

// before returns the own node in whose gap key lies, or at whose gap's end. It
// returns nil if there is no own node.
func (x *nodeIndex) before(key ring.Key) *node {
	var found *node
	pivot := pivotAt(key)
	defer pivots.Put(pivot)
	x.tree.Descend(pivot, func(n *node) bool {
		if n.key != key {
			found = n
		}
		return found == nil
	})
	if found == nil {
		found, _ = x.tree.Max()
	}
	return found
}

// after is before, going right.
func (x *nodeIndex) after(key ring.Key) *node {
	var found *node
	pivot := pivotAt(key)
	defer pivots.Put(pivot)
	x.tree.Ascend(pivot, func(n *node) bool {
		if n.key != key {
			found = n
		}
		return found == nil
	})
	if found == nil {
		found, _ = x.tree.Min()
	}
	return found
}

// insert adds a pending own node, and splits the gap that it falls in.
func (x *nodeIndex) insert(key ring.Key) *node {
	n := &node{key: key}
	prev := x.before(key)
	x.tree.Set(n)
	if prev == nil {
		n.prev, n.next = n, n
		x.order.enter(n)
		return n
	}
	var scratch [usualLinks]link
	split, _ := prev.search(key)
	links := x.uncount(scratch[:0], prev)
	n.prev, n.next = prev, prev.next
	prev.next.prev, prev.next = n, n
	x.order.enter(n)
	x.setLinks(n, links[split:])
	x.setLinks(prev, links[:split])
	return n
}

// remove deletes an own node, and joins the gaps on either side of it.
func (x *nodeIndex) remove(n *node) {
	prev := n.prev
	links := x.uncount(nil, prev)
	if prev != n {
		links = x.uncount(links, n)
		prev.next, n.next.prev = n.next, prev
		x.setLinks(prev, links)
	}
	x.setLinks(n, nil)
	x.tree.Delete(n)
	x.order.leave(n)
}

// learn records foreign nodes in n's gap, and reports whether any is a new link.
func (x *nodeIndex) learn(n *node, keys ...ring.Key) bool {
	type newcomer struct {
		ring.Key
		at int
	}
	var few [8]newcomer
	gap, newcomers := n.gap(), few[:0]
	for _, key := range keys {
		if at, held := n.links.search(gap, key); !held && x.wouldLink(n, at, key.Host) {
			newcomers = append(newcomers, newcomer{key, at})
		}
	}
	if len(newcomers) == 0 {
		return false
	}
	slices.SortFunc(newcomers, func(a, b newcomer) int { return gap.Compare(a.Key, b.Key) })

	var scratch [usualLinks]link
	links, from := scratch[:0], 0
	for _, c := range slices.Compact(newcomers) {
		links, from = append(n.links.appendTo(links, from, c.at), linkTo(c.Key)), c.at
	}
	x.setLinks(n, n.links.appendTo(links, from, n.links.len()))
	return true
}

// wouldLink reports whether a node of host, put before link i, would be a link.
func (x *nodeIndex) wouldLink(n *node, i int, host ring.Peer) bool {
	left := x.linkPicker(x.self)
	right := left
	for _, e := range n.links.entries[:i] {
		left.see(e.host)
	}
	if left.see(host)&asLink != 0 {
		return true
	}
	for _, e := range slices.Backward(n.links.entries[i:]) {
		right.see(e.host)
	}
	return right.see(host)&asLink != 0
}

// forget drops host's links in n's gap that match, and reports whether any did.
func (x *nodeIndex) forget(n *node, host ring.Peer, match func(ring.Key) bool) bool {
	links := slices.DeleteFunc(n.links.appendTo(nil, 0, n.links.len()), func(l link) bool {
		dropped := l.Host == host && match(l.key())
		if dropped {
			x.toggle(n, l, l.of)
		}
		return dropped
	})
	if len(links) == n.links.len() {
		return false
	}
	x.setLinks(n, links)
	return true
}

// uncount takes n's links out of the digests, before an end of its gap changes,
// and appends them.
func (x *nodeIndex) uncount(links []link, n *node) []link {
	for i := range n.links.len() {
		l := n.links.at(i)
		x.toggle(n, l, l.of)
		l.of = 0
		links = append(links, l)
	}
	return links
}

// setLinks keeps those of the sorted candidates that n's gap needs, and the
// neighbours in step. Each candidate's mark says how the digests count it so far.
func (x *nodeIndex) setLinks(n *node, candidates []link) {
	var scratch [usualLinks]ends
	marks := append(scratch[:0], make([]ends, len(candidates))...)
	hostAt := func(i int) ring.Peer { return candidates[i].Host }
	x.classify(x.self, bothEnds, len(candidates), hostAt, func(i int, end ends, r role) {
		if r&asLink != 0 {
			marks[i] |= end
		}
	})
	kept := candidates[:0]
	for i, l := range candidates {
		x.toggle(n, l, l.of^marks[i])
		if l.of = marks[i]; l.of != 0 {
			kept = append(kept, l)
		}
	}

	for _, e := range n.links.entries {
		if !slices.ContainsFunc(kept, func(l link) bool { return l.Host == e.host }) {
			x.release(e.host, n)
		}
	}
	for _, l := range kept {
		if !n.links.hasHost(l.Host) {
			x.neighbour(l.Host).gaps.Set(n.slot)
		}
	}
	x.linkCount += len(kept) - n.links.len()
	n.links.pack(kept)
	if n.key.Name == "" || n.next.key.Name == "" {
		x.anchorChanged()
	}
}

// toggle adds to its host's digest, or takes out of it, a link of some ends of n's gap.
func (x *nodeIndex) toggle(n *node, l link, of ends) {
	if of == 0 {
		return
	}
	nb, hash := x.neighbour(l.Host), l.hash()
	digest := nb.digest.Load()
	if of&leftEnd != 0 {
		digest ^= pairHash(linkTo(n.key).hash(), hash)
	}
	if of&rightEnd != 0 {
		digest ^= pairHash(hash, linkTo(n.next.key).hash())
	}
	nb.digest.Store(digest)
}

// appendPairs appends the one or two pairs that a link of n's gap stands for.
func (n *node) appendPairs(pairs []wire.Pair, l link) []wire.Pair {
	if l.of&leftEnd != 0 {
		pairs = append(pairs, wire.Pair{Left: n.key, Right: l.key()})
	}
	if l.of&rightEnd != 0 {
		pairs = append(pairs, wire.Pair{Left: l.key(), Right: n.next.key})
	}
	return pairs
}

func digestOf(pairs []wire.Pair) (digest uint64) {
	for _, p := range pairs {
		digest ^= pairHash(linkTo(p.Left).hash(), linkTo(p.Right).hash())
	}
	return digest
}

func pairHash(left, right uint64) uint64 { return mix(mix(left) + right) }
