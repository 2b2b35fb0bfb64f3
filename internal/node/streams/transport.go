// Package streams runs the graph on a libp2p host: it implements env.Env with
// requests over pooled streams, dials the peers that messages name, and bounds
// what any one peer can make this one do.
//
// No lock is held across I/O, so the package works under testing/synctest.
package streams

import (
	"context"
	"fmt"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	logging "github.com/ipfs/go-log/v2"
	"github.com/libp2p/go-libp2p/core/event"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"
	libp2p "github.com/libp2p/go-libp2p/core/protocol"

	"github.com/skipgraph/skipgraph/internal/core/env"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/wire"
	"github.com/skipgraph/skipgraph/internal/node/access"
	"github.com/skipgraph/skipgraph/internal/node/contacts"
	"github.com/skipgraph/skipgraph/internal/node/door"
	"github.com/skipgraph/skipgraph/internal/node/greet"
	"github.com/skipgraph/skipgraph/internal/node/twins"
	"github.com/skipgraph/skipgraph/protocol"
)

var log = logging.Logger("skipgraph/streams")

// Settings are what all members of a network must agree on.
type Settings = wire.Settings

// Config configures a Transport.
type Config struct {
	Settings
	// Client tells whoever greets this peer that it hosts nothing.
	Client bool
	// Allow, if set, is asked before every request in either direction.
	Allow func(peer.ID) bool
	// Lists are those that every member must have.
	Lists wire.Lists
	// Door is that of a private network, or nil. It is asked too.
	Door *door.Door
	// Observe, if set, is told the bytes of every exchange. The kind is that of
	// the message that this peer sent: a request, a reply, or "refusal".
	Observe func(kind string, sent, received int)
}

// Transport is one network's env.Env on a host. It is safe for concurrent use.
type Transport struct {
	host      host.Host
	cfg       Config
	protocol  libp2p.ID
	directory *contacts.Directory
	ownRecord contacts.OwnRecord
	bans      *bans
	pool      *streamPool
	dialer    *dialer
	backlog   backlog
	greeter   *greet.Node
	instance  *twins.Instance
	standing  context.Context
	rights    rights

	sent, received, requests, served atomic.Uint64

	protectMu sync.Mutex
	protected map[ring.Peer]bool

	closeOnce sync.Once
}

var _ env.Env = (*Transport)(nil)

// New returns a transport that can send requests. It answers none until Serve.
// The caller must close it, and goes on owning the host.
func New(h host.Host, cfg Config) (*Transport, error) {
	if len(cfg.Network) > protocol.MaxNetwork {
		return nil, fmt.Errorf("%w: the network's name has %d bytes, and may have at most %d", protocol.ErrLimit, len(cfg.Network), protocol.MaxNetwork)
	}
	t := &Transport{
		host:      h,
		cfg:       cfg,
		protocol:  cfg.ProtocolID(),
		directory: contacts.NewDirectory(h),
		bans:      newBans(),
		rights:    newRights(cfg),
		pool:      newStreamPool(h.ConnManager(), "skipgraph:"+cfg.Network, func(id peer.ID) *twins.Witness { return twins.NewWitness(h, id, cfg.Settings) }),
	}
	t.instance = twins.NewInstance(h.Peerstore().PrivKey(h.ID()), cfg.Settings, t.signOwnRecord)
	t.standing = t.instance.Standing()
	if cfg.Door != nil {
		t.standing = cfg.Door.Within(t.standing)
	}
	t.greeter = &greet.Node{
		Host: h, Greeting: wire.Greeting{Settings: cfg.Settings, Client: cfg.Client, Lists: cfg.Lists},
		Allowed: t.admits, AnswerWitness: t.instance.AnswerWitness, ServeHello: t.serveHello,
	}
	t.dialer = &dialer{
		host: h, protocol: t.protocol, directory: t.directory, pool: t.pool, send: t.replies, ban: t.Ban,
		dialSlots: make(semaphore, maxDials), routingSlots: make(semaphore, maxRoutings),
	}
	if err := t.greeter.Claim(); err != nil {
		t.pool.stop()
		return nil, err
	}
	moves, err := h.EventBus().Subscribe(new(event.EvtLocalAddressesUpdated))
	if err != nil {
		t.pool.stop()
		t.greeter.Release()
		return nil, fmt.Errorf("following the host's addresses: %w", err)
	}
	t.signOwnRecord()
	t.Go(func(ctx context.Context) { t.maintain(ctx, moves) })
	return t, nil
}

func (t *Transport) maintain(ctx context.Context, moves event.Subscription) {
	defer func() { _ = moves.Close() }()
	sweeps := time.NewTicker(sweepEvery)
	defer sweeps.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-moves.Out():
			t.signOwnRecord()
		case <-sweeps.C:
			t.pool.sweep()
		}
	}
}

