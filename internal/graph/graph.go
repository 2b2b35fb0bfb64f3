// Package graph is one peer's share of a skip graph (Aspnes and Shah).
//
// Level 0 is a ring of owned intervals: each node stores a right link, which
// only a compare-and-swap or a repair changes, and vouches that no node lies
// before it. Answers rest on those intervals alone. Every other link is read
// off the foreign nodes that the peer keeps between its own, and only routes.
//
// The package does no I/O. It gets the network, time, tasks and randomness
// from an [Env], never depends on map order, and holds no lock across a wave.
// One task, the linker, makes every change to the set of own nodes; another
// watches the other peers; queries run on their caller's task.
package graph

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/skipgraph/skipgraph/internal/env"
	"github.com/skipgraph/skipgraph/internal/ring"
	"github.com/skipgraph/skipgraph/internal/wire"
)

// ErrStopped is returned by waits that the peer's stopping has cut short.
var ErrStopped = errors.New("the peer has stopped")

// ErrWithheld is how Config.Payload declines to serve a record that it could read.
var ErrWithheld = errors.New("the record is withheld")

// Config describes a peer. Network, Alphabet and Successors must be the same
// on all members.
type Config struct {
	Self    ring.Peer
	Network string
	// Alphabet is 2, 4 or 16. A larger one keeps fewer links and takes more hops.
	Alphabet int
	// Successors is how many distinct peers a node links to at each level and on
	// each side, up to MaxSuccessors. One fewer than that may fail together.
	Successors int
	// Client makes a peer that only asks.
	Client bool

	// Payload returns what a Scan carries for an own node, or nil if its record
	// is gone. It is called with the graph locked, as is Changed.
	Payload func(node ring.Key, brief bool) ([]byte, error)
	// Changed is told of keys that have entered or left this peer's intervals.
	Changed func(ring.Span)
	// Other answers the requests, also this peer's own, that are not the graph's.
	Other func(from ring.Peer, request wire.Message) wire.Message
	// Allow excludes the peers for which it is false.
	Allow func(ring.Peer) bool
	// Caught is told of a peer that has broken the protocol.
	Caught func(p ring.Peer, reason string)
	Log    *slog.Logger
}

func (c Config) withDefaults() Config {
	if c.Payload == nil {
		c.Payload = func(ring.Key, bool) ([]byte, error) { return nil, nil }
	}
	if c.Changed == nil {
		c.Changed = func(ring.Span) {}
	}
	if c.Other == nil {
		c.Other = func(ring.Peer, wire.Message) wire.Message { return nil }
	}
	if c.Allow == nil {
		c.Allow = func(ring.Peer) bool { return true }
	}
	if c.Caught == nil {
		c.Caught = func(ring.Peer, string) {}
	}
	if c.Log == nil {
		c.Log = slog.New(slog.DiscardHandler)
	}
	return c
}

// Graph is one peer's nodes and links. It is safe for concurrent use.
type Graph struct {
	cfg    Config
	env    env.Env
	roster roster
	work   env.Signal // wakes the linker

	// lastTick is the wall time of the last sign that this peer was running.
	lastTick atomic.Int64
	stopped  atomic.Bool

	mu sync.RWMutex
	index
	agenda
	chores
	// version is the last version given to a node. It starts at random, so that
	// a swap aimed at an earlier run of this peer cannot match.
	version uint64
	// era counts returns. What the linker learned in one is void in the next.
	era uint64
	// returning counts the nodes in that state, and returnedAt is the tick at
	// which they may stop waiting for neighbours that are returning too.
	returning, returnedAt int
	repairs               uint64
	leaving               bool
}

// New returns a peer that hosts its anchor and the given nodes, all of them
// waiting to be linked. It does nothing until Start.
func New(cfg Config, env env.Env, restored []ring.Key) *Graph {
	g := &Graph{
		cfg:     cfg.withDefaults(),
		env:     env,
		work:    env.NewSignal(),
		index:   newIndex(newLevels(cfg.Network, cfg.Alphabet, cfg.Successors), cfg.Self),
		version: env.Uint64() >> 1,
	}
	if !cfg.Client {
		g.insert(ring.Anchor(cfg.Self))
		for _, key := range restored {
			g.insert(key)
		}
		g.beginReturn(restartPatience)
	}
	return g
}

