package overlay

import (
	"bytes"
	"context"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/skipgraph/skipgraph/internal/core"
	"github.com/skipgraph/skipgraph/internal/core/env"
	"github.com/skipgraph/skipgraph/internal/core/member"
	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/store"
	"github.com/skipgraph/skipgraph/internal/node/streams"
)

const (
	// updatePause gathers a burst of events into one update, and so one write.
	updatePause = time.Second / 4
	// saveInterval is how often peers that stayed are checked for new addresses.
	saveInterval = time.Minute
	// maxSaved bounds the peers that a restarted node will try.
	maxSaved = 256
	// peersMeta names the saved address book in the store.
	peersMeta = "peers"
)

// peerTracker subscribes to the member table and to the anchor's links, and passes their
// changes on: to the connection manager, to the placement, and to the store for the
// next start.
type peerTracker struct {
	index     *core.Index
	transport *streams.Transport
	store     *store.Store
	roster    *roster
	log       *slog.Logger
	changed   env.Signal
	givenUp   givenUp

	mu        sync.Mutex
	protected []ring.Peer
	saved     []ring.Peer
	savedBook []byte
	savedAt   time.Time
	// unsaved is set while the store refuses the address book, and left after Leave.
	unsaved, left bool
}

// newPeerTracker loads the peers that the last run knew, and restores their addresses.
func newPeerTracker(ctx context.Context, index *core.Index, t *streams.Transport, s *store.Store, r *roster, log *slog.Logger) (*peerTracker, error) {
	k := &peerTracker{index: index, transport: t, store: s, roster: r, log: log, changed: t.NewSignal()}
	r.table = index.Peers()
	index.Peers().Subscribe(func(e member.Event) {
		k.givenUp.hear(e)
		k.changed.Raise()
	})
	index.Graph().OnAnchorChange(k.changed.Raise)
	book, err := s.Meta(ctx, peersMeta)
	if err != nil || len(book) == 0 {
		return k, err
	}
	restored, err := t.Contacts().LoadAddressBook(book)
	if err != nil {
		// The records matter more, and other members will find this one again.
		log.Warn("ignoring the saved peers, which are damaged", "err", err)
	}
	r.setRestored(restored)
	k.saved, k.savedBook = setOf(restored), book
	if err := k.givenUp.load(ctx, s, k.saved); err != nil {
		log.Warn("members that a recovery gave up on will be listed as lost again", "err", err)
	}
	return k, nil
}

// start follows changes until ctx ends, and returns the peers of the last run.
func (k *peerTracker) start(ctx context.Context) []ring.Peer {
	restored := k.roster.restoredPeers()
	k.roster.announce()
	k.transport.Go(func(context.Context) {
		if k.index.Graph().WaitReady(ctx) == nil {
			k.changed.Raise()
		}
	})
	k.transport.Go(func(context.Context) {
		for k.changed.Wait(ctx, saveInterval) == nil {
			k.update(ctx)
			_ = k.transport.Sleep(ctx, updatePause) // the wait ends with ctx too
		}
	})
	return restored
}

func (k *peerTracker) update(ctx context.Context) {
	k.mu.Lock()
	defer k.mu.Unlock()
	stats := k.index.Stats()
	k.announce(stats)
	// A full disk stops no reads, and is worth one warning.
	err := k.save(ctx, stats)
	if err != nil && !k.unsaved && ctx.Err() == nil {
		k.log.Warn("a restart may not find the network", "err", err)
	}
	k.unsaved = err != nil
}

// stop saves the latest addresses.
func (k *peerTracker) stop(ctx context.Context) error {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.savedAt = time.Time{}
	return k.save(ctx, k.index.Stats())
}

func (k *peerTracker) announce(stats core.Stats) {
	if stats.Ready {
		k.roster.setRestored(nil)
	}
	if links := setOf(stats.AnchorLinks); !slices.Equal(links, k.protected) {
		k.protected = links
		k.transport.Protect(links)
	}
	k.roster.announce()
}

// save stores the peers worth trying after a restart, dead ones included. It
// looks for new addresses of the same peers only once in saveInterval.
func (k *peerTracker) save(ctx context.Context, stats core.Stats) error {
	if err := k.givenUp.save(ctx, k.store); err != nil {
		return fmt.Errorf("saving the members that were given up: %w", err)
	}
	var peers []ring.Peer
	for _, group := range [][]ring.Peer{stats.AnchorLinks, stats.Up, stats.Dead, k.roster.restoredPeers()} {
		peers = setOf(peers, group[:min(len(group), maxSaved/4)])
	}
	if len(peers) == 0 {
		// A restart waits for the saved peers, so only their own word or the operator's may empty the list.
		peers = slices.DeleteFunc(slices.Clone(k.saved), k.hasLeft)
	}
	if current := slices.Equal(peers, k.saved) && time.Since(k.savedAt) < saveInterval; k.left || current {
		return nil
	}
	var book []byte
	if len(peers) > 0 {
		book = k.transport.Contacts().AddressBook(peers)
	}
	if !bytes.Equal(book, k.savedBook) {
		if err := k.store.SetMeta(ctx, peersMeta, book); err != nil {
			return fmt.Errorf("saving the known peers: %w", err)
		}
	}
	k.saved, k.savedBook, k.savedAt = peers, book, time.Now()
	return nil
}

// giveUp follows a recovery. An absent host may have yet to be declared dead, or may be running on a new store.
func (k *peerTracker) giveUp(recovered []records.Hole) {
	table := k.index.Peers()
	peers := table.Snapshot().Dead
	for _, hole := range recovered {
		peers = append(peers, hole.Absent...)
	}
	k.givenUp.add(slices.DeleteFunc(peers, func(p ring.Peer) bool { return table.Status(p).State == member.Alive }))
}

// hasLeft reports a member that has left for good, or has been given up.
func (k *peerTracker) hasLeft(p ring.Peer) bool {
	return k.index.Peers().Status(p).State == member.Left
}

// forget keeps a peer that has left from rejoining when it is next opened.
func (k *peerTracker) forget(ctx context.Context) error {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.left = true
	return k.store.SetMeta(ctx, peersMeta, nil)
}

// setOf returns the groups' peers in order, each once.
func setOf(groups ...[]ring.Peer) []ring.Peer {
	peers := slices.Concat(groups...)
	slices.SortFunc(peers, ring.Peer.Compare)
	return slices.Compact(peers)
}
