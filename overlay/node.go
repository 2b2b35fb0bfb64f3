package overlay

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/host"

	"github.com/skipgraph/skipgraph/internal/core"
	"github.com/skipgraph/skipgraph/internal/core/graph"
	"github.com/skipgraph/skipgraph/internal/core/layout"
	"github.com/skipgraph/skipgraph/internal/core/member"
	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/store"
	"github.com/skipgraph/skipgraph/internal/node/door"
	"github.com/skipgraph/skipgraph/internal/node/gateway"
	"github.com/skipgraph/skipgraph/internal/node/streams"
)

// farewellTimeout bounds how long Close spends telling neighbours.
const farewellTimeout = time.Second

// Node is one peer's part in one network. It is safe for concurrent use.
type Node struct {
	host      host.Host
	config    config
	log       *slog.Logger
	store     *store.Store
	transport *streams.Transport
	index     *core.Index
	// door is nil in an open network.
	door    *door.Door
	signer  *Signer
	metrics *metrics
	peers   *peerTracker
	// gateway is nil without WithGateway. Metrics may look before it is set.
	gateway atomic.Pointer[gateway.Gateway]
	// unreachable is what SetHosting was last told.
	unreachable atomic.Bool

	// life ends when Close begins.
	life  context.Context
	gate  gate
	close func() error
}

// New starts a node on h. It contacts nobody but the peers that its datastore
// remembers or its ticket names, and is usable alone at once. A host may carry nodes of several
// networks. The caller closes the node, and after it the host.
func New(h host.Host, options ...Option) (*Node, error) {
	config, err := newConfig(options)
	if err != nil {
		return nil, err
	}
	life, end := context.WithCancel(context.Background())
	n := &Node{host: h, config: config, log: newLogger(config.Network), life: life}

	var opened closers
	if err := n.open(&opened); err != nil {
		end()
		return nil, errors.Join(err, opened.close())
	}
	n.openGateway()
	if config.ticket != nil && len(config.ticket.Members) > 0 {
		n.transport.Go(n.joinByTicket)
	}
	n.close = sync.OnceValue(func() error {
		end()
		n.gate.close()
		return errors.Join(n.closeGateway(), n.pause(), opened.close())
	})
	return n, nil
}

// closers undoes steps in the reverse of their order.
type closers []func() error

func (c closers) close() error {
	var err error
	for i := len(c) - 1; i >= 0; i-- {
		err = errors.Join(err, c[i]())
	}
	return err
}

func (n *Node) open(opened *closers) (err error) {
	if n.store, err = store.Open(n.life, n.config.datastore, n.config.Network); err != nil {
		return err
	}
	if err := n.openDoor(opened); err != nil {
		return err
	}
	n.signer, n.metrics = n.defaultSigner(), newMetrics(n)
	n.transport, err = streams.New(n.host, streams.Config{
		Settings: streams.Settings(n.config.Settings),
		Client:   n.config.client,
		Allow:    n.admits,
		Door:     n.door,
		Lists:    n.config.lists,
		Observe:  n.metrics.observer(),
	})
	if err != nil {
		return err
	}
	*opened = append(*opened, n.transport.Close)

	members := &roster{placement: n.config.placement}
	if err := n.openIndex(members); err != nil {
		return err
	}
	if n.peers, err = newPeerTracker(n.life, n.index, n.transport, n.store, members, n.log); err != nil {
		return err
	}
	if n.door != nil {
		n.door.Open(n.doorHooks())
	}
	h, allow := n.placementHost()
	if err := n.config.placement.Start(h, n.config.Settings, allow); err != nil {
		return err
	}
	*opened = append(*opened, n.config.placement.Close)
	n.offerHosting(true)
	if err := n.metrics.register(); err != nil {
		return err
	}
	*opened = append(*opened, n.metrics.unregister)

	n.index.Start(n.peers.start(n.life))
	n.transport.Serve(n.index.Handle)
	return nil
}

