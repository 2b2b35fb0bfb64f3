package overlay

import (
	"context"
	"fmt"
	"iter"

	"github.com/skipgraph/skipgraph/internal/core/query"
	"github.com/skipgraph/skipgraph/internal/core/watch"
)

// EventType is the kind of an [Event].
type EventType string

// The kinds of event.
const (
	// EventPut is a record that is new or has changed.
	EventPut EventType = "put"
	// EventDelete is a record that has gone, for the event's Reason. Rely only on its
	// name and publisher.
	EventDelete EventType = "delete"
	// EventSynced ends a listing: the watcher's copy is now complete.
	EventSynced EventType = "synced"
	// EventReset says that changes may have been missed. Drop the copy: a fresh
	// listing follows, and then EventSynced.
	EventReset EventType = "reset"
	// EventBookmark opens a watch under [Resume] and ends [Node.Changes]. It has only an ID.
	EventBookmark EventType = "bookmark"
)

// Reason says why a record went.
type Reason string

// The reasons.
const (
	// ReasonWithdrawn means that its publisher deleted it.
	ReasonWithdrawn Reason = "withdrawn"
	// ReasonExpired means that its TTL ran out.
	ReasonExpired Reason = "expired"
	// ReasonUnavailable means that its hosts have gone, or no longer serve it. It may come back.
	ReasonUnavailable Reason = "unavailable"
)

// Event is one step of a watch. Record is set for a put and a delete.
type Event struct {
	Type   EventType
	Record Record
	// Reason is set for a delete, and ID under [Resume] and by [Node.Changes].
	Reason Reason
	ID     string
}

var eventTypes = map[watch.EventType]EventType{
	watch.Put:      EventPut,
	watch.Delete:   EventDelete,
	watch.Synced:   EventSynced,
	watch.Reset:    EventReset,
	watch.Bookmark: EventBookmark,
}

var reasons = map[watch.Reason]Reason{
	watch.Withdrawn: ReasonWithdrawn, watch.Lapsed: ReasonExpired, watch.Unavailable: ReasonUnavailable,
}

func eventOf(q query.Query, e watch.Event) Event {
	return Event{Type: eventTypes[e.Type], Record: rowOf(q, e.Record), Reason: reasons[e.Reason], ID: e.Position.String()}
}

// Watch reports changes to the records that the options select, as their hosts
// push them, from the call until the loop stops or ctx ends. With [Initial] it first
// lists the records as puts, and no change falls between the listing and the stream.
// Changes to one record in quick succession may arrive as one, and a
// [Renewal] does not arrive. With [Resume] a later call can go on from any event.
//
// An error comes last. [Limit], [Delimiter] and [Local] do not apply.
func (n *Node) Watch(ctx context.Context, options ...QueryOption) iter.Seq2[Event, error] {
	return stream(ctx, n, "watch", func(ctx context.Context, emit func(Event) bool) error {
		q, err := newQuery(options)
		if err != nil {
			return err
		}
		if q.Limit != 0 || q.Delimiter != "" || q.Local {
			return fmt.Errorf("%w: a watch takes no limit and no delimiter, and cannot be local", ErrInvalidQuery)
		}
		q.Trace = nil // It would grow for as long as the watch runs.
		var last watch.Position
		for e, err := range n.index.Watch(ctx, q, nil) {
			if e.Type == watch.Bookmark && e.Position == last {
				continue
			}
			last = e.Position
			if err != nil || !emit(eventOf(q, e)) {
				return err
			}
		}
		return ctx.Err()
	})
}
