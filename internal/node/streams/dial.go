package streams

import (
	"context"
	"errors"
	"iter"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/peerstore"
	libp2p "github.com/libp2p/go-libp2p/core/protocol"
	"github.com/multiformats/go-multistream"

	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/timing"
	"github.com/skipgraph/skipgraph/internal/core/wire"
	"github.com/skipgraph/skipgraph/internal/node/conns"
	"github.com/skipgraph/skipgraph/internal/node/contacts"
)

var errUnreachable = errors.New("no connection could be made")

// dialer finds the peers that messages name, connects to them, and closes the
// connections that have died.
type dialer struct {
	host      host.Host
	protocol  libp2p.ID
	directory *contacts.Directory
	pool      *streamPool
	// send asks connected members where a peer is.
	send func(context.Context, []wire.Call) iter.Seq2[int, wire.Message]
	// ban is called for a member that answers with a forged peer record.
	ban func(p ring.Peer, reason string)

	dialSlots, routingSlots semaphore
}

// dialing is a dial in progress, which all requests to the peer share. It outlives
// them, so that a dial which is too slow for one request serves the next.
type dialing struct {
	ended  <-chan struct{}
	cancel context.CancelFunc
}

// connect returns a connection to r, making one if need be.
func (d *dialer) connect(ctx context.Context, r *remote) (network.Conn, error) {
	if err := errors.Join(ctx.Err(), d.pool.ctx.Err()); err != nil {
		return nil, err
	}
	if conn := conns.Best(d.host, r.id); conn != nil {
		return conn, nil
	}
	if attempt := d.startDialing(r); attempt != nil {
		select {
		case <-attempt.ended:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
	if conn := conns.Best(d.host, r.id); conn != nil {
		return conn, nil
	}
	return nil, errUnreachable
}

// startDialing returns the attempt to wait for, or nil if one has only just failed.
func (d *dialer) startDialing(r *remote) *dialing {
	d.pool.mu.Lock()
	defer d.pool.mu.Unlock()
	if r.dialing != nil || time.Since(r.failedAt) < redialPause {
		return r.dialing
	}
	ctx, cancel := context.WithTimeout(d.pool.ctx, conns.DialTimeout)
	ended := make(chan struct{})
	r.dialing = &dialing{ended, cancel}
	r.users++
	d.pool.tasks.Go(func() {
		defer close(ended)
		defer cancel()
		d.findAndDial(ctx, r)
		failed := !errors.Is(ctx.Err(), context.Canceled) && conns.Best(d.host, r.id) == nil
		d.pool.mu.Lock()
		defer d.pool.mu.Unlock()
		r.dialing = nil
		r.users--
		if failed {
			r.failedAt = time.Now()
		}
	})
	return r.dialing
}

// findAndDial tries the known addresses, then those that other members know, and
// last the host's own routing.
func (d *dialer) findAndDial(ctx context.Context, r *remote) {
	ctx, connected := context.WithCancel(ctx)
	defer connected()
	var dials sync.WaitGroup
	dial := func() {
		failed := make(signal, 1)
		dials.Go(func() {
			if d.dial(ctx, r.id) {
				connected()
			}
			failed.Raise()
		})
		_ = failed.Wait(ctx, headStart)
	}

	d.directory.Recall(r.peer)
	if dial(); ctx.Err() == nil && d.due(&r.locatedAt, locatePause) {
		d.askMembers(ctx, r, dial)
	}
	dials.Wait()
	if ctx.Err() == nil && d.due(&r.routedAt, routingPause) {
		d.askRouting(ctx, r.id)
	}
}

// due reports whether pause has passed since *last, and if so starts it again.
func (d *dialer) due(last *time.Time, pause time.Duration) bool {
	d.pool.mu.Lock()
	defer d.pool.mu.Unlock()
	if time.Since(*last) < pause {
		return false
	}
	*last = time.Now()
	return true
}

func (d *dialer) dial(ctx context.Context, id peer.ID) bool {
	if !d.dialSlots.acquire(ctx.Done()) {
		return false
	}
	defer d.dialSlots.release()
	conns.ClearBackoff(d.host, id)
	_, err := d.host.Network().DialPeer(conns.AllowRelays(ctx), id)
	if err != nil {
		log.Debugw("dial failed", "peer", id, "err", err)
	}
	return err == nil
}

// askMembers asks ever more connected peers for r's signed addresses, until ctx
// ends, and calls dial for each record that has new ones.
func (d *dialer) askMembers(ctx context.Context, r *remote, dial func()) {
	question := &wire.Locate{Peer: r.id, KnownSeq: d.directory.Seq(r.peer)}
	for _, round := range d.informants(r.peer, question.KnownSeq == 0) {
		calls := make([]wire.Call, len(round))
		for i, informant := range round {
			calls[i] = wire.Call{To: informant, Request: question}
		}
		roundCtx, cancel := context.WithTimeout(ctx, locateTimeout)
		for i, reply := range d.send(roundCtx, calls) {
			if located, ok := reply.(*wire.Located); ok && d.addLocatedAddrs(r, round[i], located) {
				dial()
			}
		}
		cancel()
	}
}

// informants returns whom to ask about p, round by round: those who mentioned it,
// a few members, and more of them for a peer that was never reached. A peer that
// was reached before is most likely down, and is not worth that many requests.
func (d *dialer) informants(p ring.Peer, unknown bool) [][]ring.Peer {
	const few, many = 4, 20
	mentioners := d.directory.MentionersOf(p)
	var first, others []ring.Peer
	for _, id := range d.host.Network().Peers() {
		switch q := peerOf(id); {
		case q == p:
		case slices.Contains(mentioners[:], q):
			first = append(first, q)
		case d.directory.IsMember(q):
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

// addLocatedAddrs adds to the peerstore the addresses that an informant passed on,
// and reports whether any is new.
func (d *dialer) addLocatedAddrs(r *remote, informant ring.Peer, located *wire.Located) bool {
	conn := conns.Best(d.host, idOf(informant))
	if len(located.PeerRecord) == 0 || conn == nil {
		return false
	}
	addrs, err := d.directory.HeardOf(r.peer, located.PeerRecord, located.Reach.Via(conn))
	if err != nil {
		d.ban(informant, "it passed on a forged peer record: "+err.Error())
		return false
	}
	known := d.host.Peerstore().Addrs(r.id)
	d.host.Peerstore().AddAddrs(r.id, addrs, peerstore.TempAddrTTL)
	return len(d.host.Peerstore().Addrs(r.id)) > len(known)
}

// askRouting lets a host that has routing look the peer up. Any other host fails
// at once, on the back-off that the last dial left. The look-up goes on in the
// background, since for a peer that is down it is long and fruitless.
func (d *dialer) askRouting(ctx context.Context, id peer.ID) {
	ended := make(signal, 1)
	d.pool.spawn(func(ctx context.Context) {
		defer ended.Raise()
		ctx, cancel := context.WithTimeout(ctx, conns.DialTimeout)
		defer cancel()
		if d.routingSlots.acquire(ctx.Done()) {
			defer d.routingSlots.release()
			_ = d.host.Connect(conns.AllowRelays(ctx), peer.AddrInfo{ID: id})
		}
	})
	_ = ended.Wait(ctx, locateTimeout)
}

// closeIfDead tests a connection on which a request timed out, and closes it if
// nothing answers. Otherwise a peer that was killed and came back on another port
// would stay unreachable until the connection timed out, which takes QUIC half a
// minute.
func (d *dialer) closeIfDead(r *remote, conn network.Conn) {
	d.pool.mu.Lock()
	defer d.pool.mu.Unlock()
	if r.checkingConn || time.Since(r.answered) < timing.Request {
		return
	}
	r.checkingConn = true
	d.pool.tasks.Go(func() {
		if d.isDead(conn) {
			log.Debugw("closing a dead connection", "peer", r.id)
			_ = conn.Close()
		}
		d.pool.mu.Lock()
		defer d.pool.mu.Unlock()
		r.checkingConn = false
	})
}

// isDead starts a protocol negotiation, which the other end's libp2p answers
// however busy its application is. Any answer will do, a refusal too.
func (d *dialer) isDead(conn network.Conn) bool {
	ctx, cancel := context.WithTimeout(d.pool.ctx, livenessTimeout)
	defer cancel()
	if raw, err := conn.NewStream(conns.AllowRelays(ctx)); err == nil {
		s := &stream{raw: raw, dead: make(chan struct{})}
		defer s.abort()
		defer context.AfterFunc(ctx, s.abort)()
		_ = multistream.SelectProtoOrFail(d.protocol, raw)
	}
	return errors.Is(ctx.Err(), context.DeadlineExceeded)
}