// Start runs the peer. It rejoins through those of the remembered peers that
// answer, and founds a ring of its own if none does.
func (g *Graph) Start(remembered []ring.Peer) {
	g.lastTick.Store(g.env.Now().UnixNano())
	g.env.Go(g.watch)
	g.env.Go(func(ctx context.Context) {
		g.callRoll(ctx, remembered)
		if !g.cfg.Client {
			g.link(ctx)
		}
	})
}

// Handle answers another peer's request without blocking. It returns nil for
// a request that is malformed.
func (g *Graph) Handle(from ring.Peer, request wire.Message) wire.Message {
	if g.cfg.Client || g.stopped.Load() {
		return &wire.Gone{}
	}
	g.noticePause()
	g.roster.heardFrom(from)
	return g.answer(from, request)
}

func (g *Graph) answer(from ring.Peer, request wire.Message) wire.Message {
	switch request := request.(type) {
	case *wire.Find:
		return g.answerFind(from, request)
	case *wire.Swap:
		return g.answerSwap(from, request)
	case *wire.Walk:
		return g.answerWalk(from, request)
	case *wire.Scan:
		return g.answerScan(from, request)
	case *wire.Probe:
		return g.answerProbe(from, request)
	case *wire.Compare:
		return g.answerCompare(from, request)
	case *wire.Inspect:
		return g.answerInspect(request)
	}
	return g.cfg.Other(from, request)
}

// Stats is a snapshot of a peer.
type Stats struct {
	// Ready is set once the peer's anchor and restored nodes are linked.
	Ready bool
	// Nodes counts own nodes, with the anchor; Pending, those with work to do.
	Nodes, Pending int
	// Links counts foreign entries, and Chores the gaps that await a walk.
	Links, Chores int
	// Repairs counts level-0 links that were mended.
	Repairs uint64
	// Known are the peers not given up, of which Suspects have fallen silent.
	Known, Suspects, Lost []ring.Peer
	// AnchorLinks are the hosts of the anchor's links.
	AnchorLinks []ring.Peer
}

// Stats returns a snapshot, in time that does not depend on the number of nodes.
func (g *Graph) Stats() Stats {
	g.mu.RLock()
	defer g.mu.RUnlock()
	s := Stats{
		Nodes:   g.nodes.Len(),
		Pending: len(g.wishes),
		Links:   g.linkCount,
		Chores:  len(g.due),
		Repairs: g.repairs,
	}
	s.Known, s.Suspects, s.Lost = g.roster.census()
	s.Ready = g.ready()
	if anchor := g.get(ring.Anchor(g.self)); anchor != nil {
		s.AnchorLinks = anchor.linkedHosts()
	}
	return s
}

func (g *Graph) ready() bool {
	if g.cfg.Client {
		return !g.roster.pick(0, nil).IsZero()
	}
	return g.returning == 0 && g.wishes[ring.Anchor(g.self)] == nil && !g.stopped.Load()
}

// WaitReady waits until Stats would report Ready.
func (g *Graph) WaitReady(ctx context.Context) error {
	return g.await(ctx, g.ready)
}

// await polls a condition that changes too rarely to deserve a signal.
func (g *Graph) await(ctx context.Context, condition func() bool) error {
	for pause := time.Millisecond; ; pause = min(2*pause, 100*time.Millisecond) {
		g.mu.RLock()
		met := condition()
		g.mu.RUnlock()
		if met {
			return nil
		}
		if g.stopped.Load() {
			return ErrStopped
		}
		if err := g.env.Sleep(ctx, pause); err != nil {
			return err
		}
	}
}

// setState also takes a new version, so that no swap prepared earlier applies.
func (g *Graph) setState(n *node, state wire.State) {
	if n.state == wire.Rejoining {
		g.returning--
	}
	if state == wire.Rejoining {
		g.returning++
	}
	n.state = state
	g.setRight(n, n.right)
}

func (g *Graph) setRight(n *node, right ring.Key) {
	g.version++
	n.right, n.version = right, g.version
}

// relink points a live node elsewhere.
func (g *Graph) relink(n *node, right ring.Key) {
	from, to := n.right, right
	if ring.ArcOf(n.key, from).Contains(to) {
		from, to = to, from
	}
	g.setRight(n, right.Clone())
	g.changed(from, to)
}

// changed reports that the keys from one node up to another have a new owner.
func (g *Graph) changed(from, to ring.Key) {
	for _, span := range ring.SpansOf(from, to) {
		if !span.IsEmpty() {
			g.cfg.Changed(span)
		}
	}
}
