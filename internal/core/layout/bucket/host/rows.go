package host

import (
	"context"
	"errors"
	"math"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/client"
	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/descriptor"
	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/store"
	"github.com/skipgraph/skipgraph/internal/core/timing"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

// errOutOfTime ends a tally that a request has no more time for.
var errOutOfTime = errors.New("there is no time to read it all")

// rows reads and changes the hosted records. It has no state of its own.
type rows struct{ p *parts }

func (r rows) scan(ctx context.Context, span ring.Span, reverse bool, visit func(ring.Key, store.Entry) bool) error {
	return r.p.Base.DB.Store.ScanHosted(ctx, span, reverse, visit)
}

func (r rows) committed(changes []records.Change) {
	r.p.table.track(changes)
	r.p.Committed(changes)
}

// measure returns the tally of a span. A deadline that is not zero bounds it.
func (r rows) measure(ctx context.Context, span ring.Span, deadline time.Time) (*tally, error) {
	now := r.p.moment()
	t := &tally{due: records.Never, madeAt: now.Wall}
	var all, live records.Digester
	var hidden hiddenSum
	chunks := chunker{from: span.From}
	late := false
	err := r.scan(ctx, span, false, func(key ring.Key, e store.Entry) bool {
		if all.Add(&e.Record); records.Robbed(&e.Record, now.Wall) {
			all.Add(&e.Record)
		}
		if records.Live(e.Record, now.Wall) {
			live.Add(&e.Record)
			chunks.addLive()
			t.expiry, t.weight = sooner(t.expiry, e.Expires), t.weight+wire.WeightOf(&e.Record)
		} else {
			hidden.add(&e.Record)
			chunks.addHidden(key, &e.Record)
		}
		if !records.Expired(e.Record, now.Wall.Add(-timing.WatchBehind)) {
			t.nextExpiry = sooner(t.nextExpiry, e.Expires)
		}
		t.load, t.due = plus(t.load, r.weigh(span.From, t.load, key, &e)), min(t.due, now.DueAt(&e))
		late = !deadline.IsZero() && !r.p.local.Env.Now().Before(deadline)
		return !late
	})
	if late {
		return nil, errOutOfTime
	}
	t.rows = all.Count
	t.all, t.count = all.Digest(), wire.Slice{Window: span, Count: live.Count, Digest: live.Digest(), Hidden: hidden.digest()}
	chunks.endAt(span.To)
	t.dead = deadChunks{chunks.found, now.Wall.Round(0)}
	return t, err
}

// weigh returns what a row adds to the load of a bucket so far. With size 1 each name is
// placed by its own hash, so a first record that is not at the boundary is one too many.
func (r rows) weigh(boundary ring.Key, before wire.Load, key ring.Key, e *store.Entry) wire.Load {
	load := loadOf(e)
	if r.p.settings().BucketSize == 1 && before.Records == 0 && key.Name != boundary.Name {
		load.Records *= 2
	}
	return load
}

// tallyOf returns a replica's tally, from memory if nothing has been written since.
func (r rows) tallyOf(ctx context.Context, of *replica, deadline time.Time) (*tally, error) {
	if of.tally != nil {
		return of.tally, nil
	}
	t, err := r.measure(ctx, of.Span, deadline)
	if err == nil {
		r.p.table.note(of.ID(), func(current *replica) { current.measure(t, of.version) })
	}
	return t, err
}

// cuts returns the boundaries that split a replica into pieces with room to grow.
func (r rows) cuts(ctx context.Context, of *replica) (cuts []ring.Key, err error) {
	t, err := r.tallyOf(ctx, of, time.Time{})
	if err != nil {
		return nil, err
	}
	// A load's share is by whichever bound it is nearer to.
	share := func(l wire.Load) float64 {
		return max(float64(l.Records)/float64(client.PieceSize(r.p.settings().BucketSize)), float64(l.Bytes)/(maxBytes*3/4))
	}
	whole := share(t.load)
	step := whole / min(math.Ceil(whole), descriptor.MaxSuccessors)
	var before wire.Load
	last := of.From
	err = r.scan(ctx, of.Span, false, func(key ring.Key, e store.Entry) bool {
		load := r.weigh(of.From, before, key, &e)
		if load.Records > 1 { // the boundary counts as a record
			before.Records, load.Records = 1, 1
		}
		const rounding = 1e-9
		begins := share(before)+rounding >= step*float64(len(cuts)+1) && (load.Records > 0 || r.p.settings().BucketSize > 1 || before.Bytes > maxBytes/2)
		if cut := client.Boundary(last, key); begins && of.From.Less(cut) && descriptor.IsBoundary(cut) {
			cuts = append(cuts, cut)
		}
		before, last = plus(before, load), key
		return len(cuts) < descriptor.MaxSuccessors-1
	})
	return cuts, err
}

// isEmpty reports whether a span is known to have no rows.
func (r rows) isEmpty(ctx context.Context, span ring.Span) bool {
	empty := true
	err := r.scan(ctx, span, false, func(ring.Key, store.Entry) bool {
		empty = false
		return false
	})
	return empty && err == nil
}

func (r rows) gather(ctx context.Context, span ring.Span, pick func(ring.Key, *store.Entry) bool) ([]*client.Item, ring.Span, error) {
	return client.Gather(ctx, r.scan, span, r.p.moment(), pick)
}

func everyRow(ring.Key, *store.Entry) bool { return true }

// evict is the edit that drops a hosted row. A publisher keeps its own copy.
func (r rows) evict(key ring.Key, e store.Entry) (_ *store.Entry, changed bool) {
	hosted := e.Hosted
	if key.Publisher != r.p.local.Self {
		return nil, hosted
	}
	e.Hosted = false
	return &e, hosted
}

// sweepLater has the rows of a span dropped that no replica or claim needs.
func (r rows) sweepLater(span ring.Span) {
	r.p.copiers.add(false, func(ctx context.Context) {
		for failures := 0; !r.p.local.Stopped(); failures++ {
			err := r.sweep(ctx, span)
			if err == nil || r.p.local.Env.Sleep(ctx, timing.UpkeepRetry.After(failures)) != nil {
				return
			}
			r.p.local.Log.Warn("cannot drop the rows of a bucket that has moved", "err", err)
		}
	})
}

func (r rows) sweep(ctx context.Context, span ring.Span) error {
	unneeded := func(key ring.Key, e store.Entry) (*store.Entry, bool) {
		entry, changed := r.evict(key, e)
		return entry, changed && !r.p.table.covers(key)
	}
	for _, gap := range r.p.table.uncovered(span) {
		for !gap.IsEmpty() && ctx.Err() == nil {
			items, rest, err := r.gather(ctx, gap, everyRow)
			if err == nil && len(items) > 0 {
				err = r.p.Base.DB.EditVersions(ctx, client.Heads(items), unneeded, r.committed)
			}
			if gap = rest; err != nil {
				return err
			}
		}
	}
	return ctx.Err()
}
