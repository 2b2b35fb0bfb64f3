// Package p2phost makes the libp2p host of a peer: its transports and listeners, its limits,
// and the guards that keep strangers from crowding members out or directing its dials.
package p2phost

import (
	"errors"
	"fmt"
	"slices"
	"sync/atomic"

	logging "github.com/ipfs/go-log/v2"
	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/pnet"
	rcmgr "github.com/libp2p/go-libp2p/p2p/host/resource-manager"
	"github.com/libp2p/go-libp2p/p2p/net/connmgr"
	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/skipgraph/skipgraph/internal/node/background"
	"github.com/skipgraph/skipgraph/internal/node/release"
)

// log has the name of the package that applications know.
var log = logging.Logger("skipgraph/bootstrap")

// Config describes a host.
type Config struct {
	Key crypto.PrivKey // nil for a new identity
	PSK pnet.PSK

	// Listen replaces the default addresses. Without any, a Silent host listens nowhere.
	Listen, Announce []ma.Multiaddr
	Silent           bool
	Certificate      *Certificate // or nil

	// Contacts are the peers that the operator has named, whose addresses may be dialled.
	Contacts []peer.AddrInfo
	// Public is set if the host is in the public DHT, and Relay if it relays for members.
	Public, Relay bool
	// Allow reports whether a peer may be a member.
	Allow   func(peer.ID) bool
	Metrics prometheus.Registerer // or nil
}

// Host is a libp2p host with its guards.
type Host struct {
	Libp2p host.Host

	cfg        Config
	guard      *dialGuard
	evictor    *evictor
	puncher    *puncher
	tasks      *background.Tasks
	relayAddrs atomic.Pointer[[]ma.Multiaddr]
}

// New makes a host that does not listen yet. The caller must close it.
func New(cfg Config) (_ *Host, err error) {
	h := &Host{
		cfg: cfg, guard: newDialGuard(cfg), tasks: background.NewTasks(),
		evictor: &evictor{limits: newLimits(cfg, machineMemory()), allows: cfg.Allow, wake: make(chan struct{}, 1)},
		puncher: &puncher{retries: map[peer.ID]background.Retry{}},
	}
	if h.Libp2p, err = h.newLibp2p(); err != nil {
		return nil, errors.Join(err, h.tasks.Close())
	}
	h.Libp2p.Network().Notify(&network.NotifyBundle{ConnectedF: h.guard.inbound.noteConn, DisconnectedF: h.guard.inbound.noteClosed})
	h.tasks.Go(func() { h.evictor.run(h.tasks.Ctx) })
	h.tasks.Go(func() { h.puncher.run(h.tasks.Ctx) })
	return h, nil
}

// Close stops the guards, and closes the libp2p host.
func (h *Host) Close() error { return errors.Join(h.tasks.Close(), h.Libp2p.Close()) }

// Trust allows dials into the private ranges that hold the addresses.
func (h *Host) Trust(addrs []ma.Multiaddr) { h.guard.trust(addrs) }

// KeepRoomFor lets the peers that members returns connect when handshakes pile up.
func (h *Host) KeepRoomFor(members func() []peer.ID) { h.evictor.members.Store(&members) }

// WasDialled reports whether a connection has lately proved that anybody can dial the host.
func (h *Host) WasDialled() bool { return h.guard.inbound.proven() }

// RelayAddrs returns the addresses that the host has at relays.
func (h *Host) RelayAddrs() []ma.Multiaddr {
	if addrs := h.relayAddrs.Load(); addrs != nil {
		return *addrs
	}
	return nil
}

// SetRelayAddrs replaces the addresses at relays, which the host gives out with its own.
func (h *Host) SetRelayAddrs(addrs []ma.Multiaddr) { h.relayAddrs.Store(&addrs) }

func (h *Host) newLibp2p() (host.Host, error) {
	cfg, evictor := h.cfg, h.evictor
	metrics, resourceOptions := libp2p.DisableMetrics(), []rcmgr.Option{rcmgr.WithMetricsDisabled()}
	if cfg.Metrics != nil {
		metrics, resourceOptions = libp2p.PrometheusRegisterer(cfg.Metrics), nil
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
		libp2p.ChainOptions(cfg.transports()...),
		libp2p.ResourceManager(watchedResources{resources, evictor}), libp2p.ConnectionManager(trimmer),
		libp2p.ConnectionGater(h.guard),
		libp2p.EnableNATService(), libp2p.EnableHolePunching(h.puncher.adopt),
		metrics,
		libp2p.AddrsFactory(func(found []ma.Multiaddr) []ma.Multiaddr {
			if len(cfg.Announce) > 0 {
				found = cfg.Announce
			}
			return slices.Concat(found, h.RelayAddrs())
		}),
	}
	if cfg.Key != nil {
		options = append(options, libp2p.Identity(cfg.Key))
	}
	if h.Listens() {
		options = append(options, libp2p.EnableAutoNATv2())
	}
	if cfg.mapsPorts() {
		options = append(options, libp2p.NATPortMap())
	}
	made, err := libp2p.New(options...)
	if err != nil {
		return nil, errors.Join(fmt.Errorf("starting the libp2p host: %w", err), resources.Close(), trimmer.Close())
	}
	h.guard.host.Store(&made)
	h.puncher.host = made
	evictor.host, evictor.allowlist = made, rcmgr.GetAllowlist(resources)
	return made, nil
}

// mapsPorts reports whether to ask the router for a port, which opens this
// machine to the internet.
func (cfg Config) mapsPorts() bool {
	return cfg.Public && slices.ContainsFunc(cfg.listenAddrs(), func(a ma.Multiaddr) bool { return !manet.IsIPLoopback(a) })
}
