package bootstrap

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	dht "github.com/libp2p/go-libp2p-kad-dht"
	"github.com/libp2p/go-libp2p/core/connmgr"
	"github.com/libp2p/go-libp2p/core/discovery"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	rendezvous "github.com/libp2p/go-libp2p/p2p/discovery/routing"

	"github.com/skipgraph/skipgraph/internal/scope"
)

// publicDHT is discovery by provider records in the public Kademlia DHT.
type publicDHT struct {
	dht     *dht.IpfsDHT
	entries []peer.AddrInfo
}

// untagged keeps our DHT from removing the connection tags of an application's
// own, which have the same name.
type untagged struct{ host.Host }

func (untagged) ConnManager() connmgr.ConnManager { return connmgr.NullConnMgr{} }

func newPublicDHT(h host.Host, p *plan) (*publicDHT, error) {
	entries := p.bootstrap
	if len(entries) == 0 {
		entries = dht.GetDefaultBootstrapPeerAddrInfos()
	}
	closed := slices.ContainsFunc(p.bootstrap, func(info peer.AddrInfo) bool {
		return !slices.ContainsFunc(info.Addrs, scope.IsPublic)
	})
	mode := dht.ModeAuto
	switch {
	case p.Host != nil: // a server would replace the handler of the application's DHT
		h, mode = untagged{h}, dht.ModeClient
	case p.Client:
		mode = dht.ModeClient
	case closed: // on private addresses, AutoNAT never finds a peer to be public
		mode = dht.ModeAutoServer
	}
	options := []dht.Option{dht.Mode(mode)}
	if !closed {
		options = append(options, dht.AddressFilter(scope.Public.Filter), dht.QueryFilter(dht.PublicQueryFilter), dht.RoutingTableFilter(dht.PublicRoutingTableFilter))
	}
	d, err := dht.New(h, options...)
	if err != nil {
		return nil, fmt.Errorf("starting the DHT: %w", err)
	}
	return &publicDHT{dht: d, entries: entries}, nil
}

func (d *publicDHT) Close() error { return d.dht.Close() }

func (d *publicDHT) Advertise(ctx context.Context, name string, options ...discovery.Option) (time.Duration, error) {
	if err := d.enter(ctx); err != nil {
		return 0, err
	}
	return rendezvous.NewRoutingDiscovery(d.dht).Advertise(ctx, name, options...)
}

func (d *publicDHT) FindPeers(ctx context.Context, name string, options ...discovery.Option) (<-chan peer.AddrInfo, error) {
	if err := d.enter(ctx); err != nil {
		return nil, err
	}
	return rendezvous.NewRoutingDiscovery(d.dht).FindPeers(ctx, name, options...)
}

func (d *publicDHT) FindPeer(ctx context.Context, id peer.ID) (peer.AddrInfo, error) {
	if err := d.enter(ctx); err != nil {
		return peer.AddrInfo{}, err
	}
	return d.dht.FindPeer(ctx, id)
}

// enter dials the entry points if the routing table is empty. kad-dht would do
// so only every two minutes, and not say what went wrong.
func (d *publicDHT) enter(ctx context.Context) error {
	table := d.dht.RoutingTable()
	if table.Size() > 0 {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, askTimeout)
	defer cancel()
	var dials sync.WaitGroup
	for _, entry := range d.entries {
		dials.Go(func() {
			if err := d.admit(ctx, entry); err != nil {
				log.Debugw("an entry point failed", "peer", entry.ID, "err", err)
			} else {
				cancel() // one is enough
			}
		})
	}
	dials.Wait()
	if table.Size() == 0 {
		return errors.New("no entry point of the DHT answers")
	}
	return nil
}

func (d *publicDHT) admit(ctx context.Context, entry peer.AddrInfo) error {
	if err := d.dht.Host().Connect(network.WithForceDirectDial(ctx, "past back-off"), entry); err != nil {
		return err
	}
	if err := d.dht.Ping(ctx, entry.ID); err != nil {
		return err
	}
	_, err := d.dht.RoutingTable().TryAddPeer(entry.ID, true, false)
	return err
}
