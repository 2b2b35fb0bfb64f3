// Package watch follows changes to a range of records.
//
// All of a peer's watches of one window share a [Feed]. Its [Tracker], which comes from the layout,
// turns the hosts' logs into events. The feed hands those to each watch, lists the window for one
// that wants that, and resets one that may have missed something.
package watch

import (
	"context"
	"iter"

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

// Deletion returns the event for a record that has gone.
func Deletion(key ring.Key, seq uint64, reason Reason) Event {
	return Event{Type: Delete, Reason: reason, Record: protocol.Record{Name: key.Name, Publisher: key.Publisher.PeerID(), Seq: seq}}
}

// weight is about what an event takes in memory.
func (e *Event) weight() int { return 256 + int(records.SizeOf(e.Record)) }

// Watch yields the changes to a query's window until ctx ends, which is its last
// error. With the query's Initial it first lists the window. Changes to one record that
// come close together may be reported as one. The budget may be nil.
func (ws *Watchers) Watch(ctx context.Context, q query.Query, budget *Budget) iter.Seq2[Event, error] {
	if q.Resumable {
		return ws.resume(ctx, q, budget)
	}
	return func(yield func(Event, error) bool) {
		w := ws.Open(q, budget)
		defer w.Close()
		for {
			events, err := w.feed.receive(ctx, w.inbox)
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
