package bootstrap

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	rcmgr "github.com/libp2p/go-libp2p/p2p/host/resource-manager"
	quic "github.com/libp2p/go-libp2p/p2p/transport/quic"
	"github.com/libp2p/go-libp2p/p2p/transport/tcp"
	"github.com/libp2p/go-libp2p/p2p/transport/websocket"
	"github.com/libp2p/go-libp2p/x/rate"
	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"

	"github.com/skipgraph/skipgraph/internal/release"
)

// newHost makes a host that does not listen yet.
func newHost(p *plan, key crypto.PrivKey, guard *dialGuard, relays *relayAddrs) (host.Host, error) {
	resources, err := newResourceManager(p.Relay)
	if err != nil {
		return nil, err
	}
	options := []libp2p.Option{
		libp2p.UserAgent(release.Agent()),
		libp2p.NoListenAddrs, libp2p.EnableRelay(),
		libp2p.Transport(tcp.NewTCPTransport), libp2p.Transport(websocket.New),
		libp2p.ResourceManager(resources), libp2p.ConnectionGater(guard),
		libp2p.EnableNATService(), libp2p.EnableHolePunching(),
		libp2p.DisableMetrics(), // they would go to the process's global registry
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
	if p.PSK != nil {
		options = append(options, libp2p.PrivateNetwork(p.PSK))
	} else {
		options = append(options, libp2p.Transport(quic.NewTransport))
	}
	if p.mapsPorts() {
		options = append(options, libp2p.NATPortMap())
	}
	h, err := libp2p.New(options...)
	if err != nil {
		return nil, errors.Join(fmt.Errorf("starting the libp2p host: %w", err), resources.Close())
	}
	guard.host.Store(&h)
	return h, nil
}

// mapsPorts reports whether to ask the router for a port, which opens this
// machine to the internet.
func (p *plan) mapsPorts() bool {
	return p.Public && slices.ContainsFunc(p.listenAddrs(), func(a ma.Multiaddr) bool { return !manet.IsIPLoopback(a) })
}

// libp2p allows an IP address 8 connections, and a new one every 5 seconds once
// 16 are spent. That locks out an office behind one NAT, and a script that runs
// a few commands as a client.
const (
	connsPerAddress   = 64
	newConnsPerSecond = 10
	newConnsAtOnce    = 4 * connsPerAddress
	addressesPerSite  = 8 // an IPv6 /48 gets as much as this many addresses
)

// streamsPerPeer bounds the streams that one peer may have open to this one.
const streamsPerPeer = 256

func newResourceManager(relays bool) (network.ResourceManager, error) {
	limits := rcmgr.DefaultLimits
	libp2p.SetDefaultServiceLimits(&limits)
	if relays {
		raiseRelayLimits(&limits)
	}
	scaled := limits.AutoScale()
	// A stream is transient until it names its protocol. By default one peer may
	// open more than all together may keep waiting, and so shut the others out.
	scaled = rcmgr.PartialLimitConfig{
		Transient:   rcmgr.ResourceLimits{StreamsInbound: 4 * streamsPerPeer, Streams: 8 * streamsPerPeer},
		PeerDefault: rcmgr.ResourceLimits{StreamsInbound: streamsPerPeer},
	}.Build(scaled)
	pace := func(bits, addresses int) rate.SubnetLimit {
		return rate.SubnetLimit{PrefixLength: bits, Limit: rate.Limit{RPS: float64(addresses * newConnsPerSecond), Burst: addresses * newConnsAtOnce}}
	}
	count := func(bits, addresses int) rcmgr.ConnLimitPerSubnet {
		return rcmgr.ConnLimitPerSubnet{PrefixLength: bits, ConnCount: addresses * connsPerAddress}
	}
	return rcmgr.NewResourceManager(rcmgr.NewFixedLimiter(scaled),
		rcmgr.WithMetricsDisabled(),
		rcmgr.WithLimitPerSubnet(
			[]rcmgr.ConnLimitPerSubnet{count(32, 1)},
			[]rcmgr.ConnLimitPerSubnet{count(56, 1), count(48, addressesPerSite)}),
		rcmgr.WithConnRateLimiters(&rate.Limiter{
			NetworkPrefixLimits: []rate.PrefixLimit{ // no limit
				{Prefix: netip.MustParsePrefix("127.0.0.0/8")}, {Prefix: netip.MustParsePrefix("::1/128")},
			},
			SubnetRateLimiter: rate.SubnetLimiter{
				IPv4SubnetLimits: []rate.SubnetLimit{pace(32, 1)},
				IPv6SubnetLimits: []rate.SubnetLimit{pace(56, 1), pace(48, addressesPerSite)},
				GracePeriod:      time.Minute,
			},
		}))
}
