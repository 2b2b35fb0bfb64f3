// Package bucket is the layout in which a node of the graph stands for a range of records on
// disk. docs/buckets.md has the rules and their reasons.
//
// A bucket's voters are written down in its descriptor, and only a quorum of them can change
// that. Package descriptor has those rules, and package agree the agreement. Package client
// reads and writes buckets, and package host keeps replicas. This package puts them together,
// and looks after the peer's own records.
package bucket

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/changelog"
	"github.com/skipgraph/skipgraph/internal/core/check"
	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/client"
	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/descriptor"
	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/follow"
	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/host"
	"github.com/skipgraph/skipgraph/internal/core/mirror"
	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/store"
	"github.com/skipgraph/skipgraph/internal/core/timing"
	"github.com/skipgraph/skipgraph/internal/core/watch"
	"github.com/skipgraph/skipgraph/internal/core/wire"
	"github.com/skipgraph/skipgraph/protocol"
)

// Config describes the layout.
type Config struct {
	host.Config
	Successors int
	// TombstoneLife is for how much running time a deletion is remembered. Zero means 30 days.
	TombstoneLife time.Duration
}

// Layout implements layout.Layout, which documents its methods.
type Layout struct {
	base      *records.Base
	clock     *records.Clock
	aside     *records.Aside
	client    *client.Client
	host      *host.Host
	publisher *publisher
	shared    *sharedWriter
}

// Open reads the list of replicas and the totals. It reads the records only to migrate them.
func Open(ctx context.Context, base *records.Base, log *changelog.Log, cfg Config) (*Layout, error) {
	clock, err := records.LoadClock(ctx, base.DB.Store, cfg.TombstoneLife)
	if err != nil {
		return nil, err
	}
	id, err := openStore(ctx, base, clock, base.Settings().BucketSize)
	if err != nil {
		return nil, fmt.Errorf("opening the buckets: %w", err)
	}
	l := &Layout{base: base, clock: clock, aside: &records.Aside{DB: base.DB, Clock: clock}}
	l.client = client.New(client.Config{
		Base: base, Successors: cfg.Successors,
		Found:      func(ctx context.Context) bool { return l.host.Found(ctx) },
		Served:     func(g descriptor.Generation) { l.publisher.outbox.see(g) },
		Supplanted: func(g descriptor.Generation) { l.publisher.outbox.lose(g) },
	})
	if l.publisher, err = openPublisher(ctx, l, id); err != nil {
		return nil, err
	}
	if l.shared, err = openSharedWriter(ctx, l.publisher); err != nil {
		return nil, err
	}
	l.host, err = host.Open(ctx, host.Peer{
		Base: base, Clock: clock, Aside: l.aside, Client: l.client, Log: log, Store: id, Committed: l.committed, Seen: l.publisher.outbox.see,
	}, cfg.Config)
	base.PolicyChanged = l.host.PolicyChanged
	return l, err
}

// committed is shown every change to the stored records.
func (l *Layout) committed(changes []records.Change) { l.publisher.expirer.track(changes) }

func (l *Layout) Start(saved []ring.Peer) {
	l.host.Start(saved)
	l.base.Local.Env.Go(l.keepTime)
	l.base.Local.Env.Go(l.publisher.run)
	l.base.Local.Env.Go(l.shared.run)
}

// keepTime is the task that counts running time, and does what that makes due.
func (l *Layout) keepTime(ctx context.Context) {
	local := l.base.Local
	for local.Env.Sleep(ctx, timing.Tick) == nil && !local.Stopped() {
		if local.Client && local.Members.Now()%timing.AuditTicks == 0 && l.publisher.outbox.hasOwn() {
			local.Env.Go(l.askForGeneration)
		}
		var unsaved error
		if l.clock.Advance(local.Env.Now()) {
			unsaved = l.clock.Save(ctx)
		}
		err := errors.Join(unsaved, l.publisher.outbox.save(ctx), l.publisher.expirer.tick(ctx), l.aside.Tidy(ctx))
		if err != nil && ctx.Err() == nil {
			local.Log.Error("cannot tidy the store", "err", err)
		}
	}
}

// askForGeneration is how an idle client hears of a recovery, after which its records may be needed.
func (l *Layout) askForGeneration(ctx context.Context) {
	local := l.base.Local
	if m := local.Members.Pick(local.Env.Uint64(), nil); !m.IsZero() {
		if reply, ok := local.Ask(ctx, m, &wire.Survey{}).(*wire.Surveyed); ok {
			l.publisher.outbox.see(reply.Generation)
		}
	}
}

func (l *Layout) StepDown(ctx context.Context) { l.host.StepDown(ctx) }

func (l *Layout) Stop(ctx context.Context) {
	if err := errors.Join(l.clock.Save(ctx), l.publisher.outbox.save(ctx), l.host.Stop(ctx)); err != nil {
		l.base.Local.Log.Error("cannot save the running time, how far writes are confirmed, or the tallies of buckets", "err", err)
	}
}

func (l *Layout) Join(ctx context.Context, members []ring.Peer, link func() error) error {
	return l.host.Join(ctx, members, link)
}

func (l *Layout) SetHosting(hosting bool) { l.host.SetReachable(hosting) }

func (l *Layout) HandOver(ctx context.Context, force bool) error {
	return l.host.Leave(ctx, force, func(ctx context.Context) error {
		return cmp.Or(l.publisher.flush(ctx), l.shared.flush(ctx))
	})
}

func (l *Layout) Recover(ctx context.Context, dry bool) ([]records.Hole, error) {
	return l.host.Recover(ctx, dry)
}