func (n *Node) openIndex(members *roster) (err error) {
	key := n.host.Peerstore().PrivKey(n.host.ID())
	if key == nil {
		return fmt.Errorf("the host's peerstore lacks the private key of %s, which signs its records", n.host.ID())
	}
	c := &n.config
	quota := records.Quota{MaxBytes: c.maxStorage, Self: peerOf(n.host.ID())}
	if !c.capped && n.door == nil {
		quota.MaxOthersBytes = DefaultOthersStorage
	}
	n.index, err = core.Open(n.life, core.Config{
		Member: member.Config{
			Self: peerOf(n.host.ID()), Env: n.transport, Client: c.client,
			Allow: n.transport.Allowed, Barred: n.transport.Barred, ReportMisbehaviour: n.transport.Ban, Log: n.log,
		},
		Graph:  graph.Config{Network: c.Network, Alphabet: c.Alphabet, Successors: c.Successors},
		Layout: layout.Config{Placement: &placementAdapter{Placement: c.placement, roster: members}, Joiner: c.joinOnly, Site: c.site},
		Store:  n.store, Rules: n.rules(key), Settings: n.settings(), Quota: quota, Mirrors: c.mirrors,
	})
	return err
}

// WaitLinked waits until the node is linked into the graph, which after a restart takes a
// moment. Unlike [Node.WaitReady], it needs no quorum.
func (n *Node) WaitLinked(ctx context.Context) error {
	return n.do(ctx, "wait", n.index.Graph().WaitReady)
}

// WaitReady waits until the node is linked into the graph, and holds all that it should. It is
// then safe to stop another host. While one of its buckets has no quorum, it is not ready.
func (n *Node) WaitReady(ctx context.Context) error {
	return n.do(ctx, "wait", n.index.WaitReady)
}

// SetHosting says whether other peers can reach this one. With a [Placement], a
// peer that they cannot reach acts as a client until they can. Otherwise, and in
// client mode, it does nothing.
func (n *Node) SetHosting(reachable bool) {
	if n.config.client || !n.gate.enter() {
		return
	}
	defer n.gate.exit()
	n.unreachable.Store(!reachable)
	n.offerHosting(reachable)
	n.index.SetHosting(reachable)
}

func (n *Node) offerHosting(offer bool) { n.config.placement.SetHosting(offer && !n.config.client) }

// Leave takes the peer out of the network, and closes the node. Under owner
// placement its records leave the index with it; with a [Placement] it first hands
// its replicas over. Its own records stay in the datastore, and a node opened on
// that publishes them again. If ctx ends first the node stays open, but may take
// no more writes: call Leave again, or Close.
//
// If no other host can take its replicas, the error is [ErrNowhereToGo] and the peer stays.
func (n *Node) Leave(ctx context.Context) error { return n.leave(ctx, false) }

// ForceLeave is [Node.Leave], but goes although its replicas have nowhere to go. The datastore
// may then have the only copy of their records.
func (n *Node) ForceLeave(ctx context.Context) error { return n.leave(ctx, true) }

func (n *Node) leave(ctx context.Context, force bool) error {
	err := n.do(ctx, "leave", func(ctx context.Context) error {
		n.offerHosting(false)
		if err := n.index.Leave(ctx, force); err != nil {
			n.offerHosting(!n.unreachable.Load())
			return err
		}
		return n.peers.forget(ctx)
	})
	if err != nil {
		return err
	}
	return n.Close()
}

// Close pauses the peer: it tells its neighbours, so that nobody waits for it,
// and a node opened on the same datastore carries on where it stopped. Calls in
// progress end with [ErrClosed]. When Close returns, the node has no goroutines,
// streams, handlers or tags left on the host, and is done with the datastore.
//
// A host first gives up its vote where the others would lack a quorum, and one with no
// datastore hands its replicas over. That takes about 10 s at most.
func (n *Node) Close() error { return n.close() }

func (n *Node) pause() error {
	n.index.StepDown(context.Background())
	ctx, cancel := context.WithTimeout(context.Background(), farewellTimeout)
	defer cancel()
	err := n.peers.stop(ctx)
	n.index.Pause(ctx)
	return err
}
