// Package records keeps signed records on a skip graph: it stores them, places
// their replicas, expires them, and turns the graph's pages into answers.
//
// Like the graph, it runs on a [env.Env], so the simulator covers it too.
package records

import (
	"context"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipgraph/skipgraph/internal/env"
	"github.com/skipgraph/skipgraph/internal/graph"
	"github.com/skipgraph/skipgraph/internal/member"
	"github.com/skipgraph/skipgraph/internal/ring"
	"github.com/skipgraph/skipgraph/internal/scan"
	"github.com/skipgraph/skipgraph/internal/store"
	"github.com/skipgraph/skipgraph/internal/timing"
	"github.com/skipgraph/skipgraph/internal/wire"
	"github.com/skipgraph/skipgraph/protocol"
)

// Placement chooses the hosts of records. Both of its lookups give up to n
// hosts for a name, best first, this peer included if it ranks, and pass over
// the peers for which skip is true.
type Placement interface {
	Hosts(ctx context.Context, names []string, n int, skip func(ring.Peer) bool) ([][]ring.Peer, error)
	// Known answers from what is cached, without blocking, or returns nil.
	Known(name string, n int, skip func(ring.Peer) bool) []ring.Peer
	// Version changes whenever the answers may have.
	Version() uint64
}

// Config describes a peer. See [graph.Config] for the fields that both have.
type Config struct {
	Self                 ring.Peer
	Network              string
	Alphabet, Successors int
	Client               bool
	Store                *store.Store

	// Sign, Verify and Validate may be called concurrently.
	Sign   func(*protocol.Record) error
	Verify func(protocol.Record) error
	// Validate is the application's rule for what may be stored and read.
	Validate func(protocol.Record) error

	// Placement is nil when each peer hosts what it publishes.
	Placement Placement
	Replicas  int
	// TombstoneLife is for how much running time a deletion is remembered.
	// Zero means 30 days.
	TombstoneLife time.Duration

	// MaxPerPublisher and MaxBytes bound what is stored. Zero means no bound.
	MaxPerPublisher int
	MaxBytes        int64

	Allow  func(ring.Peer) bool
	Caught func(p ring.Peer, reason string)
	Log    *slog.Logger
}

// Index is one peer's share of the records. It is safe for concurrent use.
type Index struct {
	cfg   Config
	env   env.Env
	graph *graph.Graph
	clock clock

	lastSeq       atomic.Uint64
	memberChanges atomic.Uint64
	local         *member.Local
	detector      *member.Detector
	reader        scan.Reader
	held          *heldShares

	// writing is held from a look at the store until the graph has been told of
	// the write that follows from it. It is taken before mu and the graph's lock.
	writing sync.Mutex
	mu      sync.Mutex
	shelf
	replication

	subscribers subscribers
	watchers    watchers
}

// Open loads the stored records. Nothing is sent or linked until Start.
func Open(ctx context.Context, cfg Config, env env.Env) (*Index, error) {
	local := member.NewLocal(member.Config{Self: cfg.Self, Env: env, Client: cfg.Client, Allow: cfg.Allow, ReportMisbehaviour: cfg.Caught, Log: cfg.Log})
	cfg.Allow, cfg.Caught, cfg.Log = local.Allow, local.ReportMisbehaviour, local.Log
	ix := &Index{local: local, cfg: cfg, env: env, shelf: newShelf()}
	ix.initReplication(env, cfg.Client)
	if err := ix.clock.load(ctx, cfg, env.Now()); err != nil {
		return nil, err
	}

	var nodes []ring.Key
	for entry, err := range cfg.Store.All(ctx) {
		if err != nil {
			return nil, fmt.Errorf("loading the stored records: %w", err)
		}
		key := keyOf(entry.Record)
		if !ix.hybrid() && (key.Publisher != cfg.Self || !entry.Hosted || entry.Deleted) {
			return nil, fmt.Errorf("the stored records of network %q are from hybrid placement, or from another identity; "+
				"start as before (with --hybrid, if it had that), or use a new data folder", cfg.Network)
		}
		ix.shelve(key, entry, freshRest)
		if key.Publisher == cfg.Self {
			ix.outrank(entry.Seq)
		}
		if entry.Hosted {
			nodes = append(nodes, ix.nodeOf(key))
		}
	}
	ix.graph = graph.New(graph.Config{Network: cfg.Network, Alphabet: cfg.Alphabet, Successors: cfg.Successors}, local, ix.changed)
	if !cfg.Client {
		ix.graph.Restore(nodes)
	}
	ix.detector, ix.reader = member.NewDetector(local, ix.graph), scan.Reader{Local: local, Graph: ix.graph}
	ix.held, local.Handler = &heldShares{local: local, graph: ix.graph}, ix.answer
	local.OnTick(ix.held.tick)
	local.OnTick(func(now int) {
		if cfg.Client && now%timing.AuditTicks == 0 {
			env.Go(ix.meetMembers)
		}
	})
	local.Members.Subscribe(func(e member.Event) {
		if e.Died() || e.Revived() {
			ix.memberChanges.Add(1)
		}
	})
	return ix, nil
}

// Start runs the peer, which first tries the members that it remembers.
func (ix *Index) Start(remembered []ring.Peer) {
	ix.detector.Start()
	ix.env.Go(func(ctx context.Context) {
		if ix.detector.ProbeSavedPeers(ctx, remembered); !ix.cfg.Client {
			ix.graph.Run(ctx)
		}
	})
	ix.env.Go(ix.tend)
	if ix.hybrid() {
		ix.env.Go(ix.keep)
	}
}

