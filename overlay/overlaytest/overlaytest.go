// Package overlaytest gives tests a network of real nodes in memory, any of
// which can be crashed, restarted or cut off.
//
// It opens no sockets and works inside [testing/synctest.Test], where the half
// minute that it takes to give up a crashed peer passes in an instant.
package overlaytest

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/ipfs/go-datastore"
	dssync "github.com/ipfs/go-datastore/sync"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"
	mocknet "github.com/libp2p/go-libp2p/p2p/net/mock"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/skipgraph/skipgraph/hybrid"
	"github.com/skipgraph/skipgraph/overlay"
)

const (
	// startTimeout bounds the start of one peer.
	startTimeout = 2 * time.Minute
	// quorumPatience is how long a start waits to be ready while other peers are absent.
	quorumPatience = 15 * time.Second
)

// Network is a set of peers that lasts until its test ends. Its methods and
// those that Peer adds to a node fail the test if they cannot do their job, so
// they belong on the test's goroutine.
type Network struct {
	// Peers are all that were added, in order, crashed ones included.
	Peers []*Peer

	t          testing.TB
	wires      mocknet.Mocknet
	options    []overlay.Option
	replicas   int
	bucketSize int
}

// Peer is a node with its host. Restart replaces all three fields.
type Peer struct {
	*overlay.Node
	Host host.Host
	// Placement is nil under owner placement.
	Placement *hybrid.Placement

	network *Network
	key     crypto.PrivKey
	options []overlay.Option
	// side tells the parts of a split apart.
	side    int
	crashed bool
}

// Option configures a network in [New].
type Option func(*Network)

// WithHybrid selects hybrid placement with so many replicas. With 0 the
// placement stays the default, owner.
func WithHybrid(replicas int) Option { return func(n *Network) { n.replicas = replicas } }

// WithBuckets selects hybrid placement in buckets of that size, with the default
// number of replicas unless [WithHybrid] gives one. With 0 it does nothing.
func WithBuckets(size int) Option { return func(n *Network) { n.bucketSize = size } }

// WithNodeOptions passes options to every node.
func WithNodeOptions(options ...overlay.Option) Option {
	return func(n *Network) { n.options = append(n.options, options...) }
}

// New starts a network of size members, joined and ready.
func New(t testing.TB, size int, options ...Option) *Network {
	t.Helper()
	n := &Network{t: t, wires: mocknet.New()}
	for _, apply := range options {
		apply(n)
	}
	if n.bucketSize != 0 {
		n.replicas = cmp.Or(n.replicas, hybrid.DefaultReplicas)
		n.options = append(n.options, overlay.WithBuckets(n.bucketSize))
	}
	t.Cleanup(func() {
		for _, p := range n.Peers {
			p.Crash()
		}
		n.must(n.wires.Close())
	})
	for range size {
		n.Add()
	}
	return n
}

// Add starts one more peer, with options on top of the network's, and joins it
// through the first member that is running.
func (n *Network) Add(options ...overlay.Option) *Peer {
	n.t.Helper()
	key, _, err := crypto.GenerateEd25519Key(nil)
	n.must(err)
	p := &Peer{network: n, key: key, crashed: true}
	p.options = slices.Concat([]overlay.Option{emptyDatastore()}, n.options, options)
	n.Peers = append(n.Peers, p)
	p.start(true)
	return p
}

func emptyDatastore() overlay.Option {
	return overlay.WithDatastore(dssync.MutexWrap(datastore.NewMapDatastore()))
}

// Running returns the peers that are not crashed.
func (n *Network) Running() []*Peer {
	return slices.DeleteFunc(slices.Clone(n.Peers), func(p *Peer) bool { return p.crashed })
}

// Split cuts the given peers off from all others, but not from each other.
func (n *Network) Split(peers ...*Peer) {
	n.t.Helper()
	side := 0
	for _, p := range n.Peers {
		side = max(side, p.side+1)
	}
	for _, p := range peers {
		p.side = side
	}
	n.rewire(peers)
}

// Heal ends every split. The nodes then find each other by themselves, in time.
func (n *Network) Heal() {
	n.t.Helper()
	for _, p := range n.Peers {
		p.side = 0
	}
	n.rewire(n.Running())
}

