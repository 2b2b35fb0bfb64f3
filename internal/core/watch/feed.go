package watch

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/changelog"
	"github.com/skipgraph/skipgraph/internal/core/env"
	"github.com/skipgraph/skipgraph/internal/core/member"
	"github.com/skipgraph/skipgraph/internal/core/query"
	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/scan"
	"github.com/skipgraph/skipgraph/internal/core/timing"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

// Tracker follows one window for a feed, by the rules of a layout. Only the feed's task uses it.
type Tracker interface {
	// Source reads for single watches. No event after such a read is older than what it has shown.
	records.Source
	// Step emits the events that are known by now, and does some of its other work. It returns
	// how long it can rest if no host sends anything.
	Step(ctx context.Context) (rest time.Duration, err error)
	// Standing says how far it has got.
	Standing() Standing
	Close(ctx context.Context)
}

// Standing is how far a tracker has got.
type Standing struct {
	// Begun is set once it has followed all of the window.
	Begun bool
	// AsOf is a time before which every change has been emitted, or else has been lost.
	AsOf time.Time
	// Gaps are where it is not following, so that a listing would be of no use yet.
	Gaps []ring.Span
	// Size is the memory that it holds, in the units of a [Budget].
	Size int
}

// Feed follows one window for all of its watches. One task makes every read, also those for
// a single watch, so each watch gets what is read in the order of its reading.
type Feed struct {
	// Query is as [query.Query.Watched] returns it.
	Query    query.Query
	watchers *Watchers
	local    *member.Local
	wake     env.Signal
	// turn and pager are the task's own.
	turn  int
	pager scan.Pager

	mu       sync.Mutex
	inboxes  []*inbox
	standing Standing
	// err is set once it takes no more watches: it has had none, or has failed.
	err error
}

func newFeed(ws *Watchers, q query.Query) *Feed {
	world := ws.Local.Env
	return &Feed{Query: q, watchers: ws, local: ws.Local, wake: world.NewSignal(), standing: Standing{AsOf: world.Now()}}
}

// NewTail returns a tail that wakes the feed's task.
func (f *Feed) NewTail(q query.Query) *changelog.Tail { return f.watchers.Tails.NewTail(q, f.wake) }

// Emit gives events to all watches.
func (f *Feed) Emit(events []Event) {
	if len(events) > 0 {
		f.each(func(in *inbox) { in.offer(events) })
	}
}

// Lose says that changes in a span may have been missed. A watch that has yet to list it has lost nothing.
func (f *Feed) Lose(span ring.Span) {
	now := f.local.Env.Now()
	f.each(func(in *inbox) {
		if len(span.Intersect(f.Query.Window).Without(in.unlisted)) > 0 {
			in.reset(now)
		}
	})
	f.wake.Raise()
}

// Listing reports whether some watch is ready for the next page of its listing.
func (f *Feed) Listing() (listing bool) {
	now := f.local.Env.Now()
	f.each(func(in *inbox) { listing = listing || !in.toList(f.standing.Gaps, now).IsEmpty() })
	return listing
}

func (f *Feed) each(do func(*inbox)) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, in := range f.inboxes {
		do(in)
	}
}

// attach returns nil if the feed has ended.
func (f *Feed) attach(initial bool, budget *Budget) *inbox {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.err != nil {
		return nil
	}
	in := newInbox(f.Query.Window, f.local.Env, budget, initial)
	f.inboxes = append(f.inboxes, in)
	f.wake.Raise()
	return in
}

func (f *Feed) detach(in *inbox, cause error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if in.err != nil {
		return
	}
	in.end(cause)
	if f.inboxes = slices.DeleteFunc(f.inboxes, func(other *inbox) bool { return other == in }); len(f.inboxes) == 0 {
		f.err = context.Canceled
		f.wake.Raise()
	}
}

// receive returns a watch's next events, or after a short while none.
func (f *Feed) receive(ctx context.Context, in *inbox) ([]Event, error) {
	if events, err := f.take(in); len(events) > 0 || err != nil {
		return events, errors.Join(err, ctx.Err())
	}
	return nil, in.wake.Wait(ctx, timing.WatchRetry.First)
}

