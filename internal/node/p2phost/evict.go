package p2phost

import (
	"cmp"
	"context"
	"net/netip"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	rcmgr "github.com/libp2p/go-libp2p/p2p/host/resource-manager"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/skipgraph/skipgraph/internal/core/scope"
	"github.com/skipgraph/skipgraph/internal/node/background"
	"github.com/skipgraph/skipgraph/protocol"
)

// evictPause bounds the time spent on counting.
const evictPause = 20 * time.Millisecond

// evictor keeps the host below its hard limits by closing strangers' connections,
// so that a member always finds room. libp2p's connection manager cannot: it looks
// every 10 s, spares all that are under a minute old, and counts no streams.
type evictor struct {
	host    host.Host
	limits  limits
	allows  func(peer.ID) bool
	wake    chan struct{}
	members atomic.Pointer[func() []peer.ID] // nil until there is a node

	allowlist *rcmgr.Allowlist
	allowed   []ma.Multiaddr
	allowedAt time.Time
}

func (e *evictor) signal() {
	select {
	case e.wake <- struct{}{}:
	default:
	}
}

// watchedResources is a resource manager that wakes the evictor.
type watchedResources struct {
	network.ResourceManager
	evictor *evictor
}

func (r watchedResources) OpenStream(id peer.ID, dir network.Direction) (network.StreamManagementScope, error) {
	// A connection that has finished its handshake comes here too, for identify.
	defer r.evictor.signal()
	return r.ResourceManager.OpenStream(id, dir)
}

func (r watchedResources) OpenConnection(dir network.Direction, useFD bool, remote ma.Multiaddr) (network.ConnManagementScope, error) {
	defer r.evictor.signal()
	return r.ResourceManager.OpenConnection(dir, useFD, remote)
}

func (e *evictor) run(ctx context.Context) {
	for background.Sleep(ctx, evictPause) {
		select {
		case <-ctx.Done():
		case <-e.wake:
			e.allowMembers()
			for _, conn := range slices.Concat(e.surplusConns(), e.heaviestConns()) {
				log.Debugw("evicting a stranger", "peer", conn.RemotePeer(), "addr", conn.RemoteMultiaddr())
				_ = conn.Close() // CloseWithError would wait for the stranger to read
			}
		}
	}
}

// allowMembers gives the known members' addresses room of their own when handshakes
// pile up. Those cannot be evicted: until one is over, the host does not have it.
func (e *evictor) allowMembers() {
	var pending int
	_ = e.host.Network().ResourceManager().ViewTransient(func(s network.ResourceScope) error { pending = s.Stat().NumConnsInbound; return nil })
	members := e.members.Load()
	if members == nil || pending < e.limits.handshakes/2 || time.Since(e.allowedAt) < time.Second {
		return
	}
	var ips []ma.Multiaddr
	for _, id := range (*members)() {
		addrs := e.host.Peerstore().Addrs(id)
		for _, conn := range e.host.Network().ConnsToPeer(id) {
			addrs = append(addrs, conn.RemoteMultiaddr())
		}
		for _, addr := range addrs {
			if _, ok := scope.IP(addr); ok && !IsRelayed(addr) {
				ips = append(ips, addr[:1])
			}
		}
	}
	// The list counts repeats, so no address is missing between the two steps.
	ips = ma.Unique(ips)
	for _, ip := range ips {
		_ = e.allowlist.Add(ip)
	}
	for _, ip := range e.allowed {
		_ = e.allowlist.Remove(ip)
	}
	e.allowed, e.allowedAt = ips, time.Now()
}

func (e *evictor) isMember(id peer.ID) bool { return e.allows(id) && InNetwork(e.host, id) }

