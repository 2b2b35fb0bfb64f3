package watch

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"slices"
	"sync"

	"github.com/skipgraph/skipgraph/internal/core/changelog"
	"github.com/skipgraph/skipgraph/internal/core/env"
	"github.com/skipgraph/skipgraph/internal/core/member"
	"github.com/skipgraph/skipgraph/internal/core/query"
	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/timing"
)

const (
	// maxIdle and maxIdleWeight bound the watches that run on without a caller. The one
	// whose caller went last is kept whatever it weighs.
	maxIdle, maxIdleWeight = 512, 64 << 20
	// From crowdedFeeds on, those give way to a new watch, before hosts would refuse it.
	crowdedFeeds = changelog.MaxPerPeer * 3 / 4
)

var errLost = errors.New("the watch no longer has the events after this position")

// Position names an event of a watch that can be resumed. The zero Position begins a new one.
type Position struct{ Watch, Event uint64 }

const positionFormat = "%016x-%d"

// String is the ID of the event, and empty for the zero Position.
func (p Position) String() string {
	if p == (Position{}) {
		return ""
	}
	return fmt.Sprintf(positionFormat, p.Watch, p.Event)
}

// PositionOf is the inverse of String. It takes a damaged ID for one of a watch that has ended.
func PositionOf(id string) (p Position) {
	if _, _ = fmt.Sscanf(id, positionFormat, &p.Watch, &p.Event); p.String() != id {
		return Position{Event: 1}
	}
	return p
}

// resume is Watch with a Position on each event, and a Bookmark first and after each
// timing.WatchHeartbeat with no event. The watch runs on for a while after its caller has
// gone, and a call with one of its positions and the same query yields just the events after
// that. If it cannot, it begins anew with a Reset.
func (ws *Watchers) resume(ctx context.Context, q query.Query, budget *Budget) iter.Seq2[Event, error] {
	return func(yield func(Event, error) bool) {
		from := PositionOf(q.After)
		for err := errLost; errors.Is(err, errLost); {
			reader := ws.Local.Env.NewSignal()
			j := ws.journals.find(from.Watch)
			if j == nil || !j.query.SameWatch(q) || !j.enter(reader, from.Event) {
				if ws.Local.Stopped() {
					yield(Event{}, member.ErrStopped)
					return
				}
				j = ws.startJournal(ctx, q, from != Position{}, budget, reader)
				from = Position{Watch: j.id}
			}
			if err = ws.replay(ctx, j, reader, &from, yield); err != nil && !errors.Is(err, errLost) {
				yield(Event{}, err)
			}
		}
	}
}

// replay yields a journal's events, and moves the position along. It returns nil if yield does.
func (ws *Watchers) replay(ctx context.Context, j *journal, reader env.Signal, at *Position, yield func(Event, error) bool) error {
	defer func() {
		j.exit(reader, ws.Local.Members.Now())
		ws.journals.dropIdle(maxIdle)
	}()
	e, ok, err := Event{Type: Bookmark, Position: *at}, true, error(nil)
	for last := ws.Local.Env.Now(); err == nil; e, ok, err = j.read(at.Event) {
		now := ws.Local.Env.Now()
		if !ok && now.Sub(last).Abs() >= timing.WatchHeartbeat {
			e, ok = Event{Type: Bookmark, Position: *at}, true
		}
		if !ok {
			_ = reader.Wait(ctx, timing.WatchHeartbeat-now.Sub(last).Abs()) // ctx is looked at below
		} else if *at, last = e.Position, now; !yield(e, nil) {
			return nil
		}
		if ctx.Err() != nil {
			return ctx.Err()
		}
	}
	return err
}

// startJournal returns once the watch has begun or has an event, so that nothing is missed after
// its first Bookmark. If that takes long, the watch is going to be reset.
func (ws *Watchers) startJournal(ctx context.Context, q query.Query, reset bool, budget *Budget, reader env.Signal) *journal {
	world := ws.Local.Env
	j := &journal{id: world.Uint64() | 1, query: q.Watched(), room: world.NewSignal(), readers: []env.Signal{reader}}
	if reset {
		q.Initial = true
		j.write([]Event{{Type: Reset}}, nil)
	}
	w, began := ws.Open(q, budget), world.Now()
	ws.journals.add(j)
	world.Go(func(ctx context.Context) { ws.keepJournal(ctx, j, w) })
	_ = ws.Local.Await(ctx, func() bool { // the caller looks at ctx
		return q.Initial || w.feed.current().Begun || j.started() || world.Now().Sub(began).Abs() >= timing.Request
	})
	return j
}

func (ws *Watchers) keepJournal(ctx context.Context, j *journal, w Stream) {
	defer ws.journals.remove(j)
	defer w.Close()
	for weighedAt := 0; !j.endIfIdle(ws.Local.Members.Now() - timing.LingerTicks); {
		size := w.feed.current().Size
		// An idle watch may still be reading its window.
		if j.weigh(size); size-weighedAt >= records.ChunkSize {
			weighedAt = size
			ws.journals.dropIdle(maxIdle)
		}
		if j.full() {
			j.write(nil, j.room.Wait(ctx, timing.Tick))
		} else {
			j.write(w.feed.receive(ctx, w.inbox))
		}
	}
}

// journals are those of all watches that can be resumed.
type journals struct {
	mu  sync.Mutex
	all []*journal
}

func (js *journals) add(j *journal) {
	js.mu.Lock()
	defer js.mu.Unlock()
	js.all = append(js.all, j)
}

func (js *journals) remove(j *journal) {
	js.mu.Lock()
	defer js.mu.Unlock()
	js.all = slices.DeleteFunc(js.all, func(other *journal) bool { return other == j })
}

func (js *journals) find(id uint64) *journal {
	js.mu.Lock()
	defer js.mu.Unlock()
	if i := slices.IndexFunc(js.all, func(j *journal) bool { return j.id == id }); i >= 0 {
		return js.all[i]
	}
	return nil
}

// dropIdle ends the journals that have had no reader for longest, until at most so many are
// left and those are within maxIdleWeight. It reports whether there were any.
func (js *journals) dropIdle(keep int) (dropped bool) {
	js.mu.Lock()
	defer js.mu.Unlock()
	var idle []idleness
	for _, j := range slices.Backward(js.all) {
		if state, isIdle := j.idle(); isIdle {
			idle = append(idle, state)
		}
	}
	slices.SortStableFunc(idle, func(a, b idleness) int { return b.since - a.since })
	weight := 0
	for i, state := range idle {
		if weight += state.weight; i >= keep || i > 0 && weight > maxIdleWeight {
			dropped = state.journal.endIfIdle(state.since) || dropped
		}
	}
	return dropped
}
