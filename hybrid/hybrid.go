// Package hybrid spreads a network's records evenly over its members: a
// Kademlia DHT of those members chooses the hosts of each bucket of records, and the
// skip graph keeps the buckets in order. Records then outlive their publisher.
//
//	node, err := overlay.New(h, overlay.WithPlacement(hybrid.New()))
//
// The DHT has a protocol prefix of its own, stores no values, and leaves any DHT
// that the application runs alone.
package hybrid

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"

	logging "github.com/ipfs/go-log/v2"
	dht "github.com/libp2p/go-libp2p-kad-dht"
	"github.com/libp2p/go-libp2p/core/event"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"
	libp2p "github.com/libp2p/go-libp2p/core/protocol"
	"github.com/libp2p/go-libp2p/p2p/host/eventbus"

	"github.com/skipgraph/skipgraph/internal/core/wire"
	"github.com/skipgraph/skipgraph/overlay"
	"github.com/skipgraph/skipgraph/protocol"
)

// DefaultReplicas lets any two hosts fail at once without a record going missing.
const DefaultReplicas = 3

var log = logging.Logger("skipgraph/hybrid")

// Placement is an [overlay.Placement] on a DHT. It serves one node, once.
type Placement struct {
	replicas int

	host  *dhtHost
	dht   *dht.IpfsDHT
	life  context.Context
	end   context.CancelFunc
	tasks sync.WaitGroup

	// view is replaced, never changed, so that placing a name takes no lock.
	view    atomic.Pointer[view]
	lookups atomic.Uint64
	// refreshing admits one refresh at a time, so that callers share its findings.
	refreshing chan struct{}
	// stale and unsettled are work for the task that keeps the view fresh.
	stale     chan region
	unsettled chan struct{}
	// callers are peers that have queried this DHT, and are not known to serve it.
	callers chan peer.ID

	// mu orders the changes to view, and guards what follows.
	mu       sync.Mutex
	hosting  bool
	observed map[peer.ID]bool
	// joined is set once the node has linked to another member. Until then it is a
	// network of one, whoever else its host is connected to.
	joined bool
}

var _ overlay.Placement = (*Placement)(nil)

// Option configures a Placement.
type Option func(*Placement)

// WithReplicas sets how many hosts keep each record, from 1 to 16. One fewer may
// fail at once; storage and the cost of a write grow in proportion.
func WithReplicas(n int) Option { return func(p *Placement) { p.replicas = n } }

// New returns a placement to pass to [overlay.WithPlacement]. It holds no
// resources until the node starts it.
func New(options ...Option) *Placement {
	p := &Placement{
		replicas:   DefaultReplicas,
		refreshing: make(chan struct{}, 1),
		stale:      make(chan region, queueLength),
		unsettled:  make(chan struct{}, 1),
		callers:    make(chan peer.ID, queueLength),
	}
	p.view.Store(&view{})
	for _, apply := range options {
		apply(p)
	}
	return p
}

// Replicas is how many hosts keep each record.
func (p *Placement) Replicas() int { return p.replicas }

// Lookups is how many DHT lookups the placement has made.
func (p *Placement) Lookups() uint64 { return p.lookups.Load() }

// protocolID covers all settings, so that a peer which could not join the graph
// is never chosen as a host.
func protocolID(s overlay.Settings) libp2p.ID {
	return libp2p.ID("/skipgraph/kad/" + protocol.Version + "/" + wire.Settings(s).Fingerprint())
}

// Start implements [overlay.Placement].
func (p *Placement) Start(h host.Host, settings overlay.Settings, allow func(peer.ID) bool) (err error) {
	if p.host != nil {
		return errors.New("a hybrid placement serves one node, once: call hybrid.New for each")
	}
	p.host = newDHTHost(h, protocolID(settings), allow)
	events, err := h.EventBus().Subscribe([]any{
		new(event.EvtPeerIdentificationCompleted), new(event.EvtPeerProtocolsUpdated),
	}, eventbus.Name("skipgraph/hybrid"), eventbus.BufSize(256))
	if err != nil {
		return err
	}
	p.dht, err = dht.New(p.host,
		dht.ProtocolPrefix("/skipgraph"), dht.V1ProtocolOverride(p.host.protocol),
		// dhtHost installs the handler only while the node hosts. Without it the DHT is a
		// client.
		dht.Mode(dht.ModeServer),
		dht.BucketSize(bucketSize),
		dht.DisableValues(), dht.DisableProviders(), dht.RoutingTablePersistence(0),
		// Refreshes and the graph's links keep the routing table filled.
		dht.DisableAutoRefresh(),
		dht.QueryFilter(func(_ any, info peer.AddrInfo) bool { return allow(info.ID) }),
		dht.RoutingTableFilter(func(_ any, id peer.ID) bool { return allow(id) }),
		dht.AddressFilter(p.host.dialable),
		dht.OnRequestHook(p.noteCaller),
	)
	if err != nil {
		return errors.Join(fmt.Errorf("starting the placement's DHT: %w", err), events.Close())
	}
	p.life, p.end = context.WithCancel(context.Background())
	p.tasks.Go(func() { p.follow(events) })
	p.tasks.Go(p.callBack)
	p.tasks.Go(p.keepFresh)
	return nil
}

// Close implements [overlay.Placement].
func (p *Placement) Close() error {
	if p.dht == nil {
		return nil
	}
	p.end()
	p.host.close()
	p.tasks.Wait()
	return p.dht.Close()
}

// Version implements [overlay.Placement]. It changes with the known members.
func (p *Placement) Version() uint64 { return p.view.Load().version }

// Known implements [overlay.Placement].
func (p *Placement) Known(name string, n int, skip func(peer.ID) bool) []peer.ID {
	hosts, unknown, ok := p.place(pointOf(name), n, skip)
	if !ok {
		p.refreshLater(unknown)
	}
	return hosts
}

// place answers from the view, or else says which region to refresh first.
func (p *Placement) place(name point, n int, skip func(peer.ID) bool) (hosts []peer.ID, unknown region, ok bool) {
	v := p.view.Load()
	hosts, searched := v.place(name, n, skip)
	if p.trusts(v, searched) {
		return hosts, region{}, true
	}
	// If few members are known near the name, the searched region is far too wide, so
	// refresh only the cell of the name first.
	if home := cellOf(name); !p.trusts(v, home) {
		return nil, home, false
	}
	return nil, searched, false
}

// Hosts implements [overlay.Placement]. It looks up only the parts of the key
// space that it has never seen, each once for all names that fall there.
func (p *Placement) Hosts(ctx context.Context, names []string, n int, skip func(peer.ID) bool) ([][]peer.ID, error) {
	all := make([][]peer.ID, len(names))
	for i := 0; i < len(names); {
		if hosts, unknown, ok := p.place(pointOf(names[i]), n, skip); ok {
			all[i] = hosts
			i++
		} else if err := p.refresh(ctx, unknown, anyFinding); err != nil {
			return nil, err
		}
	}
	return all, nil
}
