package watch

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/env"
	"github.com/skipgraph/skipgraph/internal/core/member"
	"github.com/skipgraph/skipgraph/internal/core/query"
	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/scan"
	"github.com/skipgraph/skipgraph/internal/core/timing"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

// feed follows one window for all of its watches. Hosts tell it where something has
// changed, and it reads that span once for them all. One task makes every read, also
// those for a single watch, so each watch gets its pages in the order of their reading.
//
// What it could not read, or may not have been told of, it reads again. So no fault costs
// a watch more than a delay, and a Reset only says that the delay has grown long.
type feed struct {
	local  *member.Local
	source records.Source
	query  query.Query
	id     uint64 // known only to the hosts
	wake   env.Signal

	mu      sync.Mutex
	inboxes []*inbox
	// stale is where changes have been reported, since staleSince.
	stale      spanSet
	staleSince time.Time
	// asOf is a time before which every change has been read.
	asOf time.Time
	err  error

	// The rest is the task's own. todo is the changes that it is reading, since todoSince.
	todo               []ring.Span
	todoSince, renewed time.Time
	// dense is set while one read is worth trying for many spans of todo.
	dense   bool
	retries retries
	pager   scan.Pager
	turn    int
}

func newFeed(local *member.Local, source records.Source, q query.Query) *feed {
	now := local.Env.Now()
	return &feed{asOf: now, renewed: now, local: local, source: source, query: q, id: local.Env.Uint64(), wake: local.Env.NewSignal()}
}

// update runs f with the lock held, and has the task look at the result.
func (f *feed) update(change func()) {
	f.mu.Lock()
	defer f.mu.Unlock()
	change()
	f.wake.Raise()
}

func (f *feed) attach(initial bool) *inbox {
	in := &inbox{wake: f.local.Env.NewSignal(), began: f.local.Env.Now(), pass: f.query.Window, listing: true, quiet: !initial, owesSynced: initial, suspects: map[ring.Key]bool{}}
	if in.passSince = in.began; in.pass.IsEmpty() {
		in.sync()
	}
	f.update(func() { f.inboxes = append(f.inboxes, in) })
	return in
}

// detach reports whether the feed takes no more watches: it has none, or has failed.
func (f *feed) detach(in *inbox) (ended bool) {
	f.update(func() {
		if f.inboxes = slices.DeleteFunc(f.inboxes, func(other *inbox) bool { return other == in }); len(f.inboxes) == 0 {
			f.err = context.Canceled
		}
		ended = f.err != nil
	})
	return ended
}

// changed notes that spans may have changed at some time since the given one.
func (f *feed) changed(since time.Time, spans ...ring.Span) {
	f.update(func() { f.markStale(since, spans) })
}

func (f *feed) markStale(since time.Time, spans []ring.Span) {
	if len(f.stale) == 0 || since.Before(f.staleSince) {
		f.staleSince = since
	}
	for _, span := range spans {
		f.stale.add(span.Intersect(f.query.Window))
	}
}

// notified is changed on a host's word.
func (f *feed) notified(told []ring.Span) {
	if len(told) == 0 {
		return
	}
	spans := make([]ring.Span, len(told))
	for i, span := range told {
		spans[i] = wholeRecords(span) // as an honest host has made it
	}
	f.update(func() {
		for _, in := range f.inboxes {
			for _, span := range spans {
				if !in.suspect(span) {
					in.reset(f.query.Window)
				}
			}
		}
		f.markStale(f.local.Env.Now(), spans)
	})
}

func (f *feed) cutOff() {
	f.update(func() {
		for _, in := range f.inboxes {
			in.reset(f.query.Window)
		}
	})
}

// receive returns a watch's next delivery, or after a short while the zero one.
func (f *feed) receive(ctx context.Context, in *inbox) (d delivery, err error) {
	f.mu.Lock()
	// The watch looks for itself, since the task may be held up in a read.
	if now := f.local.Env.Now(); min(now.Sub(f.asOf).Abs(), now.Sub(in.began).Abs()) >= timing.WatchBehind || in.behind(now) {
		in.reset(f.query.Window)
	}
	err, waiting := f.err, len(in.queue) > 0
	if waiting {
		d = in.queue[0]
		in.queue = slices.Delete(in.queue, 0, 1)
		if !in.pass.IsEmpty() || !in.skipped.IsEmpty() {
			f.wake.Raise()
		}
	}
	d.last = in.drained()
	wake := in.wake // a reset rewrites the whole inbox
	f.mu.Unlock()
	switch {
	case waiting:
		return d, ctx.Err()
	case err != nil:
		return d, err
	}
	err = wake.Wait(ctx, timing.WatchRetry.First)
	f.mu.Lock()
	defer f.mu.Unlock()
	return delivery{last: in.drained()}, err
}

func (f *feed) run(ctx context.Context, s *subscriber) {
	var err error
	for err == nil {
		if f.local.Env.Now().Round(0).Sub(f.renewed).Abs() >= timing.WatchRenewal {
			f.renew(ctx, s, false)
		}
		var own *ownRead
		own, err = f.plan()
		idle := own == nil && len(f.todo) == 0
		if err == nil && len(f.todo) > 0 {
			err = f.readChanges(ctx, s)
		}
		if err == nil && own != nil {
			err = f.readFor(ctx, s, own)
		}
		if err == nil && idle {
			err = f.wake.Wait(ctx, timing.WatchRetry.First)
		}
	}
	f.update(func() { f.err = err })
	s.cancel(ctx)
}

