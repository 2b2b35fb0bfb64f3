package streams

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/connmgr"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"golang.org/x/time/rate"

	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/node/conns"
	"github.com/skipgraph/skipgraph/internal/node/twins"
)

// inUseWeight makes the connection manager trim idle connections before ours.
const inUseWeight = 10

// streamPool holds the streams to and from each peer, and counts the tasks that
// use them, so that the transport can end both when it closes.
type streamPool struct {
	connManager connmgr.ConnManager
	// tag is this network's mark in the connection manager.
	tag        string
	newWitness func(peer.ID) *twins.Witness

	ctx    context.Context // ends at stop
	cancel context.CancelFunc
	tasks  sync.WaitGroup

	mu      sync.Mutex // guards remotes and their state, and starts of tasks against stop
	remotes map[ring.Peer]*remote
}

func newStreamPool(connManager connmgr.ConnManager, tag string, newWitness func(peer.ID) *twins.Witness) *streamPool {
	ctx, cancel := context.WithCancel(context.Background())
	return &streamPool{connManager: connManager, tag: tag, newWitness: newWitness, ctx: ctx, cancel: cancel, remotes: map[ring.Peer]*remote{}}
}

// remote is a peer that this one is talking to, or has just talked to.
type remote struct {
	peer ring.Peer
	id   peer.ID

	requests, probes       semaphore
	smallLanes, largeLanes semaphore
	gets, puts             route
	budget                 *rate.Limiter
	witness                *twins.Witness

	// streamPool.mu guards the rest.
	users        int
	lastUsed     time.Time
	streams      map[*stream]struct{}
	inbound      int
	idle         []*stream // outbound, the last used last
	answered     time.Time
	checkingConn bool

	dialing                       *dialing
	failedAt, locatedAt, routedAt time.Time
}

// use returns p's state and keeps it from being swept until done, or returns nil
// if the transport is closed. Close waits for done.
func (pl *streamPool) use(p ring.Peer) *remote {
	pl.mu.Lock()
	defer pl.mu.Unlock()
	if pl.ctx.Err() != nil {
		return nil
	}
	r := pl.remotes[p]
	if r == nil {
		r = &remote{
			peer: p, id: idOf(p),
			requests: make(semaphore, maxRequests), probes: make(semaphore, maxProbes),
			smallLanes: make(semaphore, smallLanes), largeLanes: make(semaphore, largeLanes),
			budget:  rate.NewLimiter(byteRate, byteRate),
			witness: pl.newWitness(idOf(p)),
			streams: map[*stream]struct{}{},
		}
		pl.remotes[p] = r
	}
	r.users++
	pl.tasks.Add(1)
	return r
}

func (pl *streamPool) done(r *remote) {
	pl.mu.Lock()
	defer pl.mu.Unlock()
	r.users--
	r.lastUsed = time.Now()
	pl.tasks.Done()
}

// adopt makes s one of the streams that Close and Ban end, or ends it at once
// if there is no room for it.
func (pl *streamPool) adopt(r *remote, s *stream) bool {
	pl.mu.Lock()
	room := pl.ctx.Err() == nil && (!s.inbound || r.inbound < maxInbound)
	if room {
		r.streams[s] = struct{}{}
		if s.inbound {
			r.inbound++
		}
		if r.dialing != nil {
			r.dialing.cancel() // The peer has connected first, so the dial is not needed.
		}
	}
	pl.mu.Unlock()
	if !room {
		_ = s.raw.ResetWithError(network.StreamResourceLimitExceeded)
		return false
	}
	pl.connManager.TagPeer(r.id, pl.tag, inUseWeight)
	return true
}

// discard ends an adopted stream that is not idle.
func (pl *streamPool) discard(r *remote, s *stream) {
	s.abort()
	pl.mu.Lock()
	defer pl.mu.Unlock()
	delete(r.streams, s)
	if s.inbound {
		r.inbound--
	}
}

// takeIdle returns the outbound stream that was used last, unless best is a
// better connection than its own.
func (pl *streamPool) takeIdle(r *remote, best network.Conn) *stream {
	pl.mu.Lock()
	defer pl.mu.Unlock()
	for len(r.idle) > 0 {
		last := len(r.idle) - 1
		s := r.idle[last]
		r.idle = slices.Delete(r.idle, last, last+1)
		if conn := s.raw.Conn(); conn == best || !conn.IsClosed() && conns.Compare(conn, best) >= 0 {
			return s
		}
		pl.retire(r, s)
	}
	return nil
}

func (pl *streamPool) putIdle(r *remote, s *stream) {
	pl.mu.Lock()
	defer pl.mu.Unlock()
	s.idleSince = time.Now()
	r.answered = s.idleSince
	if _, adopted := r.streams[s]; adopted { // Otherwise it was cut meanwhile.
		r.idle = append(r.idle, s)
	}
}

// dropIdle ends all idle streams to r.
func (pl *streamPool) dropIdle(r *remote) {
	pl.mu.Lock()
	defer pl.mu.Unlock()
	pl.retireIdle(r, len(r.idle))
}

// dropPeer ends all streams to and from p.
func (pl *streamPool) dropPeer(p ring.Peer) {
	pl.mu.Lock()
	defer pl.mu.Unlock()
	if r := pl.remotes[p]; r != nil {
		pl.cut(r)
	}
}

// retire ends a stream in the background, as a reset waits on a congested
// connection. Like retireIdle, cut and forget, it needs pl.mu held.
func (pl *streamPool) retire(r *remote, s *stream) {
	delete(r.streams, s)
	pl.tasks.Go(s.abort)
}

// retireIdle ends the n idle streams that have waited longest.
func (pl *streamPool) retireIdle(r *remote, n int) {
	for _, s := range r.idle[:n] {
		pl.retire(r, s)
	}
	r.idle = slices.Delete(r.idle, 0, n)
}

// cut ends all streams to and from r.
func (pl *streamPool) cut(r *remote) {
	r.idle = nil
	for s := range r.streams {
		pl.retire(r, s)
	}
}

func (pl *streamPool) forget(r *remote) {
	delete(pl.remotes, r.peer)
	pl.connManager.UntagPeer(r.id, pl.tag)
}

// sweep lets go of the streams and peers that are no longer used.
func (pl *streamPool) sweep() {
	pl.mu.Lock()
	defer pl.mu.Unlock()
	for _, r := range pl.remotes {
		expired := 0
		for i, s := range r.idle {
			if idle := time.Since(s.idleSince); idle >= outboundIdle || idle >= spareIdle && i < len(r.idle)-1 {
				expired = i + 1
			}
		}
		pl.retireIdle(r, expired)
		if r.users == 0 && len(r.streams) == 0 && time.Since(r.lastUsed) >= routingPause {
			pl.forget(r)
		}
	}
}

// spawn starts a task, unless the pool has stopped.
func (pl *streamPool) spawn(task func(ctx context.Context)) {
	pl.mu.Lock()
	defer pl.mu.Unlock()
	if pl.ctx.Err() == nil {
		pl.tasks.Go(func() { task(pl.ctx) })
	}
}

// stop cancels the tasks, ends the streams, and admits no more of either.
func (pl *streamPool) stop() {
	pl.mu.Lock()
	defer pl.mu.Unlock()
	pl.cancel()
	for _, r := range pl.remotes {
		pl.cut(r)
	}
}

// drain follows stop: it waits for the tasks, and then untags every peer.
func (pl *streamPool) drain() {
	pl.tasks.Wait()
	pl.mu.Lock()
	defer pl.mu.Unlock()
	for _, r := range pl.remotes {
		pl.forget(r)
	}
}