// surplusConns returns the connections to close so that neither the host nor any
// address has too many. The idle go first, from the most crowded address, the
// oldest first.
func (e *evictor) surplusConns() (surplus []network.Conn) {
	conns := e.host.Network().Conns()
	if len(conns) <= min(e.limits.conns, ConnsPerAddress) {
		return nil
	}
	crowd, excess, crowded := map[netip.Prefix]int{}, len(conns)-e.limits.conns, false
	for _, conn := range conns {
		if block := blockOf(conn); block.IsValid() {
			crowd[block]++
			crowded = crowded || crowd[block] > ConnsPerAddress
		}
	}
	if excess <= 0 && !crowded {
		return nil
	}
	type stranger struct {
		network.Conn
		opened time.Time
		block  netip.Prefix
		worth  int
	}
	var strangers []stranger
	for _, conn := range conns {
		if !e.isMember(conn.RemotePeer()) {
			strangers = append(strangers, stranger{conn, conn.Stat().Opened, blockOf(conn), e.worth(conn)})
		}
	}
	slices.SortFunc(strangers, func(a, b stranger) int { return a.opened.Compare(b.opened) })
	strangers = strangers[:max(0, len(strangers)-min(newcomers, e.limits.conns/4))]
	slices.SortStableFunc(strangers, func(a, b stranger) int {
		return cmp.Or(cmp.Compare(a.worth, b.worth), cmp.Compare(crowd[b.block], crowd[a.block]))
	})
	for _, s := range strangers {
		if len(surplus) < excess || crowd[s.block] > ConnsPerAddress {
			surplus = append(surplus, s.Conn)
			crowd[s.block]--
		}
	}
	return surplus
}

// worth ranks a stranger's connection: a relay or DHT server that this peer relies
// on, above a gateway's client, above the rest.
func (e *evictor) worth(conn network.Conn) int {
	switch {
	case slices.ContainsFunc(conn.GetStreams(), func(s network.Stream) bool {
		return strings.HasPrefix(string(s.Protocol()), "/"+protocol.Service+"/")
	}):
		return 1 // though the gateway protects it too
	case e.host.ConnManager().IsProtected(conn.RemotePeer(), ""):
		return 2
	}
	return 0
}

// blockOf returns the addresses that share a limit with a connection's. It is not
// valid for loopback, which has no such limit. A relayed connection counts for its relay.
func blockOf(conn network.Conn) netip.Prefix {
	ip, ok := scope.IP(conn.RemoteMultiaddr())
	switch {
	case !ok, ip.IsLoopback():
		return netip.Prefix{}
	case ip.Is4():
		return netip.PrefixFrom(ip, ipv4Block)
	}
	return netip.PrefixFrom(ip, ipv6Block).Masked()
}

// heaviestConns returns the connections to close so that strangers keep to their
// share of streams and memory.
func (e *evictor) heaviestConns() (heaviest []network.Conn) {
	resources := e.host.Network().ResourceManager()
	var total network.ScopeStat
	tooMuch := func() bool { return total.NumStreamsInbound > e.limits.streams || total.Memory > e.limits.memory }
	_ = resources.ViewSystem(func(s network.ResourceScope) error { total = s.Stat(); return nil })
	if !tooMuch() {
		return nil
	}
	total = network.ScopeStat{}
	used := map[peer.ID]network.ScopeStat{}
	strangers := slices.DeleteFunc(e.host.Network().Peers(), e.isMember)
	for _, id := range strangers {
		_ = resources.ViewPeer(id, func(s network.PeerScope) error { used[id] = s.Stat(); return nil })
		total.NumStreamsInbound += used[id].NumStreamsInbound
		total.Memory += used[id].Memory
	}
	weight := func(id peer.ID) int64 {
		if total.Memory > e.limits.memory {
			return used[id].Memory
		}
		return int64(used[id].NumStreamsInbound)
	}
	slices.SortFunc(strangers, func(a, b peer.ID) int { return cmp.Compare(weight(b), weight(a)) })
	for _, id := range strangers {
		if !tooMuch() {
			break
		}
		heaviest = append(heaviest, e.host.Network().ConnsToPeer(id)...)
		total.NumStreamsInbound -= used[id].NumStreamsInbound
		total.Memory -= used[id].Memory
	}
	return heaviest
}
