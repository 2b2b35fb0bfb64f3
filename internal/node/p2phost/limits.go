package p2phost

import (
	"math"
	"net/netip"
	"runtime/debug"
	"slices"
	"time"

	"github.com/KimMachineGun/automemlimit/memlimit"
	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/network"
	libp2pprotocol "github.com/libp2p/go-libp2p/core/protocol"
	rcmgr "github.com/libp2p/go-libp2p/p2p/host/resource-manager"
	"github.com/libp2p/go-libp2p/p2p/protocol/circuitv2/proto"
	"github.com/libp2p/go-libp2p/p2p/protocol/circuitv2/relay"
	"github.com/libp2p/go-libp2p/p2p/protocol/identify"
	"github.com/libp2p/go-libp2p/x/rate"

	"github.com/skipgraph/skipgraph/protocol"
)

// The resource manager refuses a connection before it knows whose it is. So its
// limits lie above these, at which the evictor closes strangers' connections.
const (
	connsPerHost    = 1024
	ConnsPerAddress = 640 // a gateway's clients and some members, all behind one NAT
	// newcomers is how many of the newest connections are never evicted to make
	// room: a joiner is a stranger until it has spoken.
	newcomers = 128
)

const (
	// handshakes is more than one address can keep waiting.
	handshakes = 1024

	newConnsPerSecond = 10
	newConnsAtOnce    = 2 * ConnsPerAddress
	addressesPerSite  = 8 // an IPv6 /48 gets as much as this many addresses

	streamsPerPeer = 256

	gatewayClients   = 512
	streamsPerClient = 4

	// What libp2p reserves for data that it may have to buffer. Little of it is used.
	yamuxStreamWindow = 256 << 10
	webRTCConnWindow  = 10 * 257 << 10
)

// What a relay has room for.
const (
	RelayedMembers = 1024
	circuits       = 2048
)

// limits are the bounds of a host.
type limits struct {
	hard rcmgr.ConcreteLimitConfig
	// Beyond these, the evictor acts. Streams and memory count for strangers only.
	conns, handshakes, streams int
	memory                     int64
}

// machineMemory is the least of the machine's memory, its container's limit and GOMEMLIMIT.
func machineMemory() int64 {
	return min(leastMemory(memlimit.FromSystem, memlimit.FromCgroup), debug.SetMemoryLimit(-1))
}

// leastMemory passes over the sources that know no limit. If none does it returns 0,
// which gives libp2p's smallest limits.
func leastMemory(sources ...memlimit.Provider) int64 {
	var known []uint64
	for _, source := range sources {
		if limit, err := source(); err == nil {
			known = append(known, limit)
		}
	}
	if len(known) == 0 {
		return 0
	}
	return int64(min(slices.Min(known), math.MaxInt64))
}

func newLimits(cfg Config, machineMemory int64) limits {
	scaling := rcmgr.DefaultLimits
	libp2p.SetDefaultServiceLimits(&scaling)
	files := int(scaling.AutoScale().ToPartialLimitConfig().System.FD)
	scaled := scaling.Scale(machineMemory/8, files) // libp2p's own share
	stock := scaled.ToPartialLimitConfig()

	conns, streams := max(connsPerHost, int(stock.System.ConnsInbound)), gatewayClients*streamsPerClient
	if cfg.Relay {
		conns, streams = conns+RelayedMembers, streams+2*circuits
	}
	conns, pending := min(conns, files/2), min(handshakes, files/4)
	windows := int64(streams) * yamuxStreamWindow
	if slices.ContainsFunc(cfg.Listen, isWebRTC) {
		windows += gatewayClients * webRTCConnWindow * 4 / 3 // it gets none once 60% are taken
	}
	// Strangers may have two thirds of the streams and memory.
	system := rcmgr.ResourceLimits{
		ConnsInbound:    rcmgr.LimitVal(conns + newcomers + pending),
		ConnsOutbound:   rcmgr.LimitVal(conns + newcomers),
		Conns:           rcmgr.Unlimited,
		StreamsInbound:  stock.System.StreamsInbound + rcmgr.LimitVal(streams*3/2),
		StreamsOutbound: stock.System.StreamsOutbound + rcmgr.LimitVal(streams*3/2),
		Streams:         rcmgr.Unlimited,
		Memory:          stock.System.Memory + rcmgr.LimitVal64(windows*3/2),
	}
	hard := withoutInnerLimits(cfg.Relay)
	hard.System = system
	hard.Transient.ConnsInbound = rcmgr.LimitVal(pending)
	// Clients of a gateway share the service, and cannot fill it: their protocol has a limit.
	hard.Service[protocol.Service] = rcmgr.ResourceLimits{Memory: stock.ServiceDefault.Memory + stock.ProtocolDefault.Memory}
	return limits{
		hard: hard.Build(scaled), conns: conns, handshakes: pending,
		streams: int(system.StreamsInbound) * 2 / 3, memory: int64(system.Memory) * 2 / 3,
	}
}