func (t *Transport) signOwnRecord() {
	if err := t.ownRecord.Sign(t.host); err != nil {
		log.Warnw("cannot sign this peer's addresses, so others may not find it", "err", err)
	}
}

// Contacts is what the transport knows of how to reach other peers.
func (t *Transport) Contacts() *contacts.Directory { return t.directory }

// Standing ends when this peer gives way to a twin (see [twins.Instance.Standing]), or its pass has
// ended. From then on the transport sends and answers no request.
func (t *Transport) Standing() context.Context { return t.standing }

// Close ends every task, request and handler and waits for them, and takes its
// handlers, streams and tags off the host. A task or handler must not call it.
func (t *Transport) Close() error {
	t.closeOnce.Do(func() {
		t.pool.stop()
		t.greeter.Release()
		t.pool.drain()
		t.Protect(nil)
	})
	return nil
}

// Traffic returns the bytes of all frames so far, and the numbers of requests sent and answered.
func (t *Transport) Traffic() (sent, received, requests, served uint64) {
	return t.sent.Load(), t.received.Load(), t.requests.Load(), t.served.Load()
}

func (t *Transport) account(kind string, sent, received int) {
	t.sent.Add(uint64(sent))
	t.received.Add(uint64(received))
	if t.cfg.Observe != nil {
		t.cfg.Observe(kind, sent, received)
	}
}

// Protect keeps the connection manager from trimming these peers, in place of
// the peers given before.
func (t *Transport) Protect(peers []ring.Peer) {
	t.protectMu.Lock()
	defer t.protectMu.Unlock()
	if t.pool.ctx.Err() != nil {
		peers = nil
	}
	wanted := make(map[ring.Peer]bool, len(peers))
	for _, p := range peers {
		wanted[p] = true
		if !t.protected[p] {
			t.host.ConnManager().Protect(idOf(p), t.pool.tag)
		}
	}
	for p := range t.protected {
		if !wanted[p] {
			t.host.ConnManager().Unprotect(idOf(p), t.pool.tag)
		}
	}
	t.protected = wanted
}

// Ban ends p's streams, and for banDuration this peer neither answers nor asks it.
// Its connections stay, because the host may have other uses for them.
//
// A private network bans no outsider. That is refused anyway, and its ID may be a signing key that
// a revoked device still has, whose records a ban would hide.
func (t *Transport) Ban(p ring.Peer, reason string) {
	if t.rights.isOutsider(p) || !t.bans.add(p) {
		return
	}
	log.Warnw("banning a peer", "peer", idOf(p), "network", t.cfg.Network, "for", banDuration, "reason", reason)
	t.pool.dropPeer(p)
}

// Allowed reports whether p is neither excluded nor banned.
func (t *Transport) Allowed(p ring.Peer) bool {
	return (t.cfg.Allow == nil || t.cfg.Allow(idOf(p))) && !t.bans.has(p)
}

// admits reports whether p is allowed, and in a private network has shown a valid pass.
func (t *Transport) admits(p ring.Peer) bool {
	return t.Allowed(p) && t.rights.admits(t.pool.ctx, p, access.Read)
}

// Barred reports whether p is known to be no fit member: by its pass, or for lack of a list.
func (t *Transport) Barred(p ring.Peer) bool { return t.rights.barred(p) }

// Go starts a task that Close cancels and waits for. After Close it does nothing.
func (t *Transport) Go(task func(ctx context.Context)) { t.pool.spawn(task) }

// Sleep waits for d, or until ctx ends, and returns ctx's error.
func (*Transport) Sleep(ctx context.Context, d time.Duration) error { return signal(nil).Wait(ctx, d) }

// NewSignal returns a signal that has not been raised.
func (*Transport) NewSignal() env.Signal { return make(signal, 1) }

// Now is the wall clock.
func (*Transport) Now() time.Time { return time.Now() }

// Uint64 returns random bits.
func (*Transport) Uint64() uint64 { return rand.Uint64() }

type signal chan struct{}

func (s signal) Raise() {
	select {
	case s <- struct{}{}:
	default:
	}
}

func (s signal) Wait(ctx context.Context, d time.Duration) error {
	select {
	case <-s:
	case <-time.After(d):
	case <-ctx.Done():
	}
	return ctx.Err()
}

type semaphore chan struct{}

// acquire takes a slot, unless giveUp closes first.
func (s semaphore) acquire(giveUp <-chan struct{}) bool {
	select {
	case s <- struct{}{}:
		return true
	case <-giveUp:
		return false
	}
}

func (s semaphore) release() { <-s }

func idOf(p ring.Peer) peer.ID { return peer.ID(p.ID()) }

func peerOf(id peer.ID) ring.Peer { return ring.PeerOf(string(id)) }
