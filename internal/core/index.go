// Package core puts one peer together: the member table, the graph, the stored records
// and a layout. It routes requests and calls to them, and has no state of its own.
// Package overlay runs it on libp2p, and package sim in virtual time.
package core

import (
	"context"
	"iter"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/changelog"
	"github.com/skipgraph/skipgraph/internal/core/graph"
	"github.com/skipgraph/skipgraph/internal/core/layout"
	"github.com/skipgraph/skipgraph/internal/core/member"
	"github.com/skipgraph/skipgraph/internal/core/mirror"
	"github.com/skipgraph/skipgraph/internal/core/query"
	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/scan"
	"github.com/skipgraph/skipgraph/internal/core/store"
	"github.com/skipgraph/skipgraph/internal/core/timing"
	"github.com/skipgraph/skipgraph/internal/core/watch"
	"github.com/skipgraph/skipgraph/internal/core/wire"
	"github.com/skipgraph/skipgraph/protocol"
)

// clientContacts is how many members a client likes to know.
const clientContacts = 8

// Config describes a peer.
type Config struct {
	Member member.Config
	Graph  graph.Config
	Layout layout.Config
	Store  *store.Store
	Rules  records.Rules
	Quota  records.Quota
	// Settings hold until Apply.
	Settings records.Settings
	// Mirrors are the prefixes of which the peer keeps a copy.
	Mirrors []string
}

// Index is one peer's share of the index. It is safe for concurrent use.
type Index struct {
	mirrored
	shape    graph.Config
	local    *member.Local
	detector *member.Detector
	graph    *graph.Graph
	base     *records.Base
	watchers *watch.Watchers
	log      *changelog.Log
	layout   layout.Layout
	locks    *records.NameLocks
}

// Open loads the stored records. Nothing is sent or linked until Start.
func Open(ctx context.Context, cfg Config) (ix *Index, err error) {
	local := member.NewLocal(cfg.Member)
	db := records.NewDB(cfg.Store, local.Env, cfg.Quota, cfg.Settings)
	log, tails := changelog.New(local, db)
	ix = &Index{shape: cfg.Graph, local: local, log: log, watchers: &watch.Watchers{Local: local, Tails: tails}, locks: &records.NameLocks{Env: local.Env}}
	ix.graph = graph.New(cfg.Graph, local)
	ix.detector = member.NewDetector(local, ix.graph)
	ix.base = &records.Base{Local: local, Graph: ix.graph, DB: db, Rules: cfg.Rules}
	local.Handler = ix.dispatch
	local.OnTick(func(now int) {
		if now%timing.AuditTicks == 0 && ix.needsContacts() {
			local.Env.Go(ix.meetMembers)
		}
	})
	// A client's only contact may be back just for long enough to hand over and leave.
	local.Members.Subscribe(func(e member.Event) {
		if local.Client && e.Revived() {
			local.Env.Go(ix.meetMembers)
		}
	})
	if ix.layout, err = layout.Open(ctx, ix.base, log, cfg.Graph, cfg.Layout); err != nil {
		return nil, err
	}
	ix.watchers.Track = ix.layout.Track
	if ix.mirror, err = mirror.Open(ctx, ix.base, ix.layout, ix.watchers, cfg.Mirrors); err != nil {
		return nil, err
	}
	return ix, nil
}

// Start runs the peer. It rejoins through those of the saved peers that answer, and
// founds a ring of its own if none does.
func (ix *Index) Start(saved []ring.Peer) {
	ix.detector.Start()
	ix.local.Env.Go(func(ctx context.Context) {
		ix.detector.ProbeSavedPeers(ctx, saved)
		ix.graph.Run(ctx)
	})
	ix.layout.Start(saved)
	ix.mirror.Start()
	if ix.base.DB.Store.Exclusive() {
		ix.local.Env.Go(ix.base.Reclaim)
	}
	if ix.base.Rules.Admit != nil {
		ix.local.Env.Go(ix.base.FollowPolicy)
	}
}

// Apply puts other settings in force. They must not change the placement.
func (ix *Index) Apply(s records.Settings) { ix.base.Apply(s) }

// Graph, Peers and Reader give the parts below the records.
func (ix *Index) Graph() *graph.Graph  { return ix.graph }
func (ix *Index) Peers() *member.Table { return ix.local.Members }
func (ix *Index) Reader() scan.Reader  { return scan.Reader{Local: ix.local, Graph: ix.graph} }

// Handle answers another peer's request, or returns nil to refuse it.
func (ix *Index) Handle(from ring.Peer, request wire.Message) wire.Message {
	if notify, ok := request.(*wire.Notify); ok {
		return ix.watchers.Tails.Notify(from, notify) // the one request that a client answers
	}
	return ix.local.Receive(from, request)
}

