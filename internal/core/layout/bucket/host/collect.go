package host

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/client"
	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/store"
)

// collect frees the values that have expired. A tombstone goes when it is old and every voter
// has it, since one that lacks it may have the record.
func (t tender) collect(ctx context.Context, r *replica) (trouble error) {
	p, now := t.p, t.p.moment()
	for span := r.Span; !span.IsEmpty(); {
		due, rest, err := rows{p}.gather(ctx, span, func(_ ring.Key, e *store.Entry) bool { return now.Due(e) })
		if err != nil {
			return err
		}
		old := slices.DeleteFunc(slices.Clone(due), func(it *client.Item) bool { return !records.IsTombstone(it.Record) })
		forget := len(old) > 0 && p.Client.DeliverToAll(ctx, r.Descriptor, old)
		if len(old) > 0 && !forget {
			trouble = errSilent
		}
		if err := t.free(ctx, r, due, forget, now); err != nil {
			return err
		}
		span = rest
	}
	p.table.note(r.ID(), func(current *replica) {
		current.tally, current.due = nil, records.Never // the new tally has what was written meanwhile
		*r = *current
	})
	_, err := rows{p}.tallyOf(ctx, r, time.Time{})
	if err != nil {
		p.table.note(r.ID(), func(r *replica) { r.due = 0 })
	}
	return cmp.Or(err, trouble)
}

func (t tender) free(ctx context.Context, r *replica, due []*client.Item, forget bool, now records.Moment) error {
	p := t.p
	return p.Base.DB.Update(ctx, func(batch *records.Batch) error {
		if len(due) == 0 || p.table.serving(r.ID()) == nil {
			return nil
		}
		var arrived time.Duration // the latest arrival of a tombstone that is forgotten
		for _, it := range due {
			switch e, err := batch.Get(it.Key); {
			case err != nil:
				return err
			case e == nil || e.Seq != it.Seq || !now.Due(e):
			case !records.IsTombstone(e.Record):
				batch.Set(it.Key, e, now.Remains(*e))
			case forget:
				batch.Set(it.Key, e, nil)
				arrived = max(arrived, e.Since+e.Aged)
			}
		}
		if forget {
			horizon := p.Clock.Horizon(now.Wall, arrived)
			p.table.note(r.ID(), func(r *replica) { r.learnHorizon(horizon) })
			p.table.save(batch, r.ID())
		}
		return nil
	}, rows{p}.committed)
}

// postpone takes one period off the age of the tombstones of a replica that is out of step. The
// quorum may not have them yet, and copies that lack them count as fresh until a life after it does.
func (t tender) postpone(ctx context.Context, r *replica) error {
	p, now := t.p, t.p.moment()
	isTombstone := func(_ ring.Key, e *store.Entry) bool { return records.IsTombstone(e.Record) }
	younger := func(_ ring.Key, e store.Entry) (*store.Entry, bool) { return now.Younger(e, p.Clock.Period()), true }
	for span := r.Span; !span.IsEmpty(); {
		tombstones, rest, err := rows{p}.gather(ctx, span, isTombstone)
		if err == nil && len(tombstones) > 0 {
			err = p.Base.DB.EditVersions(ctx, client.Heads(tombstones), younger, rows{p}.committed)
		}
		if span = rest; err != nil {
			return err
		}
	}
	return nil
}
