package streams

import (
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"golang.org/x/time/rate"

	"github.com/skipgraph/skipgraph/internal/ring"
)

// inUseWeight makes the connection manager trim idle connections before ours.
const inUseWeight = 10

// remote is a peer that this one is talking to, or has just talked to.
type remote struct {
	peer ring.Peer
	id   peer.ID

	requests, probes       semaphore
	smallLanes, largeLanes semaphore
	budget                 *rate.Limiter

	// Transport.mu guards the rest.
	users    int
	lastUsed time.Time
	streams  map[*stream]struct{}
	inbound  int
	idle     []*stream // outbound, the last used last
	answered time.Time
	vetting  bool

	dialing                       *dialing
	failedAt, locatedAt, routedAt time.Time
}

// use returns p's state and keeps it from being swept until done, or returns nil
// if the transport is closed. Close waits for done.
func (t *Transport) use(p ring.Peer) *remote {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.ctx.Err() != nil {
		return nil
	}
	r := t.remotes[p]
	if r == nil {
		r = &remote{
			peer: p, id: idOf(p),
			requests: make(semaphore, maxRequests), probes: make(semaphore, maxProbes),
			smallLanes: make(semaphore, smallLanes), largeLanes: make(semaphore, largeLanes),
			budget:  rate.NewLimiter(byteRate, byteRate),
			streams: map[*stream]struct{}{},
		}
		t.remotes[p] = r
	}
	r.users++
	t.tasks.Add(1)
	return r
}

func (t *Transport) done(r *remote) {
	t.mu.Lock()
	defer t.mu.Unlock()
	r.users--
	r.lastUsed = time.Now()
	t.tasks.Done()
}

// adopt makes s one of the streams that Close and Shun end, or ends it at once
// if there is no room for it.
func (t *Transport) adopt(r *remote, s *stream) bool {
	t.mu.Lock()
	room := t.ctx.Err() == nil && (!s.inbound || r.inbound < maxInbound)
	if room {
		r.streams[s] = struct{}{}
		if s.inbound {
			r.inbound++
		}
		if r.dialing != nil {
			r.dialing.cancel() // It has found us first.
		}
	}
	t.mu.Unlock()
	if !room {
		_ = s.raw.ResetWithError(network.StreamResourceLimitExceeded)
		return false
	}
	t.host.ConnManager().TagPeer(r.id, t.tag(), inUseWeight)
	return true
}

// discard ends an adopted stream that is not idle.
func (t *Transport) discard(r *remote, s *stream) {
	s.abort()
	t.mu.Lock()
	defer t.mu.Unlock()
	delete(r.streams, s)
	if s.inbound {
		r.inbound--
	}
}

// takeIdle returns the outbound stream that was used last, unless best is a
// better connection than its own.
func (t *Transport) takeIdle(r *remote, best network.Conn) *stream {
	t.mu.Lock()
	defer t.mu.Unlock()
	for len(r.idle) > 0 {
		last := len(r.idle) - 1
		s := r.idle[last]
		r.idle = slices.Delete(r.idle, last, last+1)
		if conn := s.raw.Conn(); conn == best || !conn.IsClosed() && compareConns(conn, best) >= 0 {
			return s
		}
		t.retire(r, s)
	}
	return nil
}

func (t *Transport) putIdle(r *remote, s *stream) {
	t.mu.Lock()
	defer t.mu.Unlock()
	s.idleSince = time.Now()
	r.answered = s.idleSince
	if _, adopted := r.streams[s]; adopted { // Otherwise it was cut meanwhile.
		r.idle = append(r.idle, s)
	}
}

// retire ends a stream in the background, as a reset waits on a congested
// connection. Like retireIdle, cut and forget, it needs t.mu held.
func (t *Transport) retire(r *remote, s *stream) {
	delete(r.streams, s)
	t.tasks.Go(s.abort)
}

// retireIdle ends the n idle streams that have waited longest.
func (t *Transport) retireIdle(r *remote, n int) {
	for _, s := range r.idle[:n] {
		t.retire(r, s)
	}
	r.idle = slices.Delete(r.idle, 0, n)
}

// cut ends all streams to and from r.
func (t *Transport) cut(r *remote) {
	r.idle = nil
	for s := range r.streams {
		t.retire(r, s)
	}
}

func (t *Transport) forget(r *remote) {
	delete(t.remotes, r.peer)
	t.host.ConnManager().UntagPeer(r.id, t.tag())
}

// sweep lets go of the streams and peers that are no longer used.
func (t *Transport) sweep() {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, r := range t.remotes {
		expired := 0
		for i, s := range r.idle {
			if idle := time.Since(s.idleSince); idle >= outboundIdle || idle >= spareIdle && i < len(r.idle)-1 {
				expired = i + 1
			}
		}
		t.retireIdle(r, expired)
		if r.users == 0 && len(r.streams) == 0 && time.Since(r.lastUsed) >= routingPause {
			t.forget(r)
		}
	}
}

// tag is this network's mark in the connection manager.
func (t *Transport) tag() string { return "skipgraph:" + t.cfg.Network }

// Protect keeps the connection manager from trimming these peers, in place of
// the peers given before.
func (t *Transport) Protect(peers []ring.Peer) {
	t.protectMu.Lock()
	defer t.protectMu.Unlock()
	if t.ctx.Err() != nil {
		peers = nil
	}
	wanted := make(map[ring.Peer]bool, len(peers))
	for _, p := range peers {
		wanted[p] = true
		if !t.protected[p] {
			t.host.ConnManager().Protect(idOf(p), t.tag())
		}
	}
	for p := range t.protected {
		if !wanted[p] {
			t.host.ConnManager().Unprotect(idOf(p), t.tag())
		}
	}
	t.protected = wanted
}

// Shun ends p's streams, and neither answers nor asks it for the next shunFor.
// Its connections stay, because the host may have other uses for them.
func (t *Transport) Shun(p ring.Peer, reason string) {
	if !t.directory.shun(p) {
		return
	}
	log.Warnw("shunning a peer", "peer", idOf(p), "network", t.cfg.Network, "for", shunFor, "reason", reason)
	t.mu.Lock()
	defer t.mu.Unlock()
	if r := t.remotes[p]; r != nil {
		t.cut(r)
	}
}

// Allowed reports whether p is neither excluded nor shunned.
func (t *Transport) Allowed(p ring.Peer) bool {
	return (t.cfg.Allow == nil || t.cfg.Allow(idOf(p))) && !t.directory.isShunned(p)
}