func (f *feed) renew(ctx context.Context, s *subscriber, pending bool) {
	now := f.local.Env.Now()
	if !s.renew(ctx, pending) {
		f.update(func() {
			f.markStale(f.renewed, []ring.Span{f.query.Window})
			// Reading again cannot show the delete of a record that a watch has never seen.
			for _, in := range f.inboxes {
				if in.quiet {
					in.reset(f.query.Window)
				}
			}
		})
	}
	f.renewed = now
}

// ownRead is a page that one watch wants, and that watch as it was when it did.
type ownRead struct {
	in   *inbox
	then inbox
}

// plan refills todo, tells the watches that have caught up, and picks the next one that
// wants a read of its own.
func (f *feed) plan() (own *ownRead, err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	now := f.local.Env.Now()
	if len(f.todo) == 0 {
		f.refill(now)
	}
	times := append(f.retries.ages(), f.renewed)
	if len(f.todo) > 0 {
		times = append(times, f.todoSince)
	}
	if len(f.stale) > 0 {
		times = append(times, f.staleSince)
	}
	f.asOf = slices.MinFunc(times, time.Time.Compare)

	current := len(f.retries.ages()) == 0 && now.Sub(f.asOf) < timing.WatchBehind/2
	for _, in := range f.inboxes {
		in.unheard = slices.DeleteFunc(in.unheard, func(p ring.Peer) bool { return f.local.Members.Status(p).State.IsDown() })
		if slices.ContainsFunc(in.unheard, f.answers) {
			in.reset(f.query.Window)
		}
		if current && in.pass.IsEmpty() && in.skipped.IsEmpty() {
			in.sync()
		}
	}
	for i := 0; i < len(f.inboxes) && own == nil; i++ {
		if f.turn = (f.turn + 1) % len(f.inboxes); f.inboxes[f.turn].wantsRead() {
			own = &ownRead{f.inboxes[f.turn], *f.inboxes[f.turn]}
		}
	}
	if f.local.Stopped() {
		return nil, member.ErrStopped
	}
	return own, f.err
}

func (f *feed) answers(p ring.Peer) bool {
	s := f.local.Members.Status(p)
	return p == f.local.Self || s.State == member.Alive && !s.Late
}

// refill takes on the changes that have been reported, and the retries if they are due.
func (f *feed) refill(now time.Time) {
	const fewSpans = 4
	if f.todoSince = now; len(f.stale) > 0 {
		f.todoSince = f.staleSince
	}
	for _, span := range f.retries.take(now) {
		f.stale.add(span)
	}
	f.todo, f.stale, f.dense = f.stale, nil, len(f.stale) > fewSpans
	slices.SortFunc(f.todo, func(a, b ring.Span) int { return a.From.Compare(b.From) })
}

// readChanges reads a page of todo for all watches. Where few records lie between its
// spans, reading those too costs less than the round trips of more reads.
func (f *feed) readChanges(ctx context.Context, s *subscriber) error {
	span, before := f.todo[0], len(f.todo)
	if f.dense {
		span.To = f.todo[before-1].To
	}
	f.mu.Lock()
	inboxes := slices.Clone(f.inboxes) // the page would be too old for a watch that begins later
	for _, in := range inboxes {
		in.beforeRead()
	}
	f.mu.Unlock()
	q := f.query
	q.Window, q.Limit, q.Tombstones = span, records.FirstPage, true
	page, err := f.read(ctx, s, q, f.todoSince)
	if err != nil {
		return err
	}
	if f.todo = slices.DeleteFunc(f.todo, func(span ring.Span) bool { return !page.window.To.Less(span.To) }); len(f.todo) > 0 {
		f.todo[0] = f.todo[0].Intersect(ring.Span{From: page.window.To, To: ring.End})
	}
	f.dense = f.dense && len(f.todo) < before-1
	f.update(func() {
		now := f.local.Env.Now()
		for _, in := range inboxes {
			if in.hidesDelete(page, now) {
				in.reset(f.query.Window)
			}
			in.offer(page, f.todoSince, now)
		}
	})
	return nil
}

// readFor reads a page for one watch.
func (f *feed) readFor(ctx context.Context, s *subscriber, own *ownRead) error {
	in, then := own.in, own.then
	q := f.query
	q.Window, q.Limit = then.pass, wire.MaxBatch
	q.Brief, q.Tombstones = q.Brief || then.quiet, !then.listing
	if then.pass.From == f.query.Window.From {
		q.Limit = records.FirstPage
	}
	page, err := f.read(ctx, s, q, f.local.Env.Now())
	if err != nil {
		return err
	}
	if then.quiet { // the page may have overtaken the report of a delete that it shows
		f.renew(ctx, s, true)
	}
	f.update(func() {
		if reset := in.warned && !then.warned; !reset {
			in.advance(page, f.local.Env.Now())
		}
	})
	return nil
}

// read reads the first page of a span that may have changed since the given time, and
// sees to it that no later change there is missed.
func (f *feed) read(ctx context.Context, s *subscriber, q query.Query, since time.Time) (*wholePage, error) {
	f.pager.Window = q.Window
	page, err := records.ReadPage(ctx, f.source, &f.pager, records.PageQuery{Query: q, Hasty: true})
	if err != nil {
		return nil, err
	}
	if page.Window == q.Window {
		f.pager = scan.Pager{} // only the pages of one span count as empty in a row
	}
	whole := wholeOf(page)

	// A page is the last word only if its hosts were already reporting changes.
	added, all, err := s.add(ctx, page.Hosts)
	if added {
		f.changed(since, page.Window)
	}
	if !all {
		f.retries.spans.add(page.Window)
	}
	for _, span := range page.Tolerated {
		f.retries.spans.add(wholeRecords(span).Intersect(page.Window))
	}
	for _, hole := range page.Holes {
		f.retries.addHole(wholeRecords(hole).Intersect(page.Window), since)
	}
	return whole, err
}
