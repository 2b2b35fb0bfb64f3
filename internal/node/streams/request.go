package streams

import (
	"context"
	"errors"
	"iter"
	"runtime"
	"slices"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/network"

	"github.com/skipgraph/skipgraph/internal/core/scope"
	"github.com/skipgraph/skipgraph/internal/core/wire"
	"github.com/skipgraph/skipgraph/internal/node/access"
)

// Wave sends the calls, maxWave at a time, and returns their replies. A reply is
// nil for silence, for a refusal, and for a peer that is not allowed.
func (t *Transport) Wave(ctx context.Context, calls []wire.Call) []wire.Message {
	replies := make([]wire.Message, len(calls))
	for i, reply := range t.replies(ctx, calls) {
		replies[i] = reply
	}
	return replies
}

// Send sends the calls, maxWave at a time, and gives each reply to hear as it comes.
//
// When ctx ends it sends no more. Requests in flight run on to their deadline, so that
// their streams can be used again: resetting them would let a caller that keeps
// cancelling pile up work at the other end.
func (t *Transport) Send(ctx context.Context, calls []wire.Call, hear func(int, wire.Message)) {
	calls = slices.Clone(calls) // The senders may outlive the caller's slice.
	var next atomic.Int64
	send := func(context.Context) {
		growStack()
		for i := int(next.Add(1)) - 1; i < len(calls); i = int(next.Add(1)) - 1 {
			hear(i, t.call(ctx, calls[i]))
		}
	}
	for range min(len(calls), maxWave) {
		t.Go(send)
	}
}

// growStack gives a new goroutine the stack that a request needs. The runtime would double it
// several times on the way, and copying the frames each time took 6% of a get.
//
//go:noinline
func growStack() {
	var frame [10 << 10]byte
	runtime.KeepAlive(&frame)
}

// replies sends the calls, and yields each one's index and reply until ctx ends.
func (t *Transport) replies(ctx context.Context, calls []wire.Call) iter.Seq2[int, wire.Message] {
	type result struct {
		index int
		reply wire.Message
	}
	return func(yield func(int, wire.Message) bool) {
		results := make(chan result, len(calls))
		t.Send(ctx, calls, func(i int, reply wire.Message) { results <- result{i, reply} })
		for range calls {
			select {
			case r := <-results:
				if !yield(r.index, r.reply) {
					return
				}
			case <-ctx.Done():
				return
			case <-t.pool.ctx.Done():
				return
			}
		}
	}
}

func (t *Transport) call(ctx context.Context, c wire.Call) wire.Message {
	if ctx.Err() != nil || t.Standing().Err() != nil || !t.Allowed(c.To) {
		return nil
	}
	r := t.pool.use(c.To)
	if r == nil {
		return nil
	}
	defer t.pool.done(r)
	reply, err := t.requestInConvoy(ctx, r, c.Request)
	if err != nil {
		log.Debugw("no reply", "peer", r.id, "request", c.Request.Kind(), "err", err)
	}
	return reply
}

func (t *Transport) request(ctx context.Context, r *remote, request wire.Message, deadline time.Time) (wire.Message, error) {
	ctx, cancel := context.WithDeadline(ctx, deadline)
	defer cancel()

	slots := r.requests
	if _, isProbe := request.(*wire.Probe); isProbe {
		slots = r.probes
	}
	if !slots.acquire(ctx.Done()) {
		return nil, ctx.Err()
	}
	defer slots.release()
	return t.exchange(ctx, r, request, deadline)
}

// exchange sends a request, and again while streams die under it.
func (t *Transport) exchange(ctx context.Context, r *remote, request wire.Message, deadline time.Time) (wire.Message, error) {
	for attempt := 1; ; attempt++ {
		conn, err := t.dialer.connect(ctx, r)
		if err == nil {
			err = t.rights.enter(ctx, conn, actOfReceiver(request))
		}
		if errors.Is(err, context.DeadlineExceeded) && conn != nil {
			t.dialer.closeIfDead(r, conn)
		}
		if err != nil {
			return nil, err
		}
		if conn.Stat().Limited {
			if pieces := shortPieces(request); pieces != nil {
				return deliverInPieces(pieces, func(piece wire.Message) (wire.Message, error) { return t.exchange(ctx, r, piece, deadline) })
			}
		}
		reply, stale, err := t.attempt(ctx, r, conn, request, deadline)
		if !stale || attempt == maxAttempts {
			return reply, err
		}
	}
}

// attempt sends a request once. A failure is stale if it says nothing about the
// peer: the stream had died while idle, or its connection was closed.
func (t *Transport) attempt(ctx context.Context, r *remote, conn network.Conn, request wire.Message, deadline time.Time) (reply wire.Message, stale bool, err error) {
	s := t.pool.takeIdle(r, conn)
	reused := s != nil
	if !reused {
		if s, err = openStream(ctx, conn, t.protocol); err != nil {
			return nil, conn.IsClosed(), err
		}
		if !t.pool.adopt(r, s) {
			return nil, false, errAborted
		}
	}
	s.abortAfter(time.Until(deadline))
	t.requests.Add(1)
	in, err := s.exchange(wire.Frame{Message: request, Lists: t.cfg.Lists}, t.ownRecord.Load())
	inTime := s.liftLimit()
	sent, received := s.takeCounts()
	t.account(request.Kind(), sent, received)

	if err == nil && inTime {
		t.pool.putIdle(r, s)
		if t.learn(r, s, in); actOfReceiver(request) == access.Serve {
			t.rights.noteLists(r.peer, in.Lists)
		}
		return in.Message, false, nil
	}
	abortedHere := s.aborted.Load()
	t.pool.discard(r, s)
	switch {
	case !inTime:
		t.dialer.closeIfDead(r, s.raw.Conn())
		return nil, false, context.DeadlineExceeded
	case errors.As(err, new(encodingError)), t.banIfMalformed(r, err), abortedHere:
		return nil, false, err
	}
	t.pool.dropIdle(r) // Whatever ended this stream has ended the idle ones too.
	return nil, t.rights.wasForgotten(r.peer, err) || reused || conn.IsClosed() || errors.As(err, new(*network.ConnError)), err
}

func (t *Transport) banIfMalformed(r *remote, err error) bool {
	malformed := errors.Is(err, wire.ErrMalformed)
	if malformed {
		t.Ban(r.peer, err.Error())
	}
	return malformed
}

// learn notes what a frame from r says of where peers can be found.
func (t *Transport) learn(r *remote, s *stream, in received) {
	if in.PeerRecord != nil {
		t.directory.HeardFrom(r.peer, in.PeerRecord, scope.OfConn(s.raw.Conn()))
	}
	_, gone := in.Message.(*wire.Gone)
	t.directory.MarkHeard(r.peer, !s.inbound && in.Message != nil && !gone)
	t.directory.Mentioned(in.hosts, r.peer)
}