// Graph returns the graph that the records hang on.
func (ix *Index) Graph() *graph.Graph { return ix.graph }

// Peers returns the member table.
func (ix *Index) Peers() *member.Table { return ix.local.Members }

// Reader reads the graph's nodes.
func (ix *Index) Reader() scan.Reader { return ix.reader }

func (ix *Index) isLinked(node ring.Key) bool {
	_, linked := ix.graph.Lookup(node)
	return linked
}

func (ix *Index) backlog() int { return ix.graph.Backlog() + ix.held.count() }

// meetMembers keeps a client, which has no links, from depending on one contact.
func (ix *Index) meetMembers(ctx context.Context) {
	const contacts = 8
	if known := len(ix.local.Members.Snapshot().Up); known > 0 && known < contacts {
		_, _ = ix.reader.Read(ctx, scan.Query{Window: ring.Span{From: ring.Start, To: ring.FirstName}, Want: contacts}) // whoever answers is met
	}
}

func (ix *Index) hybrid() bool { return ix.cfg.Placement != nil }

// keyOf returns a record's identity: a key with no host.
func keyOf(r protocol.Record) ring.Key {
	return ring.Key{Name: r.Name, Publisher: ring.PeerOf(string(r.Publisher))}
}

func idOf(p ring.Peer) peer.ID { return peer.ID(p.ID()) }

func (ix *Index) nodeOf(key ring.Key) ring.Key {
	key.Host = ix.cfg.Self
	return key
}

// Handle answers another peer's request, or returns nil to refuse it.
func (ix *Index) Handle(from ring.Peer, request wire.Message) wire.Message {
	// Clients watch too, and the graph answers nothing on a client.
	if notify, ok := request.(*wire.Notify); ok {
		return ix.watchers.notify(notify)
	}
	return ix.local.Receive(from, request)
}

func (ix *Index) answer(from ring.Peer, request wire.Message) wire.Message {
	switch request := request.(type) {
	case *wire.Probe:
		return ix.detector.AnswerProbe(from, request)
	case *wire.Scan:
		return scan.Host{Local: ix.local, Graph: ix.graph, Payload: ix.payload}.Answer(from, request)
	case *wire.Offer:
		return ix.answerOffer(from, request)
	case *wire.Survey:
		return ix.answerSurvey(from, request)
	case *wire.Subscribe:
		return ix.subscribers.subscribe(from, request)
	}
	return ix.graph.Handle(from, request)
}

// Join makes this peer one graph with members that have just been heard from.
func (ix *Index) Join(ctx context.Context, members []ring.Peer) error {
	if ix.hybrid() {
		ix.reckonAbsence(ctx, members)
	}
	if ix.cfg.Client {
		defer ix.env.Go(ix.meetMembers)
	}
	return ix.graph.Join(ctx, members)
}

// WaitReady waits until the peer and its stored records are linked.
func (ix *Index) WaitReady(ctx context.Context) error { return ix.graph.WaitReady(ctx) }

// Pause stops the peer, with its records kept, and tells the others.
func (ix *Index) Pause(ctx context.Context) {
	if !ix.local.Stopped() {
		ix.detector.Stop(ctx, false)
		ix.saveClock(context.WithoutCancel(ctx))
	}
}

// Leave hands this peer's replicas over, takes its nodes out of the graph, and
// stops it. The records that it published stay in its store.
func (ix *Index) Leave(ctx context.Context) error {
	if ix.hybrid() {
		if err := ix.handOver(ctx); err != nil {
			return fmt.Errorf("handing replicas over: %w", err)
		}
	}
	if err := ix.graph.Leave(ctx); err != nil {
		return err
	}
	ix.detector.Stop(ctx, true)
	return nil
}

// Stats is a snapshot of a peer.
type Stats struct {
	graph.Stats
	member.Snapshot
	// Hosted counts the records that have a node here, and Published those that
	// this peer signed. Neither counts tombstones.
	Hosted, Published int
	// Bytes is the size of all stored names and values.
	Bytes int64
	// Unsettled counts the records whose replicas are still being seen to.
	Unsettled int
}

// Stats returns a snapshot, in time that does not depend on the number of records.
func (ix *Index) Stats() Stats {
	stats := Stats{Stats: ix.graph.Stats(), Snapshot: ix.local.Members.Snapshot()}
	stats.Pending += ix.held.count()
	ix.mu.Lock()
	defer ix.mu.Unlock()
	stats.Hosted, stats.Published, stats.Bytes = ix.hosted, ix.perPublisher[ix.cfg.Self].records, ix.bytes
	stats.Unsettled = ix.unsettled
	return stats
}

// tend is the task that does what falls due by the clock.
func (ix *Index) tend(ctx context.Context) {
	for ix.env.Sleep(ctx, tick) == nil && !ix.local.Stopped() {
		if ix.clock.advance(ix.env.Now()) && ix.hybrid() {
			ix.saveClock(ctx)
		}
		ix.subscribers.expire()
		if err := ix.expire(ctx); err != nil && ctx.Err() == nil {
			ix.cfg.Log.Error("cannot remove expired records", "err", err)
		}
	}
}