func (l *Layout) Stranded(ctx context.Context, without []ring.Peer) (spans []ring.Span, err error) {
	chart, err := l.client.ExploreAll(ctx, ring.AllNames)
	if err != nil {
		return nil, err
	}
	for _, t := range chart.Tiles() {
		stays := func(i int) bool {
			report := t.Best.Reports[i]
			return report != nil && report.State.Filled() && !slices.Contains(without, t.Best.Voters[i].Host)
		}
		if t.Served && !t.Best.Voters.Quorum(stays) {
			spans = append(spans, t.Span)
		}
	}
	return spans, nil
}

func (l *Layout) Put(ctx context.Context, own []protocol.Record) error {
	return l.publisher.publish(ctx, own)
}

func (l *Layout) PutAs(ctx context.Context, signer records.Signer, list []protocol.Record) error {
	return l.shared.publish(ctx, signer, list)
}

func (l *Layout) Relay(ctx context.Context, r protocol.Record) error {
	it := client.NewItem(r, 0)
	never := func(*client.Item, *protocol.Record) bool { return false }
	if err := l.client.Deliver(ctx, []*client.Item{it}, client.Manner{Patience: client.Patient, Yields: never}); err != nil {
		return records.Pending(err)
	}
	if it.Outcome == client.Superseded {
		return &records.SupersededError{Newer: *it.Newer}
	}
	return refusalOf(it)
}

func (l *Layout) ReadPage(ctx context.Context, q records.PageQuery) (*records.Page, error) {
	return l.client.ReadPage(ctx, q)
}

func (l *Layout) ReadNames(ctx context.Context, q records.PageQuery, names []string) ([]*records.Page, error) {
	return l.client.ReadNames(ctx, q, names)
}

func (l *Layout) Track(feed *watch.Feed) watch.Tracker { return follow.Track(feed, l.client) }

func (l *Layout) Follow(ctx context.Context, target mirror.Target) (mirror.Follower, error) {
	return follow.Mirror(ctx, target, l.client, l.aside)
}

func (l *Layout) Spare(ctx context.Context, span ring.Span) bool {
	return follow.Spare(ctx, l.client, span)
}

func (l *Layout) Own() []mirror.Shelf {
	s := l.base.DB.Store
	return []mirror.Shelf{
		{Scan: s.Scan, Pick: func(key ring.Key, _ store.Entry) bool { return key.Publisher == l.base.Local.Self }},
		{Scan: s.ScannerOf(store.Shared), Pick: func(ring.Key, store.Entry) bool { return true }},
	}
}

// Offer delivers genuine records as copies.
func (l *Layout) Offer(ctx context.Context, list []protocol.Record, inStep time.Time) error {
	items := make([]*client.Item, len(list))
	for i, r := range list {
		items[i] = client.NewItem(r, 0)
	}
	client.Sort(items)
	return l.publisher.inChunks(ctx, items, func(ctx context.Context, chunk []*client.Item) error {
		err := l.client.Deliver(ctx, chunk, client.Manner{AskFirst: true, Copied: true, Copy: &descriptor.Copy{InStep: inStep}})
		for _, it := range chunk {
			err = cmp.Or(err, refusalOf(it))
		}
		if stale := client.With(chunk, client.Stale); len(stale) > 0 {
			return fmt.Errorf("%w: %.60q", records.ErrStale, stale[0].Name)
		}
		return err
	})
}

func (l *Layout) Evict(ctx context.Context, pick func(protocol.Record) bool) error {
	return l.host.Evict(ctx, pick)
}

// ClearAside delivers, or else just deletes, the records that have been set aside.
func (l *Layout) ClearAside(ctx context.Context, deliver bool) (cleared int, err error) {
	err = l.aside.Drain(ctx, func(chunk []store.Entry) (taken []store.Entry, err error) {
		if taken = chunk; deliver {
			taken, err = l.deliverEntries(ctx, chunk)
		}
		cleared += len(taken)
		return taken, err
	})
	return cleared, errors.Join(err, l.aside.Tidy(ctx))
}

func (l *Layout) deliverEntries(ctx context.Context, entries []store.Entry) (stored []store.Entry, err error) {
	items := make([]*client.Item, len(entries))
	for i, e := range entries {
		items[i] = client.NewItem(e.Record, 0)
	}
	sorted := slices.Clone(items)
	client.Sort(sorted)
	err = l.client.Deliver(ctx, sorted, client.Manner{AskFirst: true, Copied: true})
	for i, it := range items {
		if err = cmp.Or(err, refusalOf(it)); it.Outcome == client.Stored {
			stored = append(stored, entries[i])
		}
	}
	return stored, err
}

func (l *Layout) Handle(from ring.Peer, request wire.Message) wire.Message {
	return l.host.Handle(from, request)
}

func (l *Layout) Loads(ctx context.Context, peers []ring.Peer) []int {
	loads := slices.Repeat([]int{-1}, len(peers))
	for i, reply := range l.base.Local.Wave(ctx, wire.ToEach(peers, &wire.Survey{})) {
		if surveyed, ok := reply.(*wire.Surveyed); ok {
			loads[i] = surveyed.Hosted
		}
	}
	return loads
}

func (*Layout) Replicated() bool { return true }

func (l *Layout) Progress() records.Progress {
	progress := l.host.Progress()
	l.publisher.outbox.addTo(&progress)
	l.shared.addTo(&progress)
	progress.SetAside = l.aside.Count()
	return progress
}

// Check also asks each member about its replicas.
func (l *Layout) Check(ctx context.Context, network check.Network, members []ring.Peer, nodes []wire.NodeLinks) check.Report {
	return Check(network, l.base.Settings().Replicas, members, nodes, func(calls []wire.Call) []wire.Message { return l.base.Local.Wave(ctx, calls) })
}
