package discover

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"sync"
	"time"

	dht "github.com/libp2p/go-libp2p-kad-dht"
	"github.com/libp2p/go-libp2p-kad-dht/amino"
	dhtpb "github.com/libp2p/go-libp2p-kad-dht/pb"
	"github.com/libp2p/go-libp2p/core/connmgr"
	"github.com/libp2p/go-libp2p/core/discovery"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/routing"
	rendezvous "github.com/libp2p/go-libp2p/p2p/discovery/routing"
	ma "github.com/multiformats/go-multiaddr"
	madns "github.com/multiformats/go-multiaddr-dns"
	"google.golang.org/protobuf/encoding/protodelim"

	"github.com/skipgraph/skipgraph/internal/core/scope"
	"github.com/skipgraph/skipgraph/internal/node/background"
)

// enterTimeout bounds the dials of the entry points.
const enterTimeout = 10 * time.Second

// DHTConfig says how a peer takes part in the DHT.
type DHTConfig struct {
	// Entries replace the built-in entry points.
	Entries []peer.AddrInfo
	// Client uses the DHT without serving it.
	Client bool
	// SharedHost is set if the host is an application's, which may have a DHT of its own.
	SharedHost bool
}

// DHT is discovery by provider records in the public Kademlia DHT.
type DHT struct {
	host    host.Host
	cfg     DHTConfig
	entries []peer.AddrInfo

	mu     sync.Mutex
	dht    *dht.IpfsDHT // nil until it is known whether the entry points are public
	closed bool
}

// untagged keeps our DHT from removing the connection tags of an application's
// own, which have the same name.
type untagged struct{ host.Host }

func (untagged) ConnManager() connmgr.ConnManager { return connmgr.NullConnMgr{} }

// NewDHT returns a discovery that dials nobody until it is used. The caller must close it.
func NewDHT(h host.Host, cfg DHTConfig) *DHT {
	d := &DHT{host: h, cfg: cfg, entries: cfg.Entries}
	if len(d.entries) == 0 {
		d.entries = dht.GetDefaultBootstrapPeerAddrInfos()
	}
	return d
}

// isPrivate reports whether some entry point has private addresses alone. A name
// in DNS counts as what it resolves to.
func isPrivate(ctx context.Context, entries []peer.AddrInfo) (bool, error) {
	resolved := make([][]ma.Multiaddr, len(entries))
	var lookups sync.WaitGroup
	for i, entry := range entries {
		lookups.Go(func() { resolved[i] = resolve(ctx, entry.Addrs, maxDNSDepth) })
	}
	lookups.Wait()
	if len(entries) > 0 && len(slices.Concat(resolved...)) == 0 {
		return false, errors.New("no entry point of the DHT answers: none resolves")
	}
	return slices.ContainsFunc(resolved, func(addrs []ma.Multiaddr) bool {
		return len(addrs) > 0 && !slices.ContainsFunc(addrs, scope.IsPublic)
	}), nil
}

// maxDNSDepth bounds a chain of /dnsaddr records.
const maxDNSDepth = 4

func resolve(ctx context.Context, addrs []ma.Multiaddr, depth int) (resolved []ma.Multiaddr) {
	for _, addr := range addrs {
		if !madns.Matches(addr) {
			resolved = append(resolved, addr)
		} else if depth > 0 {
			next, _ := madns.Resolve(ctx, addr) // a failure leaves none
			resolved = append(resolved, resolve(ctx, next, depth-1)...)
		}
	}
	return resolved
}

func (d *DHT) running() *dht.IpfsDHT {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.dht
}

// start returns the DHT, and makes it on the first call for which DNS works.
func (d *DHT) start(ctx context.Context) (*dht.IpfsDHT, error) {
	if kad := d.running(); kad != nil {
		return kad, nil
	}
	private, err := isPrivate(ctx, d.cfg.Entries)
	d.mu.Lock()
	defer d.mu.Unlock()
	switch {
	case d.closed:
		err = net.ErrClosed
	case err == nil && d.dht == nil:
		d.dht, err = newKademlia(d.host, d.cfg, private)
	}
	return d.dht, err
}

