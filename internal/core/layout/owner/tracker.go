package owner

import (
	"context"
	"slices"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/changelog"
	"github.com/skipgraph/skipgraph/internal/core/member"
	"github.com/skipgraph/skipgraph/internal/core/query"
	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/scan"
	"github.com/skipgraph/skipgraph/internal/core/timing"
	"github.com/skipgraph/skipgraph/internal/core/watch"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

// maxReported bounds the changes that wait for the first read of the window.
const maxReported = 1 << 16

// tracker implements [watch.Tracker]. A record goes with its publisher, and no log says so. So the
// tracker reads its window once and remembers it. The logs say where to read again.
//
// What it could not read, or may not have been told of, it reads again too. So once it has read
// its window, no fault costs a watch more than a delay.
type tracker struct {
	layout *Layout
	local  *member.Local
	feed   *watch.Feed
	tail   *changelog.Tail
	memory *memory
	pager  scan.Pager
	// heardUntil is a time before which every change that the tail's hosts logged has been heard.
	heardUntil time.Time

	// stale is where changes have been reported, since staleSince. todo is those that it is reading, since todoSince.
	stale                 spanSet
	todo                  []ring.Span
	staleSince, todoSince time.Time
	// dense is set while one read is worth trying for many spans of todo.
	dense   bool
	retries retries
	// first is what is left of the first pass through the window.
	first   ring.Span
	cutOffs int64
}

// Track subscribes to each host that owns an interval in the window. Any other can come to
// own one there only by a swap at one of those, which they log.
func (l *Layout) Track(feed *watch.Feed) watch.Tracker {
	q := feed.Query
	q.Tombstones, q.Brief = true, false // it needs to know of renewals, and the entries have no values
	tail := feed.NewTail(q)
	return &tracker{
		layout: l, local: l.base.Local, feed: feed, tail: tail, heardUntil: tail.Began, memory: newMemory(l.base.Local, feed.Query),
		first: q.Window, cutOffs: l.cutOffs.Load(),
	}
}

func (t *tracker) Close(ctx context.Context) { t.tail.Close(ctx) }

func (t *tracker) Standing() watch.Standing {
	times := append(t.retries.ages(), t.heardUntil)
	if len(t.todo) > 0 {
		times = append(times, t.todoSince)
	}
	if len(t.stale) > 0 {
		times = append(times, t.staleSince)
	}
	if !t.first.IsEmpty() && t.memory.size() < watch.LongListing {
		times = append(times, t.tail.Began)
	}
	s := watch.Standing{Begun: len(t.memory.unread) == 0, AsOf: slices.MinFunc(times, time.Time.Compare), Size: t.memory.size()}
	s.Gaps = t.retries.gaps()
	return s
}

func (t *tracker) Step(ctx context.Context) (rest time.Duration, err error) {
	// A peer that is alone reads its own ring without holes, so nothing else would show that.
	if cutOffs := t.layout.cutOffs.Load(); cutOffs != t.cutOffs {
		t.cutOffs = cutOffs
		t.feed.Lose(ring.AllNames)
	}
	t.tail.Receive(t.hear)
	if t.tail.Round.Number == 0 || t.local.Env.Now().Round(0).Sub(t.heardUntil).Abs() >= timing.WatchRenewal {
		t.tail.Renew(ctx, t.hear)
		t.dropSilent(ctx, t.heardUntil)
		t.heardUntil = t.tail.Round.Began
	}
	if len(t.todo) == 0 {
		t.refill()
	}
	rest = timing.WatchRetry.First
	if len(t.todo) > 0 {
		rest, err = 0, t.readChanges(ctx)
	} else { // otherwise a renewal may be among them
		t.feed.Emit(t.memory.dropExpired())
	}
	// A watch's listing does for the first pass.
	if err == nil && !t.first.IsEmpty() && !t.feed.Listing() {
		q := t.feed.Query
		q.Window, q.Limit, q.Brief = t.first, wire.MaxBatch, true
		rest = 0
		_, err = t.read(ctx, q, t.tail.Began)
	}
	return rest, err
}

// dropSilent has the window read again if a log may have gone on unheard since some time.
func (t *tracker) dropSilent(ctx context.Context, since time.Time) {
	if t.tail.Drop(ctx, func(s *changelog.Stretch) bool { return s.Silent || s.Broken }) > 0 {
		t.changed(since, t.feed.Query.Window)
	}
}

// hear dates each change from heardUntil, since its report may have been lost or have waited in a queue.
func (t *tracker) hear(log *changelog.Stretch, entries []wire.LogEntry) {
	for i := range entries {
		e := &entries[i]
		if !e.Kind.HasRecord() {
			t.changed(t.heardUntil, e.Span.WholeRecords())
			continue
		}
		key := records.KeyOf(*e.Record)
		if key.Publisher != log.Host || !t.feed.Query.Window.Contains(key) {
			continue
		}
		t.changed(t.heardUntil, ring.SpanOfRecord(key))
		old := len(t.memory.unread) > 0 && t.tail.Predates(log, e) && !e.Record.Deleted
		if e.Kind != wire.Restated && !old {
			t.memory.report(key, e)
		}
	}
	if len(t.memory.reported) > maxReported {
		t.lose()
	}
}

// lose gives up on telling the changes in what has not been read yet from what was there.
func (t *tracker) lose() {
	clear(t.memory.reported)
	for _, span := range t.memory.unread {
		t.feed.Lose(span)
	}
}

// changed notes that a span may have changed at some time since the given one.
func (t *tracker) changed(since time.Time, span ring.Span) {
	if len(t.stale) == 0 || since.Before(t.staleSince) {
		t.staleSince = since
	}
	t.stale.add(span.Intersect(t.feed.Query.Window))
}

// refill takes on the changes that have been reported, and the retries if they are due.
func (t *tracker) refill() {
	const fewSpans = 4
	now := t.local.Env.Now()
	if t.todoSince = now; len(t.stale) > 0 {
		t.todoSince = t.staleSince
	}
	for _, span := range t.retries.take(now) {
		t.stale.add(span)
	}
	t.todo, t.stale, t.dense = t.stale, nil, len(t.stale) > fewSpans
	slices.SortFunc(t.todo, func(a, b ring.Span) int { return a.From.Compare(b.From) })
}

// readChanges reads a page of todo. Where few records lie between its spans, reading those
// too costs less than the round trips of more reads.
func (t *tracker) readChanges(ctx context.Context) error {
	q, before := t.feed.Query, len(t.todo)
	if q.Window, q.Limit = t.todo[0], records.FirstPage; t.dense {
		q.Window.To = t.todo[before-1].To
	}
	page, err := t.read(ctx, q, t.todoSince)
	if err != nil {
		return err
	}
	t.todo = ring.Subtract(t.todo, []ring.Span{page.Window})
	t.dense = t.dense && len(t.todo) < before-1
	return nil
}

// ReadPage emits what a watch's page shows to have changed, so that the tracker knows all that any watch does.
func (t *tracker) ReadPage(ctx context.Context, q records.PageQuery) (*records.Page, error) {
	since := t.local.Env.Now()
	if !t.first.IsEmpty() {
		since = t.tail.Began
	}
	return t.read(ctx, q.Query, since)
}

func (t *tracker) ReadNames(ctx context.Context, q records.PageQuery, names []string) ([]*records.Page, error) {
	return t.layout.ReadNames(ctx, q, names)
}

// read reads the first page of a span that may have changed since the given time, emits the
// changes, and sees to it that no later one there is missed.
func (t *tracker) read(ctx context.Context, q query.Query, since time.Time) (*records.Page, error) {
	began := t.local.Env.Now()
	t.pager.Window = q.Window
	page, err := records.ReadPage(ctx, t.layout, &t.pager, records.PageQuery{Query: q, Hasty: true})
	if err != nil {
		return nil, err
	}
	if page.Window == q.Window {
		t.pager = scan.Pager{} // only the pages of one span count as empty in a row
	}
	found := slices.Collect(page.Records) // first, since that may add holes
	page.Records = slices.Values(found)

	unread := slices.ContainsFunc(t.memory.unread, page.Window.Overlaps)
	events, again := t.memory.apply(ctx, page, found, q.Brief && !t.feed.Query.Brief)
	t.feed.Emit(events)
	for _, key := range again {
		t.changed(since, ring.SpanOfRecord(key))
	}
	if page.Window.Contains(t.first.From) {
		t.first.From = page.Window.To
	}
	if !t.first.Overlaps(page.Window) { // or it is a read of changes, ahead of the first pass
		t.memory.markRead(page)
	}
	for _, span := range page.Tolerated {
		t.retries.spans.add(span.WholeRecords().Intersect(page.Window))
	}
	for _, hole := range page.Holes {
		t.retries.addHole(hole.WholeRecords().Intersect(page.Window), since)
	}
	return page, t.follow(ctx, page, unread, began, since)
}

// follow subscribes to those of a page's hosts that are new. The page is the last word only if
// their logs reach back to when it began to be read.
func (t *tracker) follow(ctx context.Context, page *records.Page, unread bool, began, since time.Time) error {
	hosts := t.tail.Lacking(page.Hosts)
	if len(hosts) == 0 {
		return nil
	}
	logs, err := t.tail.Open(ctx, hosts)
	t.tail.Start(ctx, logs, t.hear)
	if len(logs) < len(hosts) {
		t.retries.addHole(page.Window, since)
	}
	if slices.ContainsFunc(logs, func(s *changelog.Stretch) bool { return s.Since.After(began) }) {
		t.changed(since, page.Window)
	}
	if unread && slices.ContainsFunc(logs, func(s *changelog.Stretch) bool { return !s.Full }) {
		t.feed.Lose(page.Window)
	}
	t.dropSilent(ctx, since)
	return err
}
