package door

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipgraph/skipgraph/internal/core/store"
	"github.com/skipgraph/skipgraph/internal/node/access"
)

// Meta names the door's row in a store. Only a private network's has one.
const Meta = "charter"

// state is stored, as JSON.
type state struct {
	Key       peer.ID          `json:"key"`
	Envelopes [][]byte         `json:"entries"`
	Holdings  []access.Holding `json:"holdings,omitempty"`
	Users     []Users          `json:"users,omitempty"`
}

// KeyIn returns the public key of the private network whose store this is, if it is one's.
func KeyIn(ctx context.Context, s *store.Store) (peer.ID, error) {
	saved, _, err := store.LoadJSON[state](ctx, s, Meta)
	return saved.Key, err
}

// ledger has the charter, and keeps it on disk.
type ledger struct {
	store   *store.Store // or nil
	charter atomic.Pointer[access.Charter]

	// mu orders the changes, and is held while one is stored.
	mu      sync.Mutex
	state   state
	unsaved bool
	changed func(*access.Charter)
}

func openLedger(ctx context.Context, s *store.Store, network access.Network) (_ *ledger, err error) {
	l := &ledger{store: s, changed: func(*access.Charter) {}}
	if s != nil {
		if l.state, _, err = store.LoadJSON[state](ctx, s, Meta); err != nil {
			return nil, err
		}
	}
	if l.state.Key != "" && l.state.Key != network.Key {
		return nil, fmt.Errorf("the ticket or the key is for another network: this peer's data is from one that is also named %q; use another data folder", network.Name)
	}
	charter, err := access.NewCharter(network).Merge(l.state.Envelopes...)
	if err != nil {
		return nil, fmt.Errorf("%w (%w); restore it from a backup", store.ErrDamaged, err)
	}
	l.charter.Store(charter)
	if l.state.Key == "" {
		err = l.edit(ctx, func(s *state) { s.Key = network.Key })
	}
	return l, err
}

func (l *ledger) snapshot() state {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.state
}

func (l *ledger) follow(changed func(*access.Charter)) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.changed = changed
	changed(l.charter.Load())
}

// merge puts news in force even if they cannot be stored: a full disk must not keep a revoked peer in.
func (l *ledger) merge(ctx context.Context, envelopes [][]byte) (changed bool, err error) {
	if len(envelopes) == 0 {
		return false, nil
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	old := l.charter.Load()
	next, err := old.Merge(envelopes...)
	if next == old {
		return false, err
	}
	l.charter.Store(next)
	l.changed(next)
	l.state.Envelopes = next.Envelopes()
	return true, l.save(ctx)
}

func (l *ledger) edit(ctx context.Context, change func(*state)) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	change(&l.state)
	return l.save(ctx)
}

// retry stores what an earlier attempt could not.
func (l *ledger) retry(ctx context.Context) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if !l.unsaved {
		return nil
	}
	return l.save(ctx)
}

// save needs the lock held.
func (l *ledger) save(ctx context.Context) (err error) {
	if l.store != nil {
		err = store.SaveJSON(context.WithoutCancel(ctx), l.store, Meta, l.state)
	}
	l.unsaved = err != nil
	return err
}