func (f *Feed) take(in *inbox) ([]Event, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	// The watch looks for itself, since the task may be held up in a read.
	if now := f.local.Env.Now(); in.err == nil && in.behind(f.standing.AsOf, now) {
		in.reset(now)
	}
	events := in.take()
	if len(events) == 0 {
		return nil, in.err
	}
	if !in.complete() {
		f.wake.Raise()
	}
	return events, nil
}

// current returns the tracker's last standing.
func (f *Feed) current() Standing {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.standing
}

func (f *Feed) run(ctx context.Context, tracker Tracker) {
	var err error
	for err == nil {
		err = f.step(ctx, tracker)
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, in := range f.inboxes {
		in.end(err)
	}
	f.inboxes, f.err = nil, err
}

func (f *Feed) step(ctx context.Context, tracker Tracker) error {
	rest, err := tracker.Step(ctx)
	if err != nil {
		return err
	}
	standing := tracker.Standing()
	f.charge(standing.Size)
	job, err := f.plan(standing)
	switch {
	case err != nil:
		return err
	case f.local.Stopped():
		return member.ErrStopped
	case len(job.owed) > 0:
		return f.fetchOwed(ctx, tracker, job)
	case !job.span.IsEmpty():
		return f.list(ctx, tracker, job)
	case rest > 0:
		return f.wake.Wait(ctx, min(rest, timing.WatchRetry.First))
	}
	return ctx.Err()
}

// charge ends the watches whose budgets have no room for the tracker's size.
func (f *Feed) charge(size int) {
	var over []*inbox
	var causes []error
	f.each(func(in *inbox) {
		if err := in.charge(size); err != nil {
			over, causes = append(over, in), append(causes, err)
		}
	})
	for i, in := range over {
		// Watches whose callers have gone make room first.
		if !errors.Is(causes[i], errAllOverBudget) || !f.watchers.journals.dropIdle(0) {
			f.detach(in, causes[i])
		}
	}
}

// job is a read that one watch wants: a page of its listing, or puts that it is owed.
type job struct {
	in *inbox
	// resets is the watch's count when it asked.
	resets int
	span   ring.Span
	first  bool
	owed   []ring.Key
}

// plan tells the watches that have caught up, and picks the next one that wants a read.
func (f *Feed) plan(standing Standing) (next job, err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.standing = standing
	now := f.local.Env.Now()
	for _, in := range f.inboxes {
		in.tidy(now, len(standing.Gaps) == 0 && now.Sub(standing.AsOf).Abs() < timing.WatchBehind/2)
	}
	for range f.inboxes {
		f.turn = (f.turn + 1) % len(f.inboxes)
		in := f.inboxes[f.turn]
		next = job{in: in, resets: in.resets, owed: in.toFetch(now), span: in.toList(standing.Gaps, now), first: in.listed == 0}
		if len(next.owed) > 0 || !next.span.IsEmpty() {
			break
		}
	}
	return next, f.err
}

func (f *Feed) list(ctx context.Context, tracker Tracker, j job) error {
	q := f.Query
	if q.Limit = wire.MaxBatch; j.first {
		q.Limit = records.FirstPage
	}
	f.pager.Window = j.span
	page, err := records.ReadPage(ctx, tracker, &f.pager, records.PageQuery{Query: q, Hasty: true})
	if err != nil {
		return err
	}
	if page.Window == j.span {
		f.pager = scan.Pager{} // only the pages of one span count as empty in a row
	}
	found := slices.Collect(page.Records) // first, since that may add holes
	f.finish(j, func(now time.Time) { j.in.list(page.Window, page.Holes, found, now) })
	return nil
}

func (f *Feed) fetchOwed(ctx context.Context, tracker Tracker, j job) error {
	names := make([]string, len(j.owed))
	for i, key := range j.owed {
		names[i] = key.Name
	}
	slices.Sort(names)
	found, err := records.GetMany(ctx, tracker, slices.Compact(names), f.Query)
	var holes []ring.Span
	if partial, ok := errors.AsType[*scan.PartialError](err); ok {
		holes = partial.Holes
	} else if err != nil {
		return err
	}
	f.finish(j, func(now time.Time) { j.in.repay(j.owed, found, holes, now) })
	return nil
}

// finish gives a watch the result of its job, unless it has been reset meanwhile.
func (f *Feed) finish(j job, give func(now time.Time)) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if j.in.resets == j.resets {
		give(f.local.Env.Now())
	}
}
