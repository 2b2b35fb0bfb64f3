package streams

import (
	"context"
	"sync"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/timing"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

// This file lets the gets, or the puts, that many callers have for one peer share a message. Most
// of what one costs is its system calls, its signature and its sync, and those are then shared.

// route is the way to one peer for one kind of request. The first request on it leaves at once. Those that come
// while it is under way form a convoy, which leaves on its reply, when full, or after convoyWait.
type route struct {
	mu       sync.Mutex
	underWay int
	forming  *convoy
}

// convoy is requests that leave together. The first one's task sends them.
type convoy struct {
	// The route's lock guards these until it has left.
	requests []wire.Message
	weight   int

	leave signal
	// arrived is closed once reply and err are set.
	arrived chan struct{}
	reply   wire.Message
	err     error
}

// routeOf returns nil for a request that is not one small item, and might hold others up.
func (r *remote) routeOf(request wire.Message) (_ *route, weight int) {
	switch m := request.(type) {
	case *wire.Fetch:
		if len(m.Reads) == 1 && readsOneName(m.Reads[0]) {
			read := m.Reads[0]
			return &r.gets, read.Window.From.Weight() + read.Window.To.Weight() + len(read.Publishers)*ring.Key{}.Weight()
		}
	case *wire.Deliver:
		if len(m.Parcels) == 1 && len(m.Parcels[0].Records) == 1 && m.Parcels[0].Weight() <= convoyWeight/2 {
			return &r.puts, m.Parcels[0].Weight()
		}
	}
	return nil, 0
}

func readsOneName(read wire.Read) bool {
	return len(read.Have) == 0 && read.Pattern() == "" && ring.SpanOfName(read.Window.From.Name).Covers(read.Window)
}

// join returns a request's convoy and its place in that, or nil if it may leave by itself.
func (rt *route) join(request wire.Message, weight int) (c *convoy, place int) {
	rt.mu.Lock()
	defer rt.mu.Unlock()
	if rt.forming == nil {
		if rt.underWay++; rt.underWay == 1 {
			return nil, 0
		}
		rt.forming = &convoy{leave: make(signal, 1), arrived: make(chan struct{})}
	}
	c = rt.forming
	c.requests, c.weight = append(c.requests, request), c.weight+weight
	if c.weight >= convoyWeight {
		rt.forming = nil
		c.leave.Raise()
	}
	return c, len(c.requests) - 1
}

// close lets no more requests join a convoy.
func (rt *route) close(c *convoy) {
	rt.mu.Lock()
	defer rt.mu.Unlock()
	if rt.forming == c {
		rt.forming = nil
	}
}

// arrive counts one message off, and lets the next go.
func (rt *route) arrive() {
	rt.mu.Lock()
	defer rt.mu.Unlock()
	if rt.underWay--; rt.forming != nil {
		rt.forming.leave.Raise()
	}
}

// requestInConvoy is request, with others if there are any.
func (t *Transport) requestInConvoy(ctx context.Context, r *remote, request wire.Message) (wire.Message, error) {
	deadline := time.Now().Add(timing.Request)
	rt, weight := r.routeOf(request)
	if rt == nil {
		return t.request(ctx, r, request, deadline)
	}
	c, place := rt.join(request, weight)
	if c == nil {
		defer rt.arrive()
		return t.request(ctx, r, request, deadline)
	}
	if place == 0 {
		// One caller that gives up must not take the others' requests along.
		_ = c.leave.Wait(t.pool.ctx, convoyWait)
		rt.close(c)
		c.reply, c.err = t.request(t.pool.ctx, r, combine(c.requests), deadline)
		rt.arrive()
		close(c.arrived)
	}
	<-c.arrived
	if reply, answered := replyAt(c.reply, place, len(c.requests)); answered {
		return reply, c.err
	}
	return t.request(ctx, r, request, deadline)
}

// combine makes one batch of some that routeOf has put on one route.
func combine(requests []wire.Message) wire.Message {
	var fetch wire.Fetch
	var deliver wire.Deliver
	for _, request := range requests {
		switch m := request.(type) {
		case *wire.Fetch:
			fetch.Reads = append(fetch.Reads, m.Reads...)
		case *wire.Deliver:
			deliver.Parcels = append(deliver.Parcels, m.Parcels...)
		}
	}
	if len(fetch.Reads) > 0 {
		return &fetch
	}
	return &deliver
}

// replyAt returns one request's part of the reply to so many. A peer may answer only the first of
// a batch. Any other reply, such as silence, is the same for all.
func replyAt(reply wire.Message, place, asked int) (_ wire.Message, answered bool) {
	switch m := reply.(type) {
	case *wire.Fetched:
		own, answered := answerAt(m.Slices, place, asked)
		return &wire.Fetched{Slices: own}, answered
	case *wire.Delivered:
		own, answered := answerAt(m.Receipts, place, asked)
		return &wire.Delivered{Receipts: own}, answered
	}
	return reply, true
}

// answerAt gives all an empty reply for one that has too many answers, or none.
func answerAt[A any](answers []A, place, asked int) (own []A, answered bool) {
	switch {
	case len(answers) == 0 || len(answers) > asked:
		return nil, true
	case place >= len(answers):
		return nil, false
	}
	return answers[place : place+1 : place+1], true
}