func newKademlia(h host.Host, cfg DHTConfig, private bool) (*dht.IpfsDHT, error) {
	mode := dht.ModeAuto
	switch {
	case cfg.SharedHost: // a server would replace the handler of the application's DHT
		h, mode = untagged{h}, dht.ModeClient
	case cfg.Client:
		mode = dht.ModeClient
	case private: // on private addresses, AutoNAT never finds a peer to be public
		mode = dht.ModeAutoServer
	}
	h, options := withBoundedStores(h)
	if !private {
		options = append(options,
			dht.AddressFilter(scope.Public.Filter), dht.QueryFilter(dht.PublicQueryFilter), dht.RoutingTableFilter(dht.PublicRoutingTableFilter),
			// Whoever has one block of addresses cannot surround this peer.
			dht.RoutingTablePeerDiversityFilter(dht.NewRTPeerDiversityFilter(h, amino.DefaultMaxPeersPerIPGroupPerCpl, amino.DefaultMaxPeersPerIPGroup)))
	}
	kad, err := dht.New(h, append(options, dht.Mode(mode))...)
	if err != nil {
		return nil, fmt.Errorf("starting the DHT: %w", err)
	}
	return kad, nil
}

// Close stops the DHT, and leaves the host open.
func (d *DHT) Close() error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.closed = true; d.dht == nil {
		return nil
	}
	return d.dht.Close()
}

// Advertise stores a provider record for the name.
func (d *DHT) Advertise(ctx context.Context, name string, options ...discovery.Option) (time.Duration, error) {
	kad, err := d.enter(ctx)
	if err != nil {
		return 0, err
	}
	return rendezvous.NewRoutingDiscovery(kad).Advertise(ctx, name, options...)
}

// FindPeers fails if no server answers, which kad-dht reports as a search that found
// nobody. The caller must end ctx.
func (d *DHT) FindPeers(ctx context.Context, name string, options ...discovery.Option) (<-chan peer.AddrInfo, error) {
	kad, err := d.enter(ctx)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithCancel(ctx)
	lookup, events := routing.RegisterForQueryEvents(ctx)
	providers, err := rendezvous.NewRoutingDiscovery(kad).FindPeers(lookup, name, options...)
	if err != nil {
		cancel()
		return nil, err
	}
	found, answered, ended := make(chan peer.AddrInfo, maxCandidates), background.NewLatch(), background.NewLatch()
	go func() {
		defer cancel() // which closes events
		defer close(found)
		for info := range providers {
			if info.ID != d.host.ID() && len(found) < cap(found) {
				found <- info
				answered.Open()
			}
		}
	}()
	go func() {
		defer ended.Open()
		for event := range events {
			if event.Type == routing.PeerResponse {
				answered.Open()
			}
		}
	}()
	select {
	case <-answered.Done():
	case <-ended.Done():
	}
	if !answered.Happened() {
		return nil, errors.New("no server of the DHT answers")
	}
	return found, nil
}

// FindPeer finds a peer that has moved by its ID.
func (d *DHT) FindPeer(ctx context.Context, id peer.ID) (peer.AddrInfo, error) {
	kad, err := d.enter(ctx)
	if err != nil {
		return peer.AddrInfo{}, err
	}
	return kad.FindPeer(ctx, id)
}

// enter dials the entry points if the routing table is empty. kad-dht would do
// so only every two minutes, and not say what went wrong.
func (d *DHT) enter(ctx context.Context) (*dht.IpfsDHT, error) {
	ctx, cancel := context.WithTimeout(ctx, enterTimeout)
	defer cancel()
	kad, err := d.start(ctx)
	if err != nil || kad.RoutingTable().Size() > 0 {
		return kad, err
	}
	var dials sync.WaitGroup
	for _, entry := range d.entries {
		dials.Go(func() {
			err := d.probe(ctx, entry)
			if err == nil {
				_, err = kad.RoutingTable().TryAddPeer(entry.ID, true, false)
			}
			if err != nil {
				log.Debugw("an entry point failed", "peer", entry.ID, "err", err)
			} else {
				cancel() // one is enough
			}
		})
	}
	dials.Wait()
	if kad.RoutingTable().Size() == 0 {
		return nil, errors.New("no entry point of the DHT answers")
	}
	return kad, nil
}

// probe checks that a peer serves the DHT. It sends FIND_NODE, since the
// specification forbids PING and some servers refuse it.
func (d *DHT) probe(ctx context.Context, entry peer.AddrInfo) error {
	if err := d.host.Connect(network.WithForceDirectDial(ctx, "past back-off"), entry); err != nil {
		return err
	}
	s, err := d.host.NewStream(ctx, entry.ID, amino.ProtocolID)
	if err != nil {
		return err
	}
	defer func() { _ = s.Close() }()
	defer context.AfterFunc(ctx, func() { _ = s.Reset() })()
	if _, err := protodelim.MarshalTo(s, dhtpb.NewMessage(dhtpb.Message_FIND_NODE, []byte(d.host.ID()), 0)); err != nil {
		return err
	}
	return protodelim.UnmarshalFrom(bufio.NewReader(s), new(dhtpb.Message))
}
