package bucket

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"sync/atomic"

	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/client"
	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/descriptor"
	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/store"
	"github.com/skipgraph/skipgraph/internal/core/timing"
	"github.com/skipgraph/skipgraph/protocol"
)

// A bulk write goes in chunks of deliverySize, of which pipelineDepth are under way at
// once, so that hosts check one while they sync another.
const deliverySize, pipelineDepth = 2 * records.ChunkSize, 2

// partlyTaken ends the reason for a refusal that some host did not share.
const partlyTaken = "; another host took it, so readers may see it until it is replaced or deleted"

// publisher looks after this peer's own records. It keeps a copy of each, and brings each
// write to its bucket: on the caller's task if it can, and otherwise later from the outbox.
type publisher struct {
	base    *records.Base
	clock   *records.Clock
	aside   *records.Aside
	client  *client.Client
	outbox  *outbox
	expirer *expirer
	// committed is shown the changes that it makes, and the other two ask the host.
	committed      func([]records.Change)
	holdsOldCopies func() bool
	hasReplicaAt   func(ring.Key) bool
}

func openPublisher(ctx context.Context, l *Layout, id descriptor.StoreID) (*publisher, error) {
	p := &publisher{base: l.base, clock: l.clock, aside: l.aside, client: l.client}
	p.committed = func(changes []records.Change) {
		l.host.Track(changes)
		l.committed(changes)
	}
	p.holdsOldCopies = func() bool { return l.host.HoldsOldCopies() }
	p.hasReplicaAt = func(key ring.Key) bool { return l.host.HasReplicaAt(key) }
	var err error
	if p.outbox, err = openOutbox(ctx, l.base, l.clock, id); err != nil {
		return nil, fmt.Errorf("opening the outbox: %w", err)
	}
	p.expirer = newExpirer(p)
	return p, nil
}

func (p *publisher) moment() records.Moment { return p.clock.At(p.base.Local.Env.Now()) }

// publish stores all of the records before it sends any, so that ErrPending is true of them all.
func (p *publisher) publish(ctx context.Context, own []protocol.Record) error {
	if len(own) == 0 {
		return nil
	}
	floor := p.outbox.begin()
	stored, err := p.store(ctx, own)
	given := make([]*client.Item, stored)
	for i := range given {
		given[i] = client.NewItem(own[i], 0)
	}
	items := slices.Clone(given)
	if client.Sort(items); err == nil {
		err = p.inChunks(ctx, items, p.deliver)
	}
	for i, it := range given {
		own[i] = it.Record // it may have been numbered again
	}
	p.outbox.end(ctx, floor, client.With(items, client.Pending, client.Superseded))
	return err
}

// store numbers, signs and stores records, and returns how many of the first it did. It leaves
// quotas to the hosts, but for a record that is hosted here already.
func (p *publisher) store(ctx context.Context, own []protocol.Record) (stored int, err error) {
	now := p.moment()
	err = p.base.StoreOwn(ctx, own, func(batch *records.Batch, old *store.Entry, r protocol.Record) (*store.Entry, error) {
		hosted := old != nil && old.Hosted
		if hosted {
			if reason := batch.OverQuota(old, r); reason != "" {
				return nil, &records.RefusedError{Name: r.Name, Reason: reason}
			}
		}
		return now.Entry(r, 0, hosted), nil
	}, func(changes []records.Change) {
		stored += len(changes)
		p.committed(changes)
	})
	return stored, err
}

func (p *publisher) inChunks(ctx context.Context, items []*client.Item, deliver func(context.Context, []*client.Item) error) (first error) {
	// The hosts give a writer only so many empty buckets at a time.
	for run := range slices.Chunk(items, max(descriptor.MaxSuccessors*client.PieceSize(p.client.Base.Settings().BucketSize), deliverySize)) {
		p.client.Presplit(ctx, run)
		chunks := slices.Collect(slices.Chunk(run, deliverySize))
		failures := make([]error, len(chunks))
		p.inParallel(ctx, len(chunks), func(i int) { failures[i] = deliver(ctx, chunks[i]) })
		first = cmp.Or(first, cmp.Or(failures...))
	}
	return first
}

func (p *publisher) inParallel(ctx context.Context, count int, do func(i int)) {
	local := p.base.Local
	var next, finished atomic.Int64
	progress := local.Env.NewSignal()
	work := func(context.Context) {
		for i := int(next.Add(1)) - 1; i < count; i = int(next.Add(1)) - 1 {
			do(i)
			finished.Add(1)
			progress.Raise()
		}
	}
	for range min(count, pipelineDepth) - 1 {
		local.Env.Go(work)
	}
	// Each call of do ends with ctx, and its result must be waited for even then.
	work(ctx)
	for int(finished.Load()) < count {
		_ = progress.Wait(context.WithoutCancel(ctx), timing.Tick)
	}
}

// deliver is for a caller that waits. It is told of every refusal, so those records are withdrawn.
func (p *publisher) deliver(ctx context.Context, items []*client.Item) error {
	unsent := p.send(ctx, items, client.Manner{Patience: client.Patient})
	refused := client.With(items, client.Refused, client.Unwritable)
	if err := p.withdraw(ctx, refused); err != nil {
		return err
	}
	switch {
	case unsent != nil:
		return records.Pending(unsent)
	case len(refused) > 0:
		return refusalOf(refused[0])
	}
	return nil
}

// send delivers writes. A host may have a later version that no concurrent write explains. The
// data folder was then lost and the clock set back, and the write is numbered again to win.
func (p *publisher) send(ctx context.Context, items []*client.Item, m client.Manner) error {
	m.Yields = func(it *client.Item, newer *protocol.Record) bool {
		own, _, err := p.base.DB.Store.Get(ctx, it.Key)
		return err == nil && p.base.Seq.Overtaken(it.Seq, newer.Seq, own.Seq)
	}
	var unsent error
	for len(items) > 0 {
		unsent = cmp.Or(unsent, p.client.Deliver(ctx, items, m))
		items = client.With(items, client.Superseded)
		if err := p.renumber(ctx, items); err != nil {
			return err
		}
	}
	return unsent
}

func (p *publisher) renumber(ctx context.Context, items []*client.Item) error {
	own := client.Records(items)
	for _, it := range items {
		p.base.Seq.Advance(it.Newer.Seq)
	}
	stored, err := p.store(ctx, own)
	for i, it := range items[:stored] {
		*it = *client.NewItem(own[i], 0)
	}
	return err
}

// withdraw drops this peer's copies of refused records. One that some host did take has
// replaced the version before it there, and must stay.
func (p *publisher) withdraw(ctx context.Context, refused []*client.Item) error {
	return p.dropCopies(ctx, slices.DeleteFunc(slices.Clone(refused), func(it *client.Item) bool { return it.Taken }))
}

// dropCopies leaves alone what a replica here has, which is the bucket's to keep or drop.
func (p *publisher) dropCopies(ctx context.Context, items []*client.Item) error {
	if len(items) == 0 {
		return nil
	}
	drop := func(key ring.Key, e store.Entry) (*store.Entry, bool) { return nil, !e.Hosted || !p.hasReplicaAt(key) }
	return p.base.DB.EditVersions(ctx, client.Heads(items), drop, p.committed)
}

// refusalOf returns the error for an item that its hosts refuse, or nil.
func refusalOf(it *client.Item) error {
	switch {
	case it.Outcome != client.Refused && it.Outcome != client.Unwritable:
		return nil
	case it.Taken:
		return &records.RefusedError{Name: it.Name, Reason: it.Reason + partlyTaken}
	}
	return &records.RefusedError{Name: it.Name, Reason: it.Reason}
}
