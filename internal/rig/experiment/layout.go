package experiment

import (
	"math/bits"
	"slices"

	"github.com/skipgraph/skipgraph/internal/core/graph"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/rig/sim"
)

// layout is the paper's lists, for a set of nodes. It only proposes links: the
// graph decides which of them a peer keeps.
//
// Nodes are numbered in order. Anchors come first, so a peer has its anchor's number.
type layout struct {
	nodes  []ring.Key
	number map[ring.Peer]int32
	host   []int32   // by node
	hosted [][]int32 // by peer
	// lists holds each level's lists as rings: by level, side and node, the neighbour.
	lists [][2][]int32
}

// The sides of a node.
const (
	left = iota
	right
)

func newLayout(nodes []ring.Key, alphabet int) *layout {
	slices.SortFunc(nodes, ring.Key.Compare)
	l := &layout{nodes: nodes, number: map[ring.Peer]int32{}, host: make([]int32, len(nodes))}
	var vectors []uint64
	for i, node := range nodes {
		if node.Name == "" {
			l.number[node.Host] = int32(i)
			l.hosted, vectors = append(l.hosted, nil), append(vectors, graph.Vector(sim.Network, node.Host))
		}
		p := l.number[node.Host]
		l.host[i], l.hosted[p] = p, append(l.hosted[p], int32(i))
	}
	digit := bits.TrailingZeros(uint(alphabet))
	for prefix, lists := 0, 0; prefix <= 64 && lists < l.peers(); prefix += digit {
		lists = l.addLevel(func(node int32) uint64 { return vectors[l.host[node]] >> (64 - prefix) })
	}
	return l
}

func (l *layout) peers() int { return len(l.hosted) }

// addLevel links the nodes of each list, and returns how many lists there are.
func (l *layout) addLevel(listOf func(node int32) uint64) int {
	previous, next := make([]int32, len(l.nodes)), make([]int32, len(l.nodes))
	heads := map[uint64]int32{}
	for node := range int32(len(l.nodes)) {
		head, begun := heads[listOf(node)]
		if !begun {
			head, heads[listOf(node)], previous[node] = node, node, node
		}
		tail := previous[head]
		next[tail], previous[node] = node, tail
		next[node], previous[head] = head, node
	}
	l.lists = append(l.lists, [2][]int32{left: previous, right: next})
	return len(heads)
}

// neighbours returns, in order, the nearest node of each of the k nearest peers, at
// every level and on both sides of p's nodes. The product's lists are rings; the
// paper's end.
func (l *layout) neighbours(p int32, k int, rings bool) []int32 {
	var found, hosts []int32
	for _, own := range l.hosted[p] {
		for _, level := range l.lists {
			for side, step := range level {
				hosts = hosts[:0]
				for n := step[own]; l.host[n] != p && len(hosts) < k && (rings || (n > own) == (side == right)); n = step[n] {
					if !slices.Contains(hosts, l.host[n]) {
						found, hosts = append(found, n), append(hosts, l.host[n])
					}
				}
			}
		}
	}
	slices.Sort(found)
	return slices.Compact(found)
}

func (l *layout) keys(nodes []int32) []ring.Key {
	keys := make([]ring.Key, len(nodes))
	for i, n := range nodes {
		keys[i] = l.nodes[n]
	}
	return keys
}
