package bucket

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/client"
	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/descriptor"
	"github.com/skipgraph/skipgraph/internal/core/member"
	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/store"
	"github.com/skipgraph/skipgraph/internal/core/timing"
	"github.com/skipgraph/skipgraph/internal/core/wire"
	"github.com/skipgraph/skipgraph/protocol"
)

// run is the task that delivers what no caller waits for.
func (p *publisher) run(ctx context.Context) {
	local := p.base.Local
	for floor := p.outbox.cutOff; floor != 0 && p.findCutOff(ctx, floor) != nil; {
		if local.Env.Sleep(ctx, timing.Request) != nil || local.Stopped() {
			return
		}
	}
	for failures := 0; p.outbox.wake.Wait(ctx, timing.ResendRetry.After(failures)) == nil && !local.Stopped(); {
		err := errors.Join(p.resend(ctx), p.offer(ctx))
		if failures++; err == nil {
			failures = 0
		} else if ctx.Err() == nil {
			local.Log.Debug("own records have to wait", "reason", err.Error())
		}
	}
}

// flush returns when the buckets have all of this peer's records. It may have the last
// copy of one whose hosts have lost theirs, and nobody else would deliver a pending write.
func (p *publisher) flush(ctx context.Context) error {
	if p.outbox.hasOwn() {
		p.outbox.offerAgain()
	}
	p.outbox.wake.Raise()
	if err := p.base.Local.Await(ctx, p.outbox.idle); err != nil {
		return fmt.Errorf("delivering this peer's own records: %w", err)
	}
	return nil
}

// eachOwn shows visit this peer's records that pick wants, a chunk at a time. It reads the whole store.
func (p *publisher) eachOwn(ctx context.Context, pick func(*store.Entry) bool, visit func([]*client.Item) error) (first error) {
	for span := ring.AllNames; !span.IsEmpty() && !p.base.Local.Stopped(); {
		items, rest, err := client.Gather(ctx, p.base.DB.Store.Scan, span, p.moment(), func(key ring.Key, e *store.Entry) bool {
			return key.Publisher == p.base.Local.Self && pick(e)
		})
		if err = cmp.Or(err, ctx.Err()); err != nil {
			return err
		}
		first, span = cmp.Or(first, visit(items)), rest
	}
	if p.base.Local.Stopped() {
		return member.ErrStopped
	}
	return first
}

// findCutOff gives a note to each write of the last run that may not have been acknowledged.
func (p *publisher) findCutOff(ctx context.Context, floor uint64) error {
	last := p.base.Seq.Last()
	err := p.eachOwn(ctx, func(e *store.Entry) bool { return e.Seq >= floor && e.Seq <= last }, func(items []*client.Item) error {
		return p.outbox.add(ctx, client.Heads(items))
	})
	if err == nil {
		p.outbox.end(ctx, floor, nil)
	}
	return err
}

// resend makes one attempt at each pending write.
func (p *publisher) resend(ctx context.Context) (first error) {
	for from := ring.FirstName; ctx.Err() == nil && !p.base.Local.Stopped(); {
		items, gone, next, err := p.loadPending(ctx, from)
		if err != nil || next == from {
			return cmp.Or(first, err)
		}
		from, first = next, cmp.Or(first, p.send(ctx, items, client.Manner{AskFirst: true}))
		refused := client.With(items, client.Refused)
		if err := p.withdraw(ctx, refused); err != nil {
			return err
		}
		p.reportRefusals(refused)
		first = cmp.Or(first, p.outbox.remove(ctx, append(gone, client.Heads(client.With(items, client.Stored, client.Refused))...)))
	}
	return first
}

// reportRefusals is for pending writes, which have no caller to tell.
func (p *publisher) reportRefusals(refused []*client.Item) {
	for _, it := range refused {
		p.outbox.noteRefusal(records.RefusedError{Name: it.Name, Reason: it.Reason})
		p.base.Local.Log.Warn("a pending write was refused by its hosts, and is withdrawn", "name", it.Name, "reason", it.Reason)
	}
}

// loadPending returns the stored versions of the first pending writes from a key on, the writes
// that have none any more, and the key to go on from.
func (p *publisher) loadPending(ctx context.Context, from ring.Key) (items []*client.Item, gone []wire.Head, next ring.Key, err error) {
	next, budget := from, 4*wire.MessageBudget
	for _, head := range p.outbox.next(from, records.ChunkSize) {
		entry, found, err := p.base.DB.Store.Get(ctx, head.Key)
		if err != nil {
			return nil, nil, from, err
		}
		if found && entry.Seq >= head.Seq {
			items, budget = append(items, client.NewItem(entry.Record, 0)), budget-wire.WeightOf(&entry.Record)
		} else {
			gone = append(gone, head)
		}
		if next = head.Key.After(); budget <= 0 {
			break
		}
	}
	return items, gone, next, nil
}

// offer sends the buckets whatever they lack of this peer's records, if that is due.
func (p *publisher) offer(ctx context.Context) error {
	state, turn := p.outbox.offerDue()
	// The hand-over of an old copy drops the own records that turn out to be stale, so it goes first.
	if !state.Offer || p.holdsOldCopies() {
		return nil
	}
	err := p.eachOwn(ctx, func(*store.Entry) bool { return true }, func(items []*client.Item) error {
		old := slices.DeleteFunc(slices.Clone(items), func(it *client.Item) bool { return it.Seq > state.OldUpTo })
		items = slices.DeleteFunc(items, func(it *client.Item) bool { return it.Seq <= state.OldUpTo })
		return cmp.Or(p.client.Deliver(ctx, items, client.Manner{AskFirst: true, Offered: true}), p.offerOld(ctx, old, state.Old), unwritten(items), unwritten(old))
	})
	if err == nil {
		p.outbox.offered(turn)
	}
	return err
}

func unwritten(items []*client.Item) error {
	if failed := client.With(items, client.Unwritable); len(failed) > 0 {
		return refusalOf(failed[0])
	}
	return nil
}

// offerOld is for records from a backup. This peer stops keeping those that turn out to have been
// replaced, or may have been deleted. A later offer would bring them back.
func (p *publisher) offerOld(ctx context.Context, items []*client.Item, from *descriptor.Copy) error {
	never := func(*client.Item, *protocol.Record) bool { return false }
	unsent := p.client.Deliver(ctx, items, client.Manner{AskFirst: true, Offered: true, Copy: from, Yields: never})
	stale := client.With(items, client.Stale)
	if err := p.aside.Keep(ctx, client.Records(stale)); err != nil {
		return err
	}
	return cmp.Or(p.dropCopies(ctx, append(stale, client.With(items, client.Superseded)...)), unsent)
}
