package overlay

import (
	"bytes"
	"context"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/skipgraph/skipgraph/internal/env"
	"github.com/skipgraph/skipgraph/internal/records"
	"github.com/skipgraph/skipgraph/internal/ring"
)

const (
	// reviewInterval is how often the roster is compared with the index.
	reviewInterval = time.Second
	// saveInterval is how often peers that stayed are checked for new addresses.
	saveInterval = time.Minute
	// maxRemembered bounds the peers that a restarted node will try.
	maxRemembered = 256
	// rosterMeta names the saved address book in the store.
	rosterMeta = "peers"
)

// roster passes on what the index knows of other peers: to the connection
// manager, to the placement, and to the store for the next start.
type roster struct {
	// alone and wake let a lone node notice its first visitor without delay.
	alone atomic.Bool
	wake  env.Signal
	// unsaved is set while the store refuses the address book.
	unsaved atomic.Bool

	mu sync.Mutex
	// recalled stand in for the known peers until a restarted node is ready.
	recalled            []ring.Peer
	protected, observed []ring.Peer
	saved               []ring.Peer
	savedBook           []byte
	savedAt             time.Time
	left                bool
}

func (r *roster) noteVisitor() {
	if r.alone.Load() {
		r.wake.Raise()
	}
}

// recall returns the peers that the last run knew, and restores their addresses.
func (n *Node) recall() ([]ring.Peer, error) {
	book, err := n.store.Meta(n.life, rosterMeta)
	if err != nil || len(book) == 0 {
		return nil, err
	}
	peers, err := n.transport.LoadAddressBook(book)
	if err != nil {
		// The records matter more, and other members will find this one again.
		n.log.Warn("ignoring the saved peers, which are damaged", "err", err)
	}
	return peers, nil
}

// start lets the node serve, and rejoin the peers that it remembers.
func (n *Node) start(remembered []ring.Peer) {
	r := &n.roster
	r.wake, r.recalled = n.transport.NewSignal(), remembered
	n.announce(records.Stats{}, nil)
	n.index.Start(remembered)
	n.transport.Serve(n.handle)
	n.transport.Go(func(context.Context) {
		for r.wake.Wait(n.life, reviewInterval) == nil {
			n.review(nil)
		}
	})
}

// review brings everyone up to date. Seeds are members that Join has just met.
func (n *Node) review(seeds []ring.Peer) {
	stats := n.index.Stats()
	n.announce(stats, seeds)
	stats.Up = slices.Concat(seeds, stats.Up)
	// A full disk stops no reads, and is worth one warning.
	err := n.remember(n.life, stats)
	if warned := n.roster.unsaved.Swap(err != nil); err != nil && !warned && n.life.Err() == nil {
		n.log.Warn("a restart may not find the network", "err", err)
	}
}

func (n *Node) announce(stats records.Stats, seeds []ring.Peer) {
	r := &n.roster
	r.mu.Lock()
	defer r.mu.Unlock()
	if stats.Ready {
		r.recalled = nil
	}
	if links := setOf(stats.AnchorLinks); !slices.Equal(links, r.protected) {
		r.protected = links
		n.transport.Protect(links)
	}
	known := setOf(seeds, stats.Up, r.recalled)
	r.alone.Store(len(known) == 0)
	if p := n.config.placement; p != nil && !slices.Equal(known, r.observed) {
		r.observed = known
		p.Observe(convert(known, idOf))
	}
}

// remember saves the peers worth trying after a restart, lost ones included.
func (n *Node) remember(ctx context.Context, stats records.Stats) error {
	r := &n.roster
	r.mu.Lock()
	defer r.mu.Unlock()
	var peers []ring.Peer
	for _, group := range [][]ring.Peer{stats.AnchorLinks, stats.Up, stats.Dead, r.recalled} {
		peers = setOf(peers, group[:min(len(group), maxRemembered/4)])
	}
	current := slices.Equal(peers, r.saved) && time.Since(r.savedAt) < saveInterval
	if r.left || len(peers) == 0 || current && n.life.Err() == nil {
		return nil
	}
	book := n.transport.AddressBook(peers)
	if !bytes.Equal(book, r.savedBook) {
		if err := n.store.SetMeta(ctx, rosterMeta, book); err != nil {
			return fmt.Errorf("saving the known peers: %w", err)
		}
	}
	r.saved, r.savedBook, r.savedAt = peers, book, time.Now()
	return nil
}

// forget keeps a peer that has left from rejoining when it is next opened.
func (n *Node) forget(ctx context.Context) error {
	r := &n.roster
	r.mu.Lock()
	defer r.mu.Unlock()
	r.left = true
	return n.store.SetMeta(ctx, rosterMeta, nil)
}

// setOf returns the groups' peers in order, each once.
func setOf(groups ...[]ring.Peer) []ring.Peer {
	peers := slices.Concat(groups...)
	slices.SortFunc(peers, ring.Peer.Compare)
	return slices.Compact(peers)
}
