package overlay

import (
	"slices"
	"sync"
	"sync/atomic"

	"github.com/skipgraph/skipgraph/internal/member"
	"github.com/skipgraph/skipgraph/internal/ring"
)

// roster tells the placement who the members are.
type roster struct {
	placement Placement
	table     *member.Table
	// stale is set when the members may differ from those observed.
	stale atomic.Bool

	mu sync.Mutex
	// restored stand in for the members until a restarted node is ready.
	restored, observed []ring.Peer
}

// follow must be called before the index starts.
func (r *roster) follow(table *member.Table) {
	r.table = table
	table.Subscribe(func(member.Event) { r.stale.Store(true) })
}

func (r *roster) setRestored(peers []ring.Peer) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.restored = peers
	r.stale.Store(true)
}

func (r *roster) restoredPeers() []ring.Peer {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.restored
}

// announce returns once the placement knows of every change that came before the call.
func (r *roster) announce() {
	r.mu.Lock()
	defer r.mu.Unlock()
	if !r.stale.Swap(false) {
		return
	}
	if members := setOf(r.table.Snapshot().Up, r.restored); !slices.Equal(members, r.observed) {
		r.observed = members
		r.placement.Observe(convert(members, idOf))
	}
}
