package overlay

import (
	"slices"
	"sync"

	"github.com/skipgraph/skipgraph/internal/core/member"
	"github.com/skipgraph/skipgraph/internal/core/ring"
)

// roster tells the placement who the members are.
type roster struct {
	placement Placement
	table     *member.Table

	mu sync.Mutex
	// restored stand in for the members until a restarted node is ready.
	restored, observed []ring.Peer
	// observed is current while the table has this version, unless restored has changed.
	version         uint64
	restoredChanged bool
}

func (r *roster) setRestored(peers []ring.Peer) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.restored, r.restoredChanged = peers, true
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
	version := r.table.Version()
	if version == r.version && !r.restoredChanged {
		return
	}
	r.version, r.restoredChanged = version, false
	if members := setOf(r.table.Snapshot().Up, r.restored); !slices.Equal(members, r.observed) {
		r.observed = members
		r.placement.Observe(convert(members, idOf))
	}
}
