// Package watch follows changes to a range of records.
//
// [Watchers] are the watches that a peer runs, and [Subscribers] those that it serves as a
// host. Hosts say only where something has changed. A feed reads there again, and each of
// its watches reports how the page differs from what it has seen.
package watch

import (
	"context"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"iter"
	"time"

	"github.com/tidwall/btree"

	"github.com/skipgraph/skipgraph/internal/core/member"
	"github.com/skipgraph/skipgraph/internal/core/query"
	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/protocol"
)

// EventType is the kind of an Event.
type EventType uint8

// The kinds of events.
const (
	// Put is a record that is new or has a new version.
	Put EventType = iota
	// Delete is a record that was withdrawn or has expired. It has no value.
	Delete
	// Synced ends a listing.
	Synced
	// Reset means that changes may have been missed. A fresh listing follows.
	Reset
	// Bookmark only gives the Position that a watch which can be resumed has reached.
	Bookmark
)

// Reason says why a record went.
type Reason uint8

// The reasons.
const (
	// Withdrawn: its publisher deleted it.
	Withdrawn Reason = iota + 1
	// Lapsed: its TTL ran out.
	Lapsed
	// Unavailable: its hosts have gone, or no longer serve it. It may come back.
	Unavailable
)

// Event is one step of a watch. Reason is set for a Delete, and Position if the query is Resumable.
type Event struct {
	Type     EventType
	Record   protocol.Record
	Reason   Reason
	Position Position
}

// Watch yields the changes to a query's window until ctx ends, which is its last
// error. With the query's Initial it first lists the window. Changes to one record that
// come close together may be reported as one. The budget may be nil.
//
// It gets pages from the window's feed, and reports how each differs from what it has
// seen. So its events are as good as any other read.
func (ws *Watchers) Watch(ctx context.Context, source records.Source, q query.Query, budget *Budget) iter.Seq2[Event, error] {
	if q.Resumable {
		return ws.resume(ctx, source, q, budget)
	}
	return func(yield func(Event, error) bool) {
		w := ws.open(source, q, budget)
		defer w.close()
		for {
			events, err := w.next(ctx)
			if err != nil {
				yield(Event{}, err)
				return
			}
			for _, event := range events {
				if !yield(event, nil) {
					return
				}
			}
		}
	}
}

func (ws *Watchers) open(source records.Source, q query.Query, budget *Budget) *watch {
	w := &watch{watchers: ws, local: ws.Local, budget: budget, seen: btree.NewBTreeGOptions(func(a, b seenRecord) bool { return a.key.Less(b.key) }, btree.Options{NoLocks: true})}
	w.feed, w.inbox = ws.attach(source, q.Watched(), q.Initial)
	return w
}

// delivery is what a feed gives a watch: a page, or else Synced or Reset. The zero
// delivery only lets the watch look at the time.
type delivery struct {
	page *wholePage
	// unseen is what is left of a quiet listing. Of the records that the watch first
	// meets there, it reports only news.
	unseen ring.Span
	news   map[ring.Key]bool
	// bare is set if the page has no values to report.
	bare   bool
	marker EventType
	// last is set if the feed has nothing more for the watch.
	last bool
}

// watch is what one caller has been told. One task uses it.
type watch struct {
	watchers *Watchers
	local    *member.Local
	// budget has been charged for so many records.
	budget  *Budget
	charged int
	feed    *feed
	inbox   *inbox
	seen    *btree.BTreeG[seenRecord]
	// expiry is no later than the first expiry among seen.
	expiry time.Time
}

type seenRecord struct {
	key ring.Key
	seq uint64
	// mark tells apart two versions with one number.
	mark    uint32
	expires time.Time
	// value is a hash, for a record that expires and so may be renewed.
	value uint64
	// owed is set if the caller has yet to be told of this version.
	owed bool
}

func seenOf(r protocol.Record) seenRecord {
	s := seenRecord{key: records.KeyOf(r), seq: r.Seq, mark: markOf(r), expires: r.Expires}
	if !r.Expires.IsZero() {
		s.value = binary.BigEndian.Uint64(r.Brief().ValueHash)
	}
	return s
}

func markOf(r protocol.Record) uint32 { return crc32.ChecksumIEEE(r.Signature) }

