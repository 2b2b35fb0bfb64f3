package bootstrap

import (
	"errors"
	"fmt"
	"slices"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/host"
	rcmgr "github.com/libp2p/go-libp2p/p2p/host/resource-manager"
	"github.com/libp2p/go-libp2p/p2p/net/connmgr"
	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"

	"github.com/skipgraph/skipgraph/internal/node/release"
)

// newHost makes a host that does not listen yet.
func newHost(p *plan, key crypto.PrivKey, guard *dialGuard, relays *relayAddrs, evictor *evictor) (host.Host, error) {
	metrics, resourceOptions := libp2p.DisableMetrics(), []rcmgr.Option{rcmgr.WithMetricsDisabled()}
	if p.Metrics != nil {
		metrics, resourceOptions = libp2p.PrometheusRegisterer(p.Metrics), nil
	}
	resources, err := newResourceManager(evictor.limits, resourceOptions...)
	if err != nil {
		return nil, err
	}
	// The connection manager closes idle connections at leisure, members' too.
	trimmer, err := connmgr.NewConnManager(evictor.limits.conns*3/4, evictor.limits.conns*7/8)
	if err != nil {
		return nil, errors.Join(err, resources.Close())
	}
	options := []libp2p.Option{
		libp2p.UserAgent(release.Agent()),
		libp2p.NoListenAddrs, libp2p.EnableRelay(),
		libp2p.ChainOptions(p.transports()...),
		libp2p.ResourceManager(watchedResources{resources, evictor}), libp2p.ConnectionManager(trimmer),
		libp2p.ConnectionGater(guard),
		libp2p.EnableNATService(), libp2p.EnableHolePunching(),
		metrics,
		libp2p.AddrsFactory(func(found []ma.Multiaddr) []ma.Multiaddr {
			if len(p.announce) > 0 {
				found = p.announce
			}
			return slices.Concat(found, relays.get())
		}),
	}
	if key != nil {
		options = append(options, libp2p.Identity(key))
	}
	if len(p.listenAddrs()) > 0 {
		options = append(options, libp2p.EnableAutoNATv2())
	}
	if p.mapsPorts() {
		options = append(options, libp2p.NATPortMap())
	}
	h, err := libp2p.New(options...)
	if err != nil {
		return nil, errors.Join(fmt.Errorf("starting the libp2p host: %w", err), resources.Close(), trimmer.Close())
	}
	guard.host.Store(&h)
	evictor.host, evictor.allowlist = h, rcmgr.GetAllowlist(resources)
	return h, nil
}

// mapsPorts reports whether to ask the router for a port, which opens this
// machine to the internet.
func (p *plan) mapsPorts() bool {
	return p.Public && slices.ContainsFunc(p.listenAddrs(), func(a ma.Multiaddr) bool { return !manet.IsIPLoopback(a) })
}
