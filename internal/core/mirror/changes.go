package mirror

import (
	"context"
	"fmt"
	"iter"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/query"
	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/scan"
	"github.com/skipgraph/skipgraph/internal/core/store"
	"github.com/skipgraph/skipgraph/internal/core/watch"
)

// commitWait is how long a listing waits for a change that is on its way to the disk.
const commitWait = 5 * time.Millisecond

// At returns the position just before a time, which any copy can go on from.
func At(t time.Time) watch.Position { return watch.Position{Event: nanosOf(t.Add(-time.Nanosecond))} }

// Changes yields the last change of each selected record since a position, in the order in which
// they were applied, and then a Bookmark. From the zero Position it lists what there is, and
// ends that with Synced. If it no longer has all the changes, it yields a Reset and does the same.
func (m *Mirror) Changes(ctx context.Context, since watch.Position, q query.Query) iter.Seq2[watch.Event, error] {
	return func(yield func(watch.Event, error) bool) {
		holes, err := m.vouch(q)
		if err != nil {
			yield(watch.Event{}, err)
			return
		}
		r := replay{copy: m.copy, q: records.PageQuery{Query: q}, after: since.Event, lost: since.Watch != 0 && since.Watch != m.copy.id}
		if since == (watch.Position{}) {
			r.beginListing()
		}
		for done := false; !done; {
			var events []watch.Event
			if events, done, err = r.next(ctx); err != nil {
				yield(watch.Event{}, fmt.Errorf("reading the mirror: %w", err))
				return
			}
			for _, e := range events {
				// Synced would tell the caller that its own copy is whole.
				if (e.Type != watch.Synced || holes == nil) && !yield(e, nil) {
					return
				}
			}
		}
		if holes != nil {
			yield(watch.Event{}, &scan.PartialError{Holes: holes})
		}
	}
}

// replay is one reading of the changes.
type replay struct {
	copy  *Copy
	q     records.PageQuery
	after uint64
	// lost is set if the caller's position is of another copy.
	lost bool
	// listedAt, unless zero, is the last number at the start of a listing. No delete up to there is news.
	listedAt uint64
}

func (r *replay) beginListing() { r.after, r.lost, r.listedAt = 0, false, r.copy.current().Last }

func (r *replay) position() watch.Position { return watch.Position{Watch: r.copy.id, Event: r.after} }

// next returns the events of one page of the index.
func (r *replay) next(ctx context.Context) (events []watch.Event, done bool, err error) {
	const pageSize = 256
	// What lies past this number may be visible, and not yet be on disk.
	last := r.copy.current().Last
	notes, err := r.copy.store.FirstNotes(ctx, store.Changes, indexKey(r.after+1), pageSize)
	if err != nil {
		return nil, false, err
	}
	from, done := max(r.after, r.listedAt), len(notes) < pageSize
	moved := false // a row has changed since last was read, and so comes later
	for _, note := range notes {
		number, key, err := parseIndex(note)
		if err != nil {
			return nil, false, err
		}
		if number > last {
			done, moved = true, true
			break
		}
		if r.after = number; r.q.Window.Contains(key) && r.copy.base.Wanted(r.q.Query, key) {
			row, err := r.copy.get(ctx, key)
			if err != nil {
				return nil, false, err
			}
			events, moved = r.add(events, row), moved || row != nil && row.number != number
		}
	}
	// Last, since rows may have been collected meanwhile.
	if r.lost || from < r.copy.current().Horizon {
		r.beginListing()
		return []watch.Event{{Type: watch.Reset}}, false, ctx.Err()
	}
	if done && moved && r.listedAt != 0 { // Synced must not lack that row
		return events, false, r.copy.base.Local.Env.Sleep(ctx, commitWait)
	}
	if done {
		events = r.finish(events, last)
	}
	return events, done, ctx.Err()
}

// add appends a row's event, unless the row has changed again and so comes later.
func (r *replay) add(events []watch.Event, row *row) []watch.Event {
	if row == nil || row.number != r.after || !row.live && r.after <= r.listedAt || row.live && r.copy.base.Objection(row.Record) != nil {
		return events
	}
	e := row.event()
	e.Position = r.position()
	return append(events, e)
}

func (r *replay) finish(events []watch.Event, last uint64) []watch.Event {
	if r.after = last; r.listedAt != 0 {
		events = append(events, watch.Event{Type: watch.Synced, Position: r.position()})
	}
	return append(events, watch.Event{Type: watch.Bookmark, Position: r.position()})
}