// withoutInnerLimits lifts the limits that all peers share on the way in: on streams
// that have not named their protocol, and on each protocol. A few strangers could
// fill one while the host has room, and the evictor watches only the host's.
func withoutInnerLimits(relays bool) rcmgr.PartialLimitConfig {
	anyStreams := rcmgr.ResourceLimits{Streams: rcmgr.Unlimited, StreamsInbound: rcmgr.Unlimited, StreamsOutbound: rcmgr.Unlimited}
	open := anyStreams
	open.Memory = rcmgr.Unlimited64
	c := rcmgr.PartialLimitConfig{
		Transient: open, ServiceDefault: anyStreams, ProtocolDefault: anyStreams,
		Service:     map[string]rcmgr.ResourceLimits{identify.ServiceName: open},
		Protocol:    map[libp2pprotocol.ID]rcmgr.ResourceLimits{identify.ID: open, identify.IDPush: open},
		PeerDefault: rcmgr.ResourceLimits{StreamsInbound: streamsPerPeer},
	}
	c.Transient.Conns, c.Transient.ConnsOutbound, c.Transient.FD = rcmgr.Unlimited, rcmgr.Unlimited, rcmgr.Unlimited
	if relays { // the relay counts each peer's circuits itself
		c.Service[relay.ServiceName], c.Protocol[proto.ProtoIDv2Hop], c.Protocol[proto.ProtoIDv2Stop] = open, open, open
		c.ServicePeer = map[string]rcmgr.ResourceLimits{relay.ServiceName: open}
		c.ProtocolPeer = map[libp2pprotocol.ID]rcmgr.ResourceLimits{proto.ProtoIDv2Hop: open, proto.ProtoIDv2Stop: open}
	}
	return c
}

// The sizes of the blocks that count as one address.
const ipv4Block, ipv6Block, ipv6Site = 32, 56, 48

// newResourceManager also widens libp2p's limits of 8 connections for an IP address,
// and a new one every 5 seconds, which lock out an office behind one NAT.
func newResourceManager(l limits, options ...rcmgr.Option) (network.ResourceManager, error) {
	pace := func(bits, addresses int) rate.SubnetLimit {
		return rate.SubnetLimit{PrefixLength: bits, Limit: rate.Limit{RPS: float64(addresses * newConnsPerSecond), Burst: addresses * newConnsAtOnce}}
	}
	count := func(bits, addresses int) rcmgr.ConnLimitPerSubnet {
		return rcmgr.ConnLimitPerSubnet{PrefixLength: bits, ConnCount: addresses * (ConnsPerAddress + newcomers)}
	}
	return rcmgr.NewResourceManager(rcmgr.NewFixedLimiter(l.hard), append(options,
		rcmgr.WithLimitPerSubnet(
			[]rcmgr.ConnLimitPerSubnet{count(ipv4Block, 1)},
			[]rcmgr.ConnLimitPerSubnet{count(ipv6Block, 1), count(ipv6Site, addressesPerSite)}),
		rcmgr.WithConnRateLimiters(&rate.Limiter{
			NetworkPrefixLimits: []rate.PrefixLimit{ // no limit
				{Prefix: netip.MustParsePrefix("127.0.0.0/8")}, {Prefix: netip.MustParsePrefix("::1/128")},
			},
			SubnetRateLimiter: rate.SubnetLimiter{
				IPv4SubnetLimits: []rate.SubnetLimit{pace(ipv4Block, 1)},
				IPv6SubnetLimits: []rate.SubnetLimit{pace(ipv6Block, 1), pace(ipv6Site, addressesPerSite)},
				GracePeriod:      time.Minute,
			},
		}))...)
}