// rewire gives each of the peers a wire to those that it should reach, and no others.
func (n *Network) rewire(peers []*Peer) {
	n.t.Helper()
	for _, p := range peers {
		for _, q := range n.Peers {
			if p == q {
				continue
			}
			a, b := p.Host.ID(), q.Host.ID()
			wanted := !p.crashed && !q.crashed && p.side == q.side
			switch wired := len(n.wires.LinksBetweenPeers(a, b)) > 0; {
			case wanted && !wired:
				_, err := n.wires.LinkPeers(a, b)
				n.must(err)
			case wired && !wanted:
				n.must(n.wires.UnlinkPeers(a, b))
				n.must(n.wires.DisconnectPeers(a, b))
			}
		}
	}
}

func (n *Network) must(err error) {
	n.t.Helper()
	if err != nil {
		n.t.Fatalf("overlaytest: %v", err)
	}
}

// ID is the peer's identity, which a restart keeps.
func (p *Peer) ID() peer.ID { return p.Host.ID() }

// AddrInfo is what another node passes to Join.
func (p *Peer) AddrInfo() peer.AddrInfo { return *host.InfoFromHost(p.Host) }

// Crash stops the peer without a word to the others.
func (p *Peer) Crash() {
	n := p.network
	n.t.Helper()
	if p.crashed {
		return
	}
	p.crashed = true
	n.rewire([]*Peer{p})
	if p.Node != nil {
		n.must(p.Close())
	}
	n.must(p.Host.Close())
}

// Restart crashes the peer if it is running, and starts it again with its
// identity and datastore. It finds the others through the peers that it remembers.
// If too few of them run for a quorum, it returns with the peer not ready.
func (p *Peer) Restart() {
	p.network.t.Helper()
	p.Crash()
	p.start(false)
}

// Reinstall is Restart after the loss of everything but the private key.
func (p *Peer) Reinstall() {
	p.network.t.Helper()
	p.Crash()
	p.options = append(p.options, emptyDatastore())
	p.start(true)
}

func (p *Peer) start(join bool) {
	n := p.network
	n.t.Helper()
	i := slices.Index(n.Peers, p) + 1
	var err error
	p.Host, err = n.wires.AddPeer(p.key, ma.StringCast(fmt.Sprintf("/ip4/10.0.%d.%d/tcp/4001", i/256, i%256)))
	n.must(err)
	p.crashed = false
	n.rewire([]*Peer{p})

	options := p.options
	if n.replicas != 0 {
		p.Placement = hybrid.New(hybrid.WithReplicas(n.replicas))
		options = append(slices.Clip(options), overlay.WithPlacement(p.Placement))
	}
	p.Node, err = overlay.New(p.Host, options...)
	n.must(err)

	ctx, cancel := context.WithTimeout(context.Background(), startTimeout)
	defer cancel()
	seed := p.seed()
	if seed == nil && p.Status().Client {
		return // it works offline
	}
	if join && seed != nil {
		n.must(p.Join(ctx, seed.AddrInfo()))
	}
	n.must(p.WaitLinked(ctx))
	n.must(p.catchUp(ctx))
}

// seed returns the first member that p can join through, a ready one if there is one, or nil.
func (p *Peer) seed() (seed *Peer) {
	for _, q := range p.network.Running() {
		if q == p || q.side != p.side {
			continue
		}
		switch status := q.Status(); {
		case status.Client:
		case status.Ready:
			return q
		case status.CatchingUp && seed == nil:
			seed = q
		}
	}
	return seed
}

// catchUp waits until the peer is ready, or has turned out to wait for peers that the test keeps away.
func (p *Peer) catchUp(ctx context.Context) error {
	for {
		attempt, cancel := context.WithTimeout(ctx, quorumPatience)
		err := p.WaitReady(attempt)
		cancel()
		if !errors.Is(err, context.DeadlineExceeded) || ctx.Err() != nil {
			return err
		}
		if s := p.Status(); len(s.Absent) > 0 || len(s.Lost) > 0 {
			return nil
		}
	}
}
