package watch

import (
	"context"
	"slices"
	"sync"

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

// watch is one caller's place in a feed.
type watch struct {
	feed  *Feed
	inbox *inbox
}

func (ws *Watchers) open(q query.Query, budget *Budget) watch {
	ws.mu.Lock()
	defer ws.mu.Unlock()
	for _, f := range ws.feeds {
		if !f.Query.SameWatch(q) {
			continue
		}
		if in := f.attach(q.Initial, budget); in != nil {
			return watch{f, in}
		}
	}
	if len(ws.feeds) >= crowdedFeeds {
		ws.journals.dropIdle(0)
	}
	f := newFeed(ws, q.Watched())
	w, tracker := watch{f, f.attach(q.Initial, budget)}, ws.Track(f)
	ws.feeds = append(ws.feeds, f)
	ws.Local.Env.Go(func(ctx context.Context) {
		f.run(ctx, tracker)
		ws.remove(f)
		tracker.Close(ctx)
	})
	return w
}

func (w watch) close() { w.feed.detach(w.inbox, context.Canceled) }

func (ws *Watchers) remove(f *Feed) {
	ws.mu.Lock()
	defer ws.mu.Unlock()
	ws.feeds = slices.DeleteFunc(ws.feeds, func(other *Feed) bool { return other == f })
}
