// Package hashed is the paper's hybrid layout: a name's hash picks its hosts, and each
// replica of each record is a node of the graph.
//
// The writer brings this peer's writes to their hosts, the host answers other peers'
// offers, and the replicator keeps each stored record on all of its hosts as members
// come and go. They share the placer, which knows who hosts what, and the replicaStore.
package hashed

import (
	"context"
	"errors"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/check"
	"github.com/skipgraph/skipgraph/internal/core/layout/placed"
	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/scan"
	"github.com/skipgraph/skipgraph/internal/core/store"
	"github.com/skipgraph/skipgraph/internal/core/wire"
	"github.com/skipgraph/skipgraph/protocol"
)

// Config describes the layout.
type Config struct {
	Placement            placed.Placement
	Replicas, Successors int
	// TombstoneLife is for how much running time a deletion is remembered. Zero means 30 days.
	TombstoneLife time.Duration
}

// Layout implements layout.Layout, which documents its methods.
type Layout struct {
	base *records.Base
	// spare is how many peers may be silent with every record still seen.
	spare  int
	placer *placed.Placer
	store  *replicaStore
	keeper *placed.Keeper
}

// Open loads the stored records.
func Open(ctx context.Context, base *records.Base, cfg Config) (*Layout, error) {
	clock, err := records.LoadClock(ctx, base.DB.Store, cfg.TombstoneLife, base.Local.Env.Now())
	if err != nil {
		return nil, err
	}
	l := &Layout{base: base, spare: min(cfg.Replicas, cfg.Successors) - 1, placer: placed.NewPlacer(base.Local, cfg.Placement, cfg.Replicas), store: newReplicaStore(base)}
	l.keeper = &placed.Keeper{Base: base, Clock: clock, Placer: l.placer, Discard: l.store.discard}
	return l, base.Load(ctx, func(key ring.Key, entry store.Entry) error {
		l.store.index.track([]records.Change{{Key: key, New: &entry}}, false)
		return nil
	})
}

func (l *Layout) Start() {
	l.base.Local.Env.Go(func(ctx context.Context) { l.keeper.Run(ctx, l.expire) })
	l.base.Local.Env.Go((&replicator{local: l.base.Local, placer: l.placer, store: l.store, keeper: l.keeper}).run)
}

func (l *Layout) expire(ctx context.Context) error {
	db, committed := l.base.DB, l.store.committed
	return errors.Join(db.Expire(ctx, l.base.Local.Env.Now(), l.keeper.Remains, committed), db.Collect(ctx, l.keeper.Collectable(), committed))
}

func (l *Layout) Stop(ctx context.Context)                            { l.keeper.SaveClock(ctx) }
func (l *Layout) BeforeJoin(ctx context.Context, members []ring.Peer) { l.keeper.Check(ctx, members) }
func (l *Layout) SetHosting(hosting bool)                             { l.placer.SetReachable(hosting) }

func (*Layout) Replicated() bool { return true }

func (l *Layout) Progress() records.Progress {
	return records.Progress{Held: l.store.held.count(), Unsettled: l.store.index.backlog()}
}

func (l *Layout) Loads(ctx context.Context, peers []ring.Peer) []int {
	return l.base.LiveNodes(ctx, peers)
}

func (l *Layout) Put(ctx context.Context, own []protocol.Record) error {
	return writer{l.base, l.placer, l.store, l.keeper}.publish(ctx, own)
}

func (l *Layout) Relay(ctx context.Context, r protocol.Record) error {
	return writer{l.base, l.placer, l.store, l.keeper}.replicate(ctx, []protocol.Record{r})
}

func (l *Layout) ReadPage(ctx context.Context, q records.PageQuery) (*records.Page, error) {
	var replicas []ring.Peer
	if q.Name != "" {
		replicas = l.placer.Known(q.Name, 0)
	}
	nodes, err := l.base.Scan(ctx, q, l.spare, replicas)
	return l.base.Merge(nodes, q), err
}

func (l *Layout) ReadNames(ctx context.Context, q records.PageQuery, names []string) (pages []*records.Page, err error) {
	all, err := l.base.ScanNames(ctx, q, names, l.spare, func(name string) []ring.Peer { return l.placer.Known(name, 0) })
	for _, nodes := range all {
		pages = append(pages, l.base.Merge(nodes, q))
	}
	return pages, err
}

func (l *Layout) Evict(ctx context.Context, pick func(protocol.Record) bool) error {
	return l.keeper.EvictAll(ctx, pick, l.store.committed)
}

func (l *Layout) Subscribe(ctx context.Context, hosts []ring.Peer, request *wire.Subscribe) []wire.Message {
	return l.base.Local.Hedged(ctx, wire.ToEach(hosts, request))
}

func (l *Layout) Handle(from ring.Peer, request wire.Message) wire.Message {
	h := host{l.base, l.placer, l.store, l.keeper}
	switch request := request.(type) {
	case *wire.Scan:
		return scan.Host{Local: l.base.Local, Graph: l.base.Graph, Payload: h.payload}.Answer(from, request)
	case *wire.Offer:
		return h.answerOffer(from, request)
	case *wire.Survey:
		return h.answerSurvey(request.Heads)
	case *wire.Release:
		l.store.held.releaseFor(from)
		return h.answerSurvey([]wire.Head{request.Last})
	}
	return nil
}

// HandOver waits until every replica has found other hosts, if there are any.
func (l *Layout) HandOver(ctx context.Context) error {
	return l.placer.HandOver(ctx, func() bool { return l.store.backlog() == 0 && l.base.Graph.Stats().Nodes <= 1 })
}

func (l *Layout) Check(ctx context.Context, network check.Network, members []ring.Peer, nodes []wire.NodeLinks) check.Report {
	network.Replicas = l.placer.Expected(ctx, members)
	return check.Graph(network, nodes)
}
