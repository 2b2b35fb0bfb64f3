package streams

import (
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/peerstore"
	"github.com/libp2p/go-libp2p/p2p/net/swarm"
	"github.com/multiformats/go-multistream"

	"github.com/skipgraph/skipgraph/internal/ring"
	"github.com/skipgraph/skipgraph/internal/timing"
	"github.com/skipgraph/skipgraph/internal/wire"
)

var errUnreachable = errors.New("no connection could be made")

// dialing is the one attempt to reach a peer that all its requests wait for. It
// outlives them, so a route that takes longer than a request serves the next.
type dialing struct {
	ended  <-chan struct{}
	cancel context.CancelFunc
}

// connect returns a connection to r, making one if need be.
func (t *Transport) connect(ctx context.Context, r *remote) (network.Conn, error) {
	if err := errors.Join(ctx.Err(), t.ctx.Err()); err != nil {
		return nil, err
	}
	if conn := bestConn(t.host, r.id); conn != nil {
		return conn, nil
	}
	if d := t.startDialing(r); d != nil {
		select {
		case <-d.ended:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
	if conn := bestConn(t.host, r.id); conn != nil {
		return conn, nil
	}
	return nil, errUnreachable
}

// startDialing returns the attempt to wait for, or nil if one has only just failed.
func (t *Transport) startDialing(r *remote) *dialing {
	t.mu.Lock()
	defer t.mu.Unlock()
	if r.dialing != nil || time.Since(r.failedAt) < redialPause {
		return r.dialing
	}
	ctx, cancel := context.WithTimeout(t.ctx, dialTimeout)
	ended := make(chan struct{})
	r.dialing = &dialing{ended, cancel}
	r.users++
	t.tasks.Go(func() {
		defer close(ended)
		defer cancel()
		t.reach(ctx, r)
		failed := !errors.Is(ctx.Err(), context.Canceled) && bestConn(t.host, r.id) == nil
		t.mu.Lock()
		defer t.mu.Unlock()
		r.dialing = nil
		r.users--
		if failed {
			r.failedAt = time.Now()
		}
	})
	return r.dialing
}

// reach dials the addresses that are known, then any that members know, and at
// last leaves it to the host's own routing.
func (t *Transport) reach(ctx context.Context, r *remote) {
	ctx, connected := context.WithCancel(ctx)
	defer connected()
	var dials sync.WaitGroup
	dial := func() {
		failed := make(signal, 1)
		dials.Go(func() {
			if t.dial(ctx, r.id) {
				connected()
			}
			failed.Raise()
		})
		_ = failed.Wait(ctx, headStart)
	}

	t.directory.recall(t.host, r.peer)
	if dial(); ctx.Err() == nil && t.due(&r.locatedAt, locatePause) {
		t.askMembers(ctx, r, dial)
	}
	dials.Wait()
	if ctx.Err() == nil && t.due(&r.routedAt, routingPause) {
		t.askRouting(ctx, r.id)
	}
}

// due reports whether pause has passed since *last, and if so starts it again.
func (t *Transport) due(last *time.Time, pause time.Duration) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	if time.Since(*last) < pause {
		return false
	}
	*last = time.Now()
	return true
}

func (t *Transport) dial(ctx context.Context, id peer.ID) bool {
	if !t.dialSlots.acquire(ctx.Done()) {
		return false
	}
	defer t.dialSlots.release()
	clearBackoff(t.host, id)
	_, err := t.host.Network().DialPeer(allowRelays(ctx), id)
	if err != nil {
		log.Debugw("dial failed", "peer", id, "err", err)
	}
	return err == nil
}

func clearBackoff(h host.Host, id peer.ID) {
	if s, ok := h.Network().(interface{ Backoff() *swarm.DialBackoff }); ok {
		s.Backoff().Clear(id)
	}
}

// askMembers asks ever more connected peers for r's signed addresses, until ctx
// ends, and calls dial for each record that has new ones.
func (t *Transport) askMembers(ctx context.Context, r *remote, dial func()) {
	question := &wire.Locate{Peer: r.id, KnownSeq: t.directory.seq(r.peer)}
	for _, round := range t.informants(r.peer, question.KnownSeq == 0) {
		calls := make([]wire.Call, len(round))
		for i, informant := range round {
			calls[i] = wire.Call{To: informant, Request: question}
		}
		roundCtx, cancel := context.WithTimeout(ctx, locateTimeout)
		for i, reply := range t.replies(roundCtx, calls) {
			if located, ok := reply.(*wire.Located); ok && t.believe(r, round[i], located) {
				dial()
			}
		}
		cancel()
	}
}

// informants returns whom to ask about p, round by round: those who mentioned it,
// a few members, and more of them for a peer that was never reached. A peer that
// was reached before is most likely down, and is not worth that many requests.
func (t *Transport) informants(p ring.Peer, unknown bool) [][]ring.Peer {
	const few, many = 4, 20
	mentioners := t.directory.mentioners(p)
	var first, others []ring.Peer
	for _, id := range t.host.Network().Peers() {
		switch q := peerOf(id); {
		case q == p:
		case slices.Contains(mentioners[:], q):
			first = append(first, q)
		case t.directory.isMember(q):
			others = append(others, q)
		}
	}
	rand.Shuffle(len(others), func(i, j int) { others[i], others[j] = others[j], others[i] })
	split := min(len(others), few)
	if !unknown {
		return [][]ring.Peer{first, others[:split]}
	}
	return [][]ring.Peer{first, others[:split], others[split:min(len(others), many)]}
}

// believe takes the addresses that an informant passed on, and reports whether
// any is new.
func (t *Transport) believe(r *remote, informant ring.Peer, located *wire.Located) bool {
	conn := bestConn(t.host, idOf(informant))
	if len(located.PeerRecord) == 0 || conn == nil {
		return false
	}
	addrs, err := t.directory.heardOf(r.peer, located.PeerRecord, located.Reach.Via(conn))
	if err != nil {
		t.Shun(informant, "it passed on a forged peer record: "+err.Error())
		return false
	}
	known := t.host.Peerstore().Addrs(r.id)
	t.host.Peerstore().AddAddrs(r.id, addrs, peerstore.TempAddrTTL)
	return len(t.host.Peerstore().Addrs(r.id)) > len(known)
}

// askRouting lets a host that has routing look the peer up. Any other host fails
// at once, on the back-off that the last dial left. The look-up goes on in the
// background, since for a peer that is down it is long and fruitless.
func (t *Transport) askRouting(ctx context.Context, id peer.ID) {
	ended := make(signal, 1)
	t.Go(func(ctx context.Context) {
		defer ended.Raise()
		ctx, cancel := context.WithTimeout(ctx, dialTimeout)
		defer cancel()
		if t.routingSlots.acquire(ctx.Done()) {
			defer t.routingSlots.release()
			_ = t.host.Connect(allowRelays(ctx), peer.AddrInfo{ID: id})
		}
	})
	_ = ended.Wait(ctx, locateTimeout)
}

// vet closes a connection on which a request timed out, if nothing is at its other
// end. Otherwise a peer that was killed and came back on another port would stay
// out of reach until the transport noticed, which takes QUIC half a minute.
func (t *Transport) vet(r *remote, conn network.Conn) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if r.vetting || time.Since(r.answered) < timing.Request {
		return
	}
	r.vetting = true
	t.tasks.Go(func() {
		if t.isDead(conn) {
			log.Debugw("closing a dead connection", "peer", r.id)
			_ = conn.Close()
		}
		t.mu.Lock()
		defer t.mu.Unlock()
		r.vetting = false
	})
}

// isDead starts a protocol negotiation, which the other end's libp2p answers
// however busy its application is. Any answer will do, a refusal too.
func (t *Transport) isDead(conn network.Conn) bool {
	ctx, cancel := context.WithTimeout(t.ctx, vetTimeout)
	defer cancel()
	if raw, err := conn.NewStream(allowRelays(ctx)); err == nil {
		s := &stream{raw: raw, dead: make(chan struct{})}
		defer s.abort()
		defer context.AfterFunc(ctx, s.abort)()
		_ = multistream.SelectProtoOrFail(t.protocol, raw)
	}
	return errors.Is(ctx.Err(), context.DeadlineExceeded)
}
