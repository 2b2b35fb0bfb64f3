// Package hashed is the paper's hybrid layout: a name's hash picks its hosts, and each
// replica of each record is a node of the graph.
//
// The writer brings this peer's writes to their hosts, the host answers other peers'
// offers, and the replicator keeps each stored record on all of its hosts as members
// come and go. They share the placer, which knows who hosts what, and the replicaStore.
package hashed

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/skipgraph/skipgraph/internal/check"
	"github.com/skipgraph/skipgraph/internal/records"
	"github.com/skipgraph/skipgraph/internal/ring"
	"github.com/skipgraph/skipgraph/internal/scan"
	"github.com/skipgraph/skipgraph/internal/store"
	"github.com/skipgraph/skipgraph/internal/timing"
	"github.com/skipgraph/skipgraph/internal/wire"
)

// Config describes the layout.
type Config struct {
	Placement            Placement
	Replicas, Successors int
	// TombstoneLife is for how much running time a deletion is remembered. Zero means 30 days.
	TombstoneLife time.Duration
}

// Layout implements layout.Layout, which documents its methods.
type Layout struct {
	base *records.Base
	// spare is how many peers may be silent with every record still seen.
	spare  int
	placer *placer
	store  *replicaStore
	grace  *tombstoneGrace
}

// Open loads the stored records.
func Open(ctx context.Context, base *records.Base, cfg Config) (*Layout, error) {
	clock, err := records.LoadClock(ctx, base.DB.Store, cfg.TombstoneLife, base.Local.Env.Now())
	if err != nil {
		return nil, err
	}
	l := &Layout{base: base, spare: min(cfg.Replicas, cfg.Successors) - 1, placer: newPlacer(base.Local, cfg), store: newReplicaStore(base, clock)}
	l.grace = &tombstoneGrace{store: l.store, placer: l.placer}
	return l, base.Load(ctx, func(key ring.Key, entry store.Entry) error {
		l.store.index.track([]records.Change{{Key: key, New: &entry}}, false)
		return nil
	})
}

func (l *Layout) Start() {
	l.base.Local.Env.Go(l.grace.run)
	l.base.Local.Env.Go((&replicator{local: l.base.Local, placer: l.placer, store: l.store, grace: l.grace}).run)
}

func (l *Layout) Stop(ctx context.Context)                            { l.grace.saveClock(ctx) }
func (l *Layout) BeforeJoin(ctx context.Context, members []ring.Peer) { l.grace.check(ctx, members) }
func (l *Layout) SetHosting(hosting bool)                             { l.placer.set(&l.placer.reachable, hosting) }
func (l *Layout) Backlog() (held, unsettled int) {
	return l.store.held.count(), l.store.index.backlog()
}

func (l *Layout) Put(ctx context.Context, writes []records.Write) error {
	own, err := l.base.Prepare(writes)
	if err != nil {
		return err
	}
	return writer{l.base, l.placer, l.store}.publish(ctx, own)
}

func (l *Layout) ReadPage(ctx context.Context, q records.PageQuery) (*records.Page, error) {
	var replicas []ring.Peer
	if q.Name != "" {
		replicas = l.placer.known(q.Name, 0)
	}
	nodes, err := l.base.Scan(ctx, q, l.spare, replicas)
	return l.base.Merge(nodes, q), err
}

func (l *Layout) Subscribe(ctx context.Context, hosts []ring.Peer, request *wire.Subscribe) []wire.Message {
	return l.base.Local.Hedged(ctx, wire.ToEach(hosts, request))
}

func (l *Layout) Handle(from ring.Peer, request wire.Message) wire.Message {
	h := host{l.base, l.placer, l.store, l.grace}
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
	local := l.base.Local
	l.placer.set(&l.placer.leaving, true)
	for {
		empty := l.store.backlog() == 0 && l.base.Graph.Stats().Nodes <= 1
		if empty || !slices.ContainsFunc(local.Members.Snapshot().Up, func(p ring.Peer) bool { return !l.placer.skip(p) }) {
			return nil
		}
		if err := local.Env.Sleep(ctx, timing.Tick/4); err != nil {
			l.placer.set(&l.placer.leaving, false) // the peer stays, so it must go on doing its share
			return fmt.Errorf("handing replicas over: %w", err)
		}
	}
}

// Check expects of each record as many replicas as there are members that host, up to the setting.
func (l *Layout) Check(ctx context.Context, network check.Network, members []ring.Peer, nodes []wire.NodeLinks) check.Report {
	for _, reply := range l.base.Local.Wave(ctx, wire.ToEach(members, &wire.Survey{})) {
		if holdings, ok := reply.(*wire.Holdings); ok && holdings.Epoch != 0 {
			network.Replicas = min(network.Replicas+1, l.placer.replicas)
		}
	}
	return check.Graph(network, nodes)
}
