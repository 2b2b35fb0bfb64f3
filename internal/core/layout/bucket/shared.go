package bucket

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/env"
	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/client"
	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/descriptor"
	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/timing"
	"github.com/skipgraph/skipgraph/protocol"
)

// sharedWriter writes under signing keys. Other devices replace and delete those records unseen,
// so a copy that was kept here could only bring an old one back. It keeps a write only while that
// is pending, apart from the rows, and never signs it again.
type sharedWriter struct {
	p      *publisher
	outbox *sharedOutbox
	wake   env.Signal
}

func openSharedWriter(ctx context.Context, p *publisher) (*sharedWriter, error) {
	outbox, err := openSharedOutbox(ctx, p.base)
	if err != nil {
		return nil, fmt.Errorf("opening the outbox: %w", err)
	}
	return &sharedWriter{p: p, outbox: outbox, wake: p.base.Local.Env.NewSignal()}, nil
}

// publish numbers and signs the records in place.
func (w *sharedWriter) publish(ctx context.Context, signer records.Signer, list []protocol.Record) error {
	if err := cmp.Or(ctx.Err(), w.p.base.Sign(list, signer.Sign)); err != nil {
		return err
	}
	given := make([]*client.Item, len(list))
	for i := range list {
		given[i] = client.NewItem(list[i], 0)
	}
	items := slices.Clone(given)
	client.Sort(items)
	err := w.p.inChunks(ctx, items, func(ctx context.Context, chunk []*client.Item) error { return w.deliver(ctx, signer, chunk) })
	for i, it := range given {
		list[i] = it.Record
	}
	return cmp.Or(w.keep(ctx, client.With(items, client.Pending, client.Superseded)), err)
}

// deliver signs a write again, with a higher number, if a host has a version that beats it. Once
// that is above what a quorum had, it beats every write that was acknowledged before it began.
// Any later one is concurrent, and it yields to those, or two devices could outbid each other for ever.
func (w *sharedWriter) deliver(ctx context.Context, signer records.Signer, all []*client.Item) (unsent error) {
	high := map[*client.Item]bool{}
	m := client.Manner{Patience: client.Patient, Yields: func(it *client.Item, _ *protocol.Record) bool { return high[it] }}
	for items := all; len(items) > 0; {
		unsent = cmp.Or(unsent, w.p.client.Deliver(ctx, items, m))
		items = client.With(items, client.Superseded)
		list := client.Records(items)
		for _, it := range items {
			w.p.base.Seq.Advance(it.Newer.Seq)
		}
		if err := w.p.base.Sign(list, signer.Sign); err != nil {
			return err
		}
		for i, it := range items {
			high[it], *it = it.Polled, *client.NewItem(list[i], 0)
		}
	}
	if unsent != nil {
		return records.Pending(unsent)
	}
	if refused := client.With(all, client.Refused, client.Unwritable); len(refused) > 0 {
		return refusalOf(refused[0])
	}
	return nil
}

// keep stores writes that are pending.
func (w *sharedWriter) keep(ctx context.Context, items []*client.Item) error {
	if len(items) == 0 {
		return nil
	}
	defer w.wake.Raise()
	if err := w.outbox.add(ctx, items); err != nil {
		return fmt.Errorf("keeping a write that has yet to reach its hosts: %w", err)
	}
	return nil
}

// run is the task that delivers the pending writes.
func (w *sharedWriter) run(ctx context.Context) {
	local := w.p.base.Local
	for failures := 0; !local.Stopped(); {
		pause := time.Hour
		if err := w.resend(ctx); err != nil {
			local.Log.Debug("writes under a signing key have to wait", "reason", err.Error())
			pause, failures = timing.ResendRetry.After(failures), failures+1
		} else {
			failures = 0
		}
		if w.wake.Wait(ctx, pause) != nil {
			return
		}
	}
}

// resend makes one attempt at each pending write.
func (w *sharedWriter) resend(ctx context.Context) (first error) {
	day := uint64(w.p.clock.Precision())
	for keys := range slices.Chunk(w.outbox.keys(), client.MaxParcel) {
		items, err := w.outbox.load(ctx, keys)
		if err = cmp.Or(err, ctx.Err()); err != nil {
			return err
		}
		byDay := map[uint64][]*client.Item{}
		for _, it := range items {
			byDay[it.Seq/day] = append(byDay[it.Seq/day], it)
		}
		for _, n := range slices.Sorted(maps.Keys(byDay)) {
			first = cmp.Or(first, w.resendFrom(ctx, time.Unix(0, int64(n*day)), byDay[n]))
		}
	}
	return first
}

// resendFrom delivers writes that were made at about one time. One that is so old that a later
// deletion may have been forgotten is set aside.
func (w *sharedWriter) resendFrom(ctx context.Context, made time.Time, items []*client.Item) error {
	p := w.p
	unsent := p.client.Deliver(ctx, items, client.Manner{AskFirst: true, Copy: &descriptor.Copy{InStep: made}})
	if err := p.aside.Keep(ctx, client.Records(client.With(items, client.Stale))); err != nil {
		return err
	}
	p.reportRefusals(client.With(items, client.Refused))
	return cmp.Or(w.outbox.remove(ctx, client.With(items, client.Stored, client.Refused, client.Stale)), unsent, unwritten(items))
}

// flush returns when no write is pending.
func (w *sharedWriter) flush(ctx context.Context) error {
	w.wake.Raise()
	if err := w.p.base.Local.Await(ctx, func() bool { return w.outbox.count() == 0 }); err != nil {
		return fmt.Errorf("delivering the pending writes: %w", err)
	}
	return nil
}

func (w *sharedWriter) addTo(p *records.Progress) {
	count := w.outbox.count()
	p.Outbox, p.Unsettled = p.Outbox+count, p.Unsettled+count
	p.Queued = append(p.Queued, w.outbox.firstNames()...)
}
