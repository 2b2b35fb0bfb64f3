package watch

import (
	"context"
	"fmt"
	"slices"
	"sync"

	"github.com/skipgraph/skipgraph/internal/core/member"
	"github.com/skipgraph/skipgraph/internal/core/query"
	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

var errTooManyWatches = fmt.Errorf("a host serves at most %d different watches of one peer; watch fewer and wider ranges, "+
	"or the same range several times", maxWatchesPerPeer)

// Watchers are the watches that this peer runs. Those of one query share a feed.
type Watchers struct {
	Local *member.Local

	mu    sync.Mutex
	feeds []*feed
	// subscriptions counts the feeds that are subscribed at each host.
	subscriptions map[ring.Peer]int

	journals journals
}

// NewWatchers returns a peer's watches, of which there are none yet.
func NewWatchers(local *member.Local) *Watchers {
	ws := &Watchers{Local: local, subscriptions: map[ring.Peer]int{}}
	local.Members.Subscribe(func(e member.Event) {
		// A peer that is alone reads its own ring without holes, so no feed would notice.
		if e.To == member.Dead && e.From.IsUp() && !e.Announced() && len(local.Members.Snapshot().Up) == 0 {
			ws.mu.Lock()
			defer ws.mu.Unlock()
			for _, f := range ws.feeds {
				f.cutOff()
			}
		}
	})
	return ws
}

func (ws *Watchers) attach(source records.Source, q query.Query, initial bool) (*feed, *inbox) {
	ws.mu.Lock()
	defer ws.mu.Unlock()
	i := slices.IndexFunc(ws.feeds, func(f *feed) bool { return f.query.SameWatch(q) })
	if i < 0 {
		if len(ws.feeds) >= crowdedFeeds {
			ws.journals.dropIdle(0)
		}
		f := newFeed(ws.Local, source, q)
		i, ws.feeds = len(ws.feeds), append(ws.feeds, f)
		ws.Local.Env.Go(func(ctx context.Context) { f.run(ctx, &subscriber{watchers: ws, feed: f}) })
	}
	return ws.feeds[i], ws.feeds[i].attach(initial)
}

func (ws *Watchers) detach(f *feed, in *inbox) {
	ws.mu.Lock()
	defer ws.mu.Unlock()
	if ended := f.detach(in); ended {
		ws.feeds = slices.DeleteFunc(ws.feeds, func(other *feed) bool { return other == f })
	}
}

// Notify takes in a host's notice of changes.
func (ws *Watchers) Notify(request *wire.Notify) wire.Message {
	if len(request.Changed) > maxChanged {
		return nil
	}
	ws.mu.Lock()
	defer ws.mu.Unlock()
	i := slices.IndexFunc(ws.feeds, func(f *feed) bool { return f.id == request.ID })
	if i >= 0 {
		ws.feeds[i].notified(request.Changed)
	}
	return &wire.Subscribed{Known: i >= 0}
}

// count adds to the subscriptions at each host, and reports whether all have room for that.
func (ws *Watchers) count(hosts []ring.Peer, more int) (room bool) {
	ws.mu.Lock()
	defer ws.mu.Unlock()
	if slices.ContainsFunc(hosts, func(p ring.Peer) bool { return ws.subscriptions[p]+more > maxWatchesPerPeer }) {
		return false
	}
	for _, p := range hosts {
		if ws.subscriptions[p] += more; ws.subscriptions[p] == 0 {
			delete(ws.subscriptions, p)
		}
	}
	return true
}

// subscriber keeps one feed subscribed to the hosts of its window. Any other host can
// come to own an interval there only by a swap at one of those, which they report.
// Only the feed's task uses it.
type subscriber struct {
	watchers *Watchers
	feed     *feed
	hosts    []ring.Peer
}

// add subscribes to those of a page's hosts that are new, and reports whether there were
// any, and whether all of them agreed.
func (s *subscriber) add(ctx context.Context, hosts []ring.Peer) (added, all bool, err error) {
	hosts = slices.DeleteFunc(slices.Clone(hosts), func(p ring.Peer) bool { return slices.Contains(s.hosts, p) })
	if len(hosts) == 0 {
		return false, true, nil
	}
	if !s.watchers.count(hosts, +1) {
		return false, false, errTooManyWatches
	}
	answered, _ := s.ask(ctx, hosts, false)
	s.hosts = append(s.hosts, answered...)
	return len(answered) > 0, len(answered) == len(hosts), nil
}

// renew extends the subscriptions, and reports whether every host had kept its own. With
// pending, the feed has then heard of every change that those hosts have seen.
func (s *subscriber) renew(ctx context.Context, pending bool) (kept bool) {
	s.hosts, kept = s.ask(ctx, s.hosts, pending)
	return kept
}

// ask subscribes, and stops counting the hosts that are silent.
func (s *subscriber) ask(ctx context.Context, hosts []ring.Peer, pending bool) (answered []ring.Peer, known bool) {
	known = true
	request := &wire.Subscribe{ID: s.feed.id, Window: s.feed.query.Window, Pending: pending}
	for i, message := range s.feed.local.Hedged(ctx, wire.ToEach(hosts, request)) {
		reply, ok := message.(*wire.Subscribed)
		if known = known && ok && reply.Known; ok {
			answered = append(answered, hosts[i])
			s.feed.notified(reply.Pending[:min(len(reply.Pending), maxChanged)])
		} else {
			s.watchers.count(hosts[i:i+1], -1)
		}
	}
	return answered, known
}

func (s *subscriber) cancel(ctx context.Context) {
	s.feed.local.Hedged(ctx, wire.ToEach(s.hosts, &wire.Subscribe{ID: s.feed.id, Window: s.feed.query.Window, Cancel: true}))
	s.watchers.count(s.hosts, -1)
}
