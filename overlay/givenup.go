package overlay

import (
	"context"
	"slices"
	"sync"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipgraph/skipgraph/internal/core/member"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/store"
)

// givenUpMeta names the list in the store.
const givenUpMeta = "given-up"

// givenUp is the members that a recovery has given up on, and that have not answered since. The
// status does not list them as lost. They stay in the member table and are still tried: if both
// sides of a split recovered and forgot each other, the two would never meet again.
type givenUp struct {
	mu      sync.Mutex
	peers   []ring.Peer // replaced, never changed
	unsaved bool
}

// load drops those that are not among the saved peers, which bounds the list.
func (g *givenUp) load(ctx context.Context, s *store.Store, saved []ring.Peer) error {
	ids, _, err := store.LoadJSON[[]peer.ID](ctx, s, givenUpMeta)
	g.add(slices.DeleteFunc(convert(ids, peerOf), func(p ring.Peer) bool { return !slices.Contains(saved, p) }))
	return err
}

func (g *givenUp) add(peers []ring.Peer) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.peers, g.unsaved = setOf(g.peers, peers), g.unsaved || len(peers) > 0
}

// hear takes in an event of the member table. A member that has returned can be lost again.
func (g *givenUp) hear(e member.Event) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if i := slices.Index(g.peers, e.Peer); i >= 0 && e.To == member.Alive {
		g.peers, g.unsaved = slices.Concat(g.peers[:i], g.peers[i+1:]), true
	}
}

// without returns those of the peers that have not been given up.
func (g *givenUp) without(peers []ring.Peer) []ring.Peer {
	g.mu.Lock()
	defer g.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(peers), func(p ring.Peer) bool { return slices.Contains(g.peers, p) })
}

// save holds no lock while it writes, since hear must not block. Calls of it must not overlap.
func (g *givenUp) save(ctx context.Context, s *store.Store) error {
	g.mu.Lock()
	peers, unsaved := g.peers, g.unsaved
	g.unsaved = false
	g.mu.Unlock()
	if !unsaved {
		return nil
	}
	err := store.SaveJSON(ctx, s, givenUpMeta, convert(peers, idOf))
	g.mu.Lock()
	defer g.mu.Unlock()
	g.unsaved = g.unsaved || err != nil
	return err
}
