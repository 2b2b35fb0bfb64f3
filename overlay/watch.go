package overlay

import (
	"context"
	"fmt"
	"iter"

	"github.com/skipgraph/skipgraph/internal/records"
)

// EventType is the kind of an [Event].
type EventType string

// The kinds of event.
const (
	// EventPut is a record that is new or has changed.
	EventPut EventType = "put"
	// EventDelete is a record that was deleted or has expired. Rely only on its
	// name and publisher.
	EventDelete EventType = "delete"
	// EventSynced ends a listing: the watcher's copy is now complete.
	EventSynced EventType = "synced"
	// EventReset says that changes may have been missed. Drop the copy: a fresh
	// listing follows, and then EventSynced.
	EventReset EventType = "reset"
)

// Event is one step of a watch. Record is set for a put and a delete.
type Event struct {
	Type   EventType
	Record Record
}

var eventTypes = map[records.EventType]EventType{
	records.Put:    EventPut,
	records.Delete: EventDelete,
	records.Synced: EventSynced,
	records.Reset:  EventReset,
}

// Watch reports changes to the records that the options select, as their hosts
// push them, until the loop stops or ctx ends. With [Initial] it first lists the
// records as puts, and no change falls between the listing and the stream.
// Changes to one record in quick succession may arrive as one.
//
// An error comes last. [Limit] and [Delimiter] do not apply.
func (n *Node) Watch(ctx context.Context, options ...QueryOption) iter.Seq2[Event, error] {
	return stream(ctx, n, "watch", func(ctx context.Context, emit func(Event) bool) error {
		q, err := newQuery(options)
		if err != nil {
			return err
		}
		if q.Limit != 0 || q.delimiter != "" {
			return fmt.Errorf("%w: a watch takes no limit and no delimiter", ErrInvalidQuery)
		}
		q.Trace = nil // It would grow for as long as the watch runs.
		for event, err := range n.index.Watch(ctx, q.Query, q.initial) {
			if err != nil || !emit(Event{Type: eventTypes[event.Type], Record: q.row(event.Record)}) {
				return err
			}
		}
		return ctx.Err()
	})
}
