package records

import (
	"context"
	"iter"
	"slices"
	"strings"
	"time"

	"github.com/tidwall/btree"

	"github.com/skipgraph/skipgraph/internal/ring"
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
)

// Event is one step of a watch.
type Event struct {
	Type   EventType
	Record protocol.Record
}

// Watch yields the changes to a query's window until ctx ends, which is its last
// error. With initial it first lists the window. Changes to one record that come
// close together may be reported as one.
//
// It gets pages from the window's feed, and reports how each differs from what it has
// seen. So its events are as good as any other read.
func (ws *Watchers) Watch(ctx context.Context, source Source, q Query, initial bool) iter.Seq2[Event, error] {
	q = Query{Window: q.Window.Intersect(allNames), Publisher: q.Publisher, Brief: q.Brief}
	return func(yield func(Event, error) bool) {
		f, in := ws.attach(source, q, initial)
		defer ws.detach(f, in)
		w := &watch{seen: btree.NewBTreeGOptions(func(a, b seenRecord) bool { return a.key.Less(b.key) }, btree.Options{NoLocks: true})}
		for {
			d, err := f.receive(ctx, in)
			if err != nil {
				yield(Event{}, err)
				return
			}
			for _, event := range append(w.apply(d), w.dropExpired(ws.Local.Env.Now())...) {
				if !yield(event, nil) {
					return
				}
			}
		}
	}
}

// delivery is what a feed gives a watch: a page, or else Synced or Reset. The zero
// delivery only lets the watch look at the time.
type delivery struct {
	page *wholePage
	// quiet is set on the first pages of a watch that lists nothing.
	quiet  bool
	marker EventType
}

// wholePage is a page that has been read to its end. Watches share it, and do not change it.
type wholePage struct {
	window  ring.Span
	records []protocol.Record
	holes   []ring.Span
	silent  []ring.Peer
	removed map[ring.Key]uint64
	// degraded is set if a host was done without.
	degraded bool
}

// inHole reports whether a replica of a record may be missing from the page.
func (p *wholePage) inHole(key ring.Key) bool {
	return slices.ContainsFunc(p.holes, func(hole ring.Span) bool { return hole.Contains(key) || hole.From.Before() == key })
}

// watch is what one caller of Watch has been told.
type watch struct {
	seen *btree.BTreeG[seenRecord]
	// expiry is no later than the first expiry among seen.
	expiry time.Time
}

type seenRecord struct {
	key     ring.Key
	seq     uint64
	expires time.Time
}

func (w *watch) apply(d delivery) (events []Event) {
	switch {
	case d.marker == Reset:
		w.seen.Clear()
		fallthrough
	case d.marker == Synced:
		return []Event{{Type: d.marker}}
	case d.page == nil:
		return nil
	}
	present := make(map[ring.Key]bool, len(d.page.records))
	for _, r := range d.page.records {
		now := seenRecord{KeyOf(r), r.Seq, r.Expires}
		present[now.key] = true
		before, known := w.seen.Get(now)
		if known && (before.seq == now.seq || before.seq > now.seq && (d.page.degraded || d.page.inHole(now.key))) {
			continue
		}
		now.key.Name = strings.Clone(now.key.Name) // not the whole message
		w.seen.Set(now)
		if w.noteExpiry(r.Expires); !d.quiet {
			events = append(events, Event{Put, r})
		}
	}
	return append(events, w.drop(d.page.window, func(s seenRecord) bool {
		return !present[s.key] && (!d.page.inHole(s.key) || d.page.removed[s.key] > s.seq)
	})...)
}

func (w *watch) noteExpiry(at time.Time) {
	if !at.IsZero() && (w.expiry.IsZero() || at.Before(w.expiry)) {
		w.expiry = at
	}
}

func (w *watch) drop(window ring.Span, gone func(seenRecord) bool) (events []Event) {
	w.seen.Ascend(seenRecord{key: window.From}, func(s seenRecord) bool {
		if window.Contains(s.key) && gone(s) {
			events = append(events, Event{Delete, protocol.Record{Name: s.key.Name, Publisher: s.key.Publisher.PeerID(), Seq: s.seq}})
		}
		return window.Contains(s.key)
	})
	for _, event := range events {
		w.seen.Delete(seenRecord{key: KeyOf(event.Record)})
	}
	return events
}

// dropExpired goes by this peer's clock, as its listings do.
func (w *watch) dropExpired(now time.Time) []Event {
	if w.expiry.IsZero() || now.Before(w.expiry) {
		return nil
	}
	w.expiry = time.Time{}
	return w.drop(allNames, func(s seenRecord) bool {
		if s.expires.After(now) {
			w.noteExpiry(s.expires)
		}
		return !s.expires.IsZero() && !s.expires.After(now)
	})
}
