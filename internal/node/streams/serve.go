package streams

import (
	"context"
	"errors"
	"time"

	"github.com/libp2p/go-libp2p/core/network"

	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/timing"
	"github.com/skipgraph/skipgraph/internal/core/wire"
	"github.com/skipgraph/skipgraph/internal/node/access"
	"github.com/skipgraph/skipgraph/internal/node/greet"
	"github.com/skipgraph/skipgraph/internal/node/twins"
)

// handler answers a request, or refuses it with nil.
type handler func(from ring.Peer, request wire.Message) wire.Message

// Serve starts answering requests with handle, which is called concurrently and
// only for allowed peers that have the same Settings. A nil reply refuses the
// request, and its sender sees silence at once.
func (t *Transport) Serve(handle func(from ring.Peer, m wire.Message) wire.Message) {
	answer := func(from ring.Peer, request wire.Message) wire.Message {
		if !t.rights.admits(t.pool.ctx, from, actOf(request)) {
			return nil
		}
		switch request := request.(type) {
		case nil, *wire.Hello:
			return nil
		case *wire.Locate:
			return t.directory.Locate(request)
		}
		return handle(from, request)
	}
	t.greeter.Open(func(raw network.Stream) {
		if !t.admits(peerOf(raw.Conn().RemotePeer())) {
			_ = raw.ResetWithError(network.StreamGated)
			return
		}
		t.accept(raw, func(r *remote, s *stream) error {
			t.lookForTwins(r)
			return t.serveRequests(r, s, answer)
		})
	})
}

// lookForTwins compares r's connections in the background, if one of several is new.
func (t *Transport) lookForTwins(r *remote) {
	if !r.witness.Notice() {
		return
	}
	t.Go(func(ctx context.Context) {
		// A sweep would give the peer a second witness while this one works.
		if held := t.pool.use(r.peer); held != nil {
			defer t.pool.done(held)
			r.witness.Compare(ctx)
		}
	})
}

// accept runs serve on an inbound stream if there is room for it, and then ends it.
func (t *Transport) accept(raw network.Stream, serve func(*remote, *stream) error) {
	r := t.pool.use(peerOf(raw.Conn().RemotePeer()))
	if r == nil {
		_ = raw.ResetWithError(network.StreamShutdown)
		return
	}
	defer t.pool.done(r)
	s, err := newStream(raw, raw, true)
	if err != nil || !t.pool.adopt(r, s) {
		return
	}
	defer t.pool.discard(r, s)
	s.abortAfter(timing.Request)
	defer s.liftLimit()
	t.banIfMalformed(r, serve(r, s))
}

func (t *Transport) serveRequests(r *remote, s *stream, answer handler) error {
	for {
		size, err := s.readSize()
		if err != nil {
			return err
		}
		s.abortAfter(timing.Request)
		if !t.Allowed(r.peer) {
			return greet.ErrNotAllowed
		}
		if t.Standing().Err() != nil {
			// The asker sends on its newest connection, and so turns to the other peer only when this one closes.
			return errors.Join(twins.ErrDuplicateIdentity, s.raw.Conn().Close())
		}
		err = t.serveRequest(r, s, size, func(in received) wire.Message {
			if t.learn(r, s, in); actOf(in.Message) == access.Serve {
				t.rights.noteLists(r.peer, in.Lists)
			}
			return answer(r.peer, in.Message)
		}, t.ownRecord.Load())
		if err != nil {
			return err
		}
		s.abortAfter(inboundIdle)
	}
}

// serveRequest reads, handles and answers one request. It holds one of the peer's
// lanes throughout, so a peer that sends or reads slowly stalls only itself.
func (t *Transport) serveRequest(r *remote, s *stream, size int, answer func(received) wire.Message, ownRecord *[]byte) error {
	if err := s.sleep(r.spend(requestCost + size)); err != nil {
		return err
	}
	lanes := r.smallLanes
	if size > smallFrame {
		lanes = r.largeLanes
	}
	if !lanes.acquire(s.dead) {
		return errAborted
	}
	defer lanes.release()

	in, err := s.readFrame(size)
	if err != nil {
		return err
	}
	reply, kind := answer(in), "refusal"
	if reply != nil {
		kind = reply.Kind()
	}
	err = t.writeReply(s, reply, ownRecord)
	sent, received := s.takeCounts()
	r.spend(sent) // The next request waits for it.
	t.served.Add(1)
	t.account(kind, sent, received)
	return err
}

func (t *Transport) writeReply(s *stream, reply wire.Message, ownRecord *[]byte) error {
	buffer := writeBuffers.Get().(*[]byte)
	defer writeBuffers.Put(buffer)
	if err := s.encode(buffer, wire.Frame{Message: reply, Lists: t.cfg.Lists}, ownRecord); err != nil {
		return err
	}
	// A pooled buffer may be far larger than its frame, and all of it is held.
	if held := cap(*buffer); held > smallFrame {
		defer t.backlog.remove(s)
		for _, stalled := range t.backlog.add(s, held) {
			t.Go(func(context.Context) { stalled.abort() })
		}
	}
	return s.write(*buffer)
}

// spend charges r's budget, and returns how long r has to wait to be out of debt.
func (r *remote) spend(bytes int) time.Duration {
	now := time.Now()
	return r.budget.ReserveN(now, bytes).DelayFrom(now)
}
