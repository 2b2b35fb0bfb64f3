package hashed

import (
	"slices"
	"sync"

	"github.com/skipgraph/skipgraph/internal/core/graph"
	"github.com/skipgraph/skipgraph/internal/core/member"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/timing"
)

// heldShares are the nodes that wait for this host's turn before they go to the graph.
// One release frees them all, so one turn serves every publisher that is writing.
type heldShares struct {
	local *member.Local
	graph *graph.Graph

	mu     sync.Mutex
	nodes  []ring.Key
	isHeld map[ring.Key]bool
	// publishers are those of the nodes. Only they may ask for a release.
	publishers map[ring.Peer]bool
	until      int // the tick at which the nodes are linked without a release
}

// hold keeps new nodes back. Those that the graph has already gain nothing by waiting.
func (h *heldShares) hold(nodes []ring.Key) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if len(h.nodes) == 0 {
		h.isHeld, h.publishers, h.until = map[ring.Key]bool{}, map[ring.Peer]bool{}, h.local.Members.Now()+timing.HoldTicks
	}
	var known []ring.Key
	for _, node := range nodes {
		if inGraph, _ := h.graph.Lookup(node); inGraph {
			known = append(known, node)
		} else if !h.isHeld[node] {
			h.isHeld[node], h.publishers[node.Publisher], h.nodes = true, true, append(h.nodes, node)
		}
	}
	h.graph.Add(known)
}

func (h *heldShares) release() { h.releaseIf(func() bool { return true }) }

func (h *heldShares) releaseFor(p ring.Peer) { h.releaseIf(func() bool { return h.publishers[p] }) }

// releaseWith releases all nodes if one of the given ones is among them.
func (h *heldShares) releaseWith(nodes []ring.Key) {
	h.releaseIf(func() bool { return slices.ContainsFunc(nodes, func(node ring.Key) bool { return h.isHeld[node] }) })
}

func (h *heldShares) tick(now int) { h.releaseIf(func() bool { return now >= h.until }) }

func (h *heldShares) releaseIf(due func() bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if len(h.nodes) > 0 && due() {
		h.graph.Add(h.nodes)
		h.nodes, h.isHeld = nil, nil
	}
}

func (h *heldShares) count() int {
	h.mu.Lock()
	defer h.mu.Unlock()
	return len(h.nodes)
}
