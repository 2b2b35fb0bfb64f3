package member

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/env"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/timing"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

// Wave is Env.Wave for members. It answers this peer's own requests itself, and takes
// a peer that is excluded or failing for silent without asking it.
func (l *Local) Wave(ctx context.Context, calls []wire.Call) []wire.Message {
	return l.start(ctx, calls, func(s Status) bool { return s.Excluded || s.Failing }).finish(ctx)
}

// Ask is a wave of one request.
func (l *Local) Ask(ctx context.Context, to ring.Peer, request wire.Message) wire.Message {
	return l.Wave(ctx, []wire.Call{{To: to, Request: request}})[0]
}

// Hedged is Wave for a caller that has a way round a silent peer, or will try again. It
// also takes for silent a peer that is late, or that turns out to be during the wave.
//
// A slow reply alone does not make a peer late, since some requests take long. The peer
// is probed, and is waited for as long as it answers anything.
func (l *Local) Hedged(ctx context.Context, calls []wire.Call) []wire.Message {
	since := l.Members.stamp()
	w := l.start(ctx, calls, func(s Status) bool { return s.Excluded || s.Failing || s.Late })
	for waiting := w.waiting(); len(waiting) > 0; {
		if w.done.Wait(ctx, l.Members.patience(waiting)) != nil {
			break
		}
		now := l.Members.stamp()
		waiting = slices.DeleteFunc(w.waiting(), func(p ring.Peer) bool {
			probe, late := l.Members.overdue(p, since, l.Env.Now())
			if probe {
				l.Env.Go(func(ctx context.Context) { l.probe(ctx, p, &wire.Probe{}) })
			}
			return late
		})
		since = now
	}
	return w.result()
}

// probe asks a peer whatever its state, and returns nil if it is silent.
func (l *Local) probe(ctx context.Context, p ring.Peer, probe *wire.Probe) *wire.Probed {
	began := l.Env.Now()
	reply, _ := l.start(ctx, []wire.Call{{To: p, Request: probe}}, func(Status) bool { return false }).finish(ctx)[0].(*wire.Probed)
	if reply != nil {
		l.Members.timed(p, l.Env.Now().Sub(began))
		l.Members.clocked(p, offsetOf(reply, began, l.Env.Now()))
		l.Members.saidRejoining(p, reply.Rejoining)
	}
	return reply
}

// wave collects replies, which may go on arriving after its caller has moved on.
type wave struct {
	done env.Signal

	mu      sync.Mutex
	replies []wire.Message
	// pending has the peer of each call that is still in flight, and left counts them.
	pending []ring.Peer
	left    int
}

func (l *Local) start(ctx context.Context, calls []wire.Call, skip func(Status) bool) *wave {
	w := &wave{done: l.Env.NewSignal(), replies: make([]wire.Message, len(calls)), pending: make([]ring.Peer, len(calls))}
	var remote []wire.Call
	var slots []int
	for i, call := range calls {
		if call.To != l.Self && !skip(l.Members.Status(call.To)) {
			remote, slots, w.pending[i] = append(remote, call), append(slots, i), call.To
		}
	}
	if w.left = len(remote); w.left > 0 {
		stamp, began := l.Members.stamp(), l.Env.Now()
		l.Env.Send(ctx, remote, func(i int, reply wire.Message) {
			w.set(slots[i], l.record(ctx, remote[i].To, reply, stamp, began))
		})
	}
	// The other peers work meanwhile.
	for i, call := range calls {
		if call.To == l.Self {
			w.replies[i] = l.Handler(l.Self, call.Request)
		}
	}
	return w
}

// record tells the table of one outcome, and returns the reply unless it is Gone.
func (l *Local) record(ctx context.Context, from ring.Peer, reply wire.Message, stamp uint64, began time.Time) wire.Message {
	l.CheckPause()
	switch reply.(type) {
	case nil:
		// A caller's own deadline says nothing about the peer, nor does this peer's pause.
		if took := l.Env.Now().Sub(began); (ctx.Err() == nil || took >= timing.Request) && took < timing.LongPause {
			l.Members.missed(from)
		}
	case *wire.Gone:
		l.Members.gone(from, stamp)
		return nil
	default:
		l.Members.Answered(from)
	}
	return reply
}

func (w *wave) set(i int, reply wire.Message) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.replies[i], w.pending[i], w.left = reply, (ring.Peer{}), w.left-1; w.left == 0 {
		w.done.Raise()
	}
}

func (w *wave) waiting() []ring.Peer {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.left == 0 {
		return nil
	}
	return slices.DeleteFunc(slices.Clone(w.pending), ring.Peer.IsZero)
}

func (w *wave) finish(ctx context.Context) []wire.Message {
	for len(w.waiting()) > 0 && ctx.Err() == nil {
		_ = w.done.Wait(ctx, time.Hour) // the loop looks at ctx
	}
	return w.result()
}

func (w *wave) result() []wire.Message {
	w.mu.Lock()
	defer w.mu.Unlock()
	return slices.Clone(w.replies)
}
