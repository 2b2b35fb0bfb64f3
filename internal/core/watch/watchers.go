package watch

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/changelog"
	"github.com/skipgraph/skipgraph/internal/core/member"
	"github.com/skipgraph/skipgraph/internal/core/query"
)

// Watchers are the watches that this peer runs. Those of one query share a feed.
type Watchers struct {
	Local *member.Local
	Tails *changelog.Tails
	// Track returns the tracker for a new feed. It is set before the first watch.
	Track func(*Feed) Tracker

	mu    sync.Mutex
	feeds []*Feed

	journals journals
}

// Stream is one watch's place in a feed.
type Stream struct {
	feed  *Feed
	inbox *inbox
}

// Open begins a watch, which the caller must close. The budget may be nil.
func (ws *Watchers) Open(q query.Query, budget *Budget) Stream {
	ws.mu.Lock()
	defer ws.mu.Unlock()
	for _, f := range ws.feeds {
		if !f.Query.SameWatch(q) {
			continue
		}
		if in := f.attach(q.Initial, budget); in != nil {
			return Stream{f, in}
		}
	}
	if len(ws.feeds) >= crowdedFeeds {
		ws.journals.dropIdle(0)
	}
	f := newFeed(ws, q.Watched())
	w, tracker := Stream{f, f.attach(q.Initial, budget)}, ws.Track(f)
	ws.feeds = append(ws.feeds, f)
	ws.Local.Env.Go(func(ctx context.Context) {
		f.run(ctx, tracker)
		ws.remove(f)
		tracker.Close(ctx)
	})
	return w
}

// Close ends the watch.
func (s Stream) Close() { s.feed.detach(s.inbox, context.Canceled) }

// Take returns the next events, and does not wait for any.
func (s Stream) Take() ([]Event, error) { return s.feed.take(s.inbox) }

// AsOf returns a time before which every change is among the events so far, or else the zero time.
func (s Stream) AsOf() time.Time {
	s.feed.mu.Lock()
	defer s.feed.mu.Unlock()
	if standing := s.feed.standing; standing.Begun && s.inbox.complete() && len(s.inbox.queue) == 0 {
		return standing.AsOf
	}
	return time.Time{}
}

func (ws *Watchers) remove(f *Feed) {
	ws.mu.Lock()
	defer ws.mu.Unlock()
	ws.feeds = slices.DeleteFunc(ws.feeds, func(other *Feed) bool { return other == f })
}
