package sim

import (
	"context"
	"fmt"
	"iter"
	"reflect"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/query"
	"github.com/skipgraph/skipgraph/internal/core/watch"
)

// transcript holds a watcher that reconnects to its promise: it gets exactly the events
// after the last that it saw, or else a Reset.
type transcript struct {
	seen watch.Position
	// lost are the events that were sent to it as its connection broke.
	lost []watch.Event
}

// hear returns an error for an event that is not the next one.
func (t *transcript) hear(e watch.Event) error {
	expected := watch.Position{Watch: t.seen.Watch, Event: t.seen.Event + 1}
	switch {
	case e.Type == watch.Bookmark && (t.seen == watch.Position{} || e.Position == t.seen):
	case e.Type == watch.Bookmark:
		return fmt.Errorf("it came back in time with %v, and was given the new watch %v", t.seen, e.Position)
	case e.Position != expected:
		return fmt.Errorf("it got the event %v after %v", e.Position, t.seen)
	case len(t.lost) > 0 && !reflect.DeepEqual(t.lost[0], e):
		return fmt.Errorf("the event %v was %+v, and is now %+v", e.Position, t.lost[0], e)
	case len(t.lost) > 0:
		t.lost = t.lost[1:]
	}
	t.seen = e.Position
	return nil
}

// reconnecting is a watch whose connection breaks now and then, with an event on its way.
func (m *watcher) reconnecting(ctx context.Context, r *run, initial bool) iter.Seq2[watch.Event, error] {
	const meanEvents, longestAbsence = 40, 10 * time.Second
	p := m.process.peer
	return func(yield func(watch.Event, error) bool) {
		var t transcript
		for {
			from := t.seen
			if r.resumesWrongly && from.Event > 0 {
				from.Event--
			}
			var sent []watch.Event
			for e, err := range p.Index.Watch(ctx, query.Query{Window: m.window, Initial: initial, Resumable: true, After: from.String()}, nil) {
				if err != nil {
					yield(e, err)
					return
				}
				if len(t.lost) == 0 && e.Type != watch.Bookmark && r.world.now < r.until && r.world.Rand.IntN(meanEvents) == 0 {
					sent = append(sent, e)
					break
				}
				if err := t.hear(e); err != nil {
					r.fail(fmt.Errorf("the watcher at %v: %w", p, err))
					return
				}
				if e.Type != watch.Bookmark && !yield(e, nil) {
					return
				}
			}
			absence := r.between(0, longestAbsence)
			r.result.Resumes, t.lost, m.back = r.result.Resumes+1, sent, r.world.now+absence
			_ = Sleep(ctx, absence) // a task's context does not end
		}
	}
}