func (s seenRecord) deleted(reason Reason) Event {
	return Event{Type: Delete, Reason: reason, Record: protocol.Record{Name: s.key.Name, Publisher: s.key.Publisher.PeerID(), Seq: s.seq}}
}

// next returns the next events, or after a short while none.
func (w *watch) next(ctx context.Context) (events []Event, err error) {
	d, err := w.feed.receive(ctx, w.inbox)
	switch {
	case err != nil:
		return nil, err
	case d.marker == Reset:
		w.seen.Clear()
		fallthrough
	case d.marker == Synced:
		events = []Event{{Type: d.marker}}
	case d.page != nil:
		events = w.apply(ctx, d)
	}
	// A watch that is behind may have a renewal still to come.
	if d.last {
		events = append(events, w.dropExpired(w.local.Env.Now())...)
	}
	err, w.charged = w.budget.charge(w.charged, w.seen.Len()), w.seen.Len()
	// Watches whose callers have gone make room first.
	if errors.Is(err, errAllOverBudget) && w.watchers.journals.dropIdle(0) {
		err = nil
	}
	return events, err
}

func (w *watch) close() {
	w.watchers.detach(w.feed, w.inbox)
	_ = w.budget.charge(w.charged, 0) // giving back cannot fail
}

func (w *watch) apply(ctx context.Context, d delivery) (events []Event) {
	page := d.page
	present := make(map[ring.Key]bool, len(page.records))
	for _, r := range page.records {
		before, known := w.seen.Get(seenRecord{key: records.KeyOf(r)})
		if r.Deleted {
			if known && before.seq <= r.Seq {
				w.seen.Delete(before)
				events = append(events, before.deleted(reasonOf(r)))
			}
			continue
		}
		present[records.KeyOf(r)] = true
		if known && (before.seq == r.Seq && before.mark == markOf(r) && !before.owed || before.seq > r.Seq && (page.degraded || page.inHole(before.key))) {
			continue
		}
		now := seenOf(r)
		changed := !d.unseen.Contains(now.key) || d.news[now.key]
		if known {
			changed = before.owed || !records.IsRenewal(r) || before.value != now.value
		} else if !changed && !d.bare {
			continue // leave it to the listing, which first asks for pending reports
		}
		now.owed = changed && d.bare
		w.seen.Set(now)
		if w.noteExpiry(r.Expires); changed && !d.bare {
			events = append(events, Event{Type: Put, Record: r})
		}
	}
	now := w.local.Env.Now()
	for _, s := range w.drop(page.window, func(s seenRecord) bool { return !present[s.key] && !page.inHole(s.key) }) {
		reason := Unavailable
		if s.expired(now) {
			reason = Lapsed
		} else if page.withdrewFrom(ctx, w.local, s.key.Publisher) {
			reason = Withdrawn
		}
		events = append(events, s.deleted(reason))
	}
	return events
}

func reasonOf(tombstone protocol.Record) Reason {
	if tombstone.Expires.IsZero() {
		return Withdrawn
	}
	return Lapsed
}

func (s seenRecord) expired(now time.Time) bool { return !s.expires.IsZero() && !s.expires.After(now) }

func (w *watch) noteExpiry(at time.Time) {
	if !at.IsZero() && (w.expiry.IsZero() || at.Before(w.expiry)) {
		w.expiry = at
	}
}

func (w *watch) drop(window ring.Span, gone func(seenRecord) bool) (dropped []seenRecord) {
	w.seen.Ascend(seenRecord{key: window.From}, func(s seenRecord) bool {
		if window.Contains(s.key) && gone(s) {
			dropped = append(dropped, s)
		}
		return window.Contains(s.key)
	})
	for _, s := range dropped {
		w.seen.Delete(s)
	}
	return dropped
}

// dropExpired goes by this peer's clock, as its listings do.
func (w *watch) dropExpired(now time.Time) (events []Event) {
	if w.expiry.IsZero() || now.Before(w.expiry) {
		return nil
	}
	w.expiry = time.Time{}
	for _, s := range w.drop(ring.AllNames, func(s seenRecord) bool {
		if s.expires.After(now) {
			w.noteExpiry(s.expires)
		}
		return s.expired(now)
	}) {
		events = append(events, s.deleted(Lapsed))
	}
	return events
}
