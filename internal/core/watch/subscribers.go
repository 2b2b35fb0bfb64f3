package watch

import (
	"context"
	"slices"
	"sync"

	"github.com/skipgraph/skipgraph/internal/core/member"
	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/timing"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

const (
	// maxWatches and maxWatchesPerPeer bound the watches that one host serves.
	maxWatches        = 4096
	maxWatchesPerPeer = 256
	// maxChanged is how many changed spans are kept apart before they are joined.
	maxChanged = 64
)

// Subscribers are the watches that this peer serves as a host. They are told only
// where something has changed, so a slow watcher costs a bounded number of spans.
type Subscribers struct {
	Local *member.Local
	// Own are this peer's watches, which are told without the network.
	Own *Watchers
	DB  *records.DB

	mu  sync.Mutex
	all []*subscription
}

type subscription struct {
	watcher ring.Peer
	id      uint64
	window  ring.Span
	lease   int
	changed spanSet
	// sending is set while a task is delivering changed, and sent is what it has on its way.
	sending bool
	sent    spanSet
}

func (sub *subscription) pending() (spans spanSet) {
	for _, span := range slices.Concat(sub.sent, sub.changed) {
		spans.addReport(span)
	}
	return spans
}

// Subscribe starts, renews or ends a subscription. It returns nil if there are too many.
func (s *Subscribers) Subscribe(from ring.Peer, request *wire.Subscribe) wire.Message {
	// A read can see a change that is still being synced, and so has no report yet.
	if request.Pending {
		_ = s.DB.Flush(context.Background()) // a commit that failed has ended too
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	held := 0
	for _, sub := range s.all {
		if sub.watcher != from || sub.lease <= 0 {
			continue
		}
		if held++; sub.id == request.ID {
			if sub.lease = timing.LeaseTicks; request.Cancel {
				sub.lease = 0
			}
			reply := &wire.Subscribed{Known: true}
			if request.Pending {
				reply.Pending = sub.pending()
			}
			return reply
		}
	}
	if !request.Cancel {
		if held >= maxWatchesPerPeer || len(s.all) >= maxWatches {
			return nil
		}
		s.all = append(s.all, &subscription{watcher: from, id: request.ID, window: request.Window, lease: timing.LeaseTicks})
	}
	return &wire.Subscribed{}
}

// Tick counts down the leases.
func (s *Subscribers) Tick(int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.all = slices.DeleteFunc(s.all, func(sub *subscription) bool {
		sub.lease--
		return sub.lease <= 0
	})
}

// Changed tells the watchers of a span to read it again. It does not block.
func (s *Subscribers) Changed(span ring.Span) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.all) == 0 {
		return
	}
	span = wholeRecords(span)
	for _, sub := range s.all {
		if sub.changed.addReport(span.Intersect(sub.window)); len(sub.changed) > 0 && !sub.sending && sub.lease > 0 {
			sub.sending = true
			s.Local.Env.Go(func(ctx context.Context) { s.push(ctx, sub) })
		}
	}
}

// push delivers a subscription's changes until there are none, or it has ended.
func (s *Subscribers) push(ctx context.Context, sub *subscription) {
	for {
		s.mu.Lock()
		notify := &wire.Notify{ID: sub.id, Changed: sub.changed}
		sub.sent, sub.changed, sub.sending = sub.changed, nil, len(sub.changed) > 0 && sub.lease > 0
		sending := sub.sending
		s.mu.Unlock()
		if !sending {
			return
		}

		// A watcher may be a client, which must not get into the member table.
		var reply wire.Message
		if sub.watcher == s.Local.Self {
			reply = s.Own.Notify(notify)
		} else {
			reply = s.Local.Env.Wave(ctx, []wire.Call{{To: sub.watcher, Request: notify}})[0]
		}
		answer, delivered := reply.(*wire.Subscribed)

		s.mu.Lock()
		if sub.sent = nil; !delivered {
			for _, span := range notify.Changed {
				sub.changed.addReport(span)
			}
		} else if !answer.Known {
			sub.lease = 0
		}
		s.mu.Unlock()
		if !delivered && s.Local.Env.Sleep(ctx, timing.NotifyRetry) != nil {
			return
		}
	}
}