func (ix *Index) dispatch(from ring.Peer, request wire.Message) wire.Message {
	switch request := request.(type) {
	case *wire.Probe:
		return ix.detector.AnswerProbe(from, request)
	case *wire.Find, *wire.Swap, *wire.Walk, *wire.Compare, *wire.Inspect:
		return ix.graph.Handle(from, request)
	case *wire.Subscribe:
		return ix.log.Subscribe(from, request)
	}
	return ix.layout.Handle(from, request)
}

// Watch is [watch.Watchers.Watch].
func (ix *Index) Watch(ctx context.Context, q query.Query, budget *watch.Budget) iter.Seq2[watch.Event, error] {
	return ix.watchers.Watch(ctx, q, budget)
}

// Join makes this peer one graph with members that have just been heard from.
func (ix *Index) Join(ctx context.Context, members []ring.Peer) error {
	err := ix.layout.Join(ctx, members, func() error { return ix.graph.Join(ctx, members) })
	if err == nil && ix.needsContacts() {
		ix.meetMembers(ctx)
	}
	return err
}

func (ix *Index) needsContacts() bool {
	up := len(ix.Peers().Snapshot().Up)
	return ix.local.Client && up > 0 && up < clientContacts
}

// meetMembers keeps a client, which has no links, from depending on one contact.
func (ix *Index) meetMembers(ctx context.Context) {
	reader := ix.Reader()
	reader.Hasty = true
	_, _ = reader.Read(ctx, query.Query{Window: scan.Anchors, Limit: clientContacts}) // whoever answers is met
}

// SetHosting says whether other peers can reach this one.
func (ix *Index) SetHosting(hosting bool) { ix.layout.SetHosting(hosting) }

// WaitReady waits until the peer is linked, and has caught up.
func (ix *Index) WaitReady(ctx context.Context) error {
	return ix.local.Await(ctx, func() bool { return ix.graph.Ready() && !ix.layout.Progress().CatchingUp })
}

// Recover is that of [layout.Layout]. It returns once this peer's mirrors have put back what they have.
func (ix *Index) Recover(ctx context.Context, dry bool) ([]records.Hole, error) {
	holes, err := ix.layout.Recover(ctx, dry)
	if err == nil && !dry && ix.layout.Replicated() {
		err = ix.mirror.CatchUp(ctx)
	}
	return holes, err
}

// Stranded is that of [layout.Layout].
func (ix *Index) Stranded(ctx context.Context, without []ring.Peer) ([]ring.Span, error) {
	return ix.layout.Stranded(ctx, without)
}

// ClearAside is that of [layout.Layout].
func (ix *Index) ClearAside(ctx context.Context, deliver bool) (int, error) {
	return ix.layout.ClearAside(ctx, deliver)
}

// StepDown readies the peer for a Pause, within timing.StepDown.
func (ix *Index) StepDown(ctx context.Context) {
	if !ix.local.Stopped() {
		ix.layout.StepDown(ctx)
	}
}

// Pause stops the peer, with its records kept, and tells the others. They do not wait for the
// return of one that has no disk.
func (ix *Index) Pause(ctx context.Context) {
	if !ix.local.Stopped() {
		ix.detector.Stop(ctx, !ix.base.DB.Store.Durable())
		ix.layout.Stop(context.WithoutCancel(ctx))
	}
}

// Leave hands this peer's replicas over, takes its nodes out of the graph, and
// stops it. The records that it published stay in its store.
func (ix *Index) Leave(ctx context.Context, force bool) (err error) {
	// Hosts with the same policy would never take what this one rejects.
	if ix.base.Selective() {
		err = ix.layout.Evict(ctx, func(r protocol.Record) bool { return ix.base.Objection(r) != nil })
	}
	if err == nil {
		err = ix.layout.HandOver(ctx, force)
	}
	if err == nil {
		err = ix.graph.Leave(ctx)
	}
	if err == nil {
		ix.detector.Stop(ctx, true)
		ix.layout.Stop(context.WithoutCancel(ctx))
	}
	return err
}

// Stats is a snapshot of a peer. See [records.DB.Totals] and [records.Progress] for the counts.
type Stats struct {
	graph.Stats
	member.Snapshot
	records.Progress
	Hosted, Published int
	Bytes             int64
	ClockOffset       time.Duration
}

// Stats takes time that does not depend on the number of records.
func (ix *Index) Stats() Stats {
	s := Stats{Stats: ix.graph.Stats(), Snapshot: ix.Peers().Snapshot(), Progress: ix.layout.Progress()}
	s.Hosted, s.Published, s.Bytes = ix.base.DB.Totals(ix.local.Self)
	s.ClockOffset, _ = ix.Peers().ClockOffset()
	return s
}
