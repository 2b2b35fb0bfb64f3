// Package bucket is the layout in which a node of the graph stands for a range of records
// on disk. docs/buckets.md has the rules and their reasons.
//
// A bucket runs from one boundary to the next, and hashing the boundary picks its hosts.
// Each replica is a node at the boundary, so the graph is the directory. Nobody agrees on
// anything: an operation is done when its ballot is carried, which quorum.go decides.
//
// As a caller a peer has the directory, the reader, the courier and the writer. As a host
// it has the replicaTable, which the host answers from and the upkeep keeps right.
package bucket

import (
	"context"
	"slices"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/scan"
	"github.com/skipgraph/skipgraph/internal/core/store"
	"github.com/skipgraph/skipgraph/internal/core/timing"
	"github.com/skipgraph/skipgraph/internal/core/wire"
	"github.com/skipgraph/skipgraph/protocol"
)

// maxBytes is the size of names and values past which a bucket splits.
const maxBytes = 1 << 20

// Config describes the layout.
type Config struct {
	Placement            Placement
	Replicas, Successors int
	// Size is the number of records and tombstones past which a bucket splits.
	Size int
	// TombstoneLife is for how much running time a deletion is remembered. Zero means 30 days.
	TombstoneLife time.Duration
}

// Layout implements layout.Layout, which documents its methods.
type Layout struct {
	base   *records.Base
	keeper *keeper
	reader reader
	writer writer
	host   host
	patrol *patrol
	mover  *mover
	saved  *savedState
}

// Open reads the list of replicas and the totals. It reads the records only if they
// were stored outside buckets.
func Open(ctx context.Context, base *records.Base, cfg Config) (*Layout, error) {
	local, db := base.Local, base.DB.Store
	clock, err := records.LoadClock(ctx, db, cfg.TombstoneLife, local.Env.Now())
	if err != nil {
		return nil, err
	}
	saved, err := load(ctx, base)
	if err != nil {
		return nil, err
	}
	boundaries, err := db.Notes(ctx, store.Buckets)
	if err != nil {
		return nil, err
	}

	placer := newPlacer(local, cfg.Placement, cfg.Replicas)
	keeper := &keeper{base: base, clock: clock, placer: placer}
	calls := newCaller(local, placer)
	dir := newDirectory(base, calls, cfg.Successors)
	post := courier{caller: calls, dir: dir}
	table := newReplicaTable(base, cfg.Size, &strayQueue{local: local})
	audit := newAuditor(keeper, post, saved.get().AuditFrom)
	held := holdings{keeper: keeper, table: table, audit: audit, deaths: &losses{caller: calls}}
	keeper.discard = held.discard
	table.queue.step = upkeep{caller: calls, dir: dir, post: post, held: held}.step

	l := &Layout{base: base, keeper: keeper, saved: saved, host: host{held}}
	l.reader = reader{base: base, caller: calls, dir: dir, post: post, size: cfg.Size}
	l.writer = writer{held: held, post: post, size: cfg.Size}
	l.patrol = newPatrol(calls, held)
	l.mover = &mover{held: held, post: post}
	if !local.Client {
		table.restore(boundaries)
		if saved.get().Converting {
			l.mover.convert()
		}
	}
	return l, nil
}

func (l *Layout) Start() {
	env := l.base.Local.Env
	env.Go(func(ctx context.Context) { l.keeper.run(ctx, l.saveProgress) })
	env.Go(l.patrol.run)
	env.Go(l.mover.run)
	env.Go(l.host.held.audit.run)
}

func (l *Layout) saveProgress(ctx context.Context) error {
	converting := l.mover.unconverted() > 0
	if l.base.Local.Members.Now()%timing.SaveTicks != 0 && converting == l.saved.get().Converting {
		return nil
	}
	return l.saved.set(ctx, progress{Converting: converting, AuditFrom: l.host.held.audit.confirmedBelow()})
}

func (l *Layout) Stop(ctx context.Context) {
	l.keeper.saveClock(ctx)
	// If this fails, the next start audits more.
	_ = l.saved.set(ctx, progress{Converting: l.mover.unconverted() > 0, AuditFrom: l.host.held.audit.confirmedBelow()})
}

func (l *Layout) BeforeJoin(ctx context.Context, members []ring.Peer) { l.keeper.check(ctx, members) }
func (l *Layout) SetHosting(hosting bool)                             { l.keeper.placer.setReachable(hosting) }

func (l *Layout) Put(ctx context.Context, own []protocol.Record) error {
	return l.writer.publish(ctx, own)
}

func (l *Layout) Relay(ctx context.Context, r protocol.Record) error {
	return l.writer.deliver(ctx, itemsOf([]protocol.Record{r}))
}

func (l *Layout) ReadPage(ctx context.Context, q records.PageQuery) (*records.Page, error) {
	return l.reader.page(ctx, q)
}

func (l *Layout) ReadNames(ctx context.Context, q records.PageQuery, names []string) ([]*records.Page, error) {
	windows := make([]ring.Span, len(names))
	for i, name := range names {
		windows[i] = ring.SpanOfName(name)
	}
	return l.reader.readEach(ctx, q, windows)
}

func (l *Layout) Evict(ctx context.Context, pick func(protocol.Record) bool) error {
	return l.keeper.evictAll(ctx, pick, l.host.held.committed)
}

func (l *Layout) Handle(from ring.Peer, request wire.Message) wire.Message {
	switch request := request.(type) {
	case *wire.Fetch:
		return l.host.answerFetch(from, request)
	case *wire.Deliver:
		return l.host.answerDeliver(from, request)
	case *wire.Scan:
		noPayload := func(ring.Key, *wire.Scan) ([]byte, bool) { return nil, true }
		return scan.Host{Local: l.base.Local, Graph: l.base.Graph, Payload: noPayload}.Answer(from, request)
	case *wire.Survey:
		reply := l.keeper.holdings()
		reply.Hosted, _, _ = l.base.DB.Totals(ring.Peer{})
		reply.Unconverted = l.mover.unconverted()
		return reply
	}
	return nil
}

// HandOver waits until every record has found other hosts, if there are any.
func (l *Layout) HandOver(ctx context.Context) error {
	err := l.keeper.placer.handOver(ctx, func() bool {
		replicas, _ := l.host.held.table.counts()
		return replicas == 0 && l.host.held.table.strays.empty()
	})
	if err != nil {
		return err
	}
	// The store may next be used in another network, which has none of this peer's records.
	return l.saved.set(ctx, progress{Converting: l.mover.unconverted() > 0})
}

func (l *Layout) Loads(ctx context.Context, peers []ring.Peer) []int {
	loads := slices.Repeat([]int{-1}, len(peers))
	for i, reply := range l.base.Local.Wave(ctx, wire.ToEach(peers, &wire.Survey{})) {
		if holdings, ok := reply.(*wire.Holdings); ok {
			loads[i] = holdings.Hosted
		}
	}
	return loads
}

func (*Layout) Replicated() bool { return true }

func (l *Layout) Progress() records.Progress {
	held := l.host.held
	replicas, unsettled := held.table.counts()
	return records.Progress{
		Buckets: replicas, Unconverted: l.mover.unconverted(),
		Unsettled: unsettled + held.table.strays.backlog() + held.audit.backlog() + l.patrol.backlog(),
	}
}
