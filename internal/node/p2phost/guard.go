package p2phost

import (
	"net/netip"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/libp2p/go-libp2p/core/control"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	libp2pprotocol "github.com/libp2p/go-libp2p/core/protocol"
	ma "github.com/multiformats/go-multiaddr"
	madns "github.com/multiformats/go-multiaddr-dns"

	"github.com/skipgraph/skipgraph/internal/core/scope"
	"github.com/skipgraph/skipgraph/protocol"
)

// dialGuard is a connection gater that applies the rule of package scope to every
// dial of the host, those of libp2p and the public DHT included. A hosting
// provider takes dials to private addresses for a port scan, so the host dials
// into a private range only once that range is known to hold peers.
type dialGuard struct {
	host   atomic.Pointer[host.Host]
	public bool
	// named are the peers that the configuration gives by a name in DNS, which
	// may resolve to any range.
	named   map[peer.ID]bool
	inbound *inboundDials // is told of each dial

	mu sync.Mutex
	// home holds the private ranges that the configuration or a local discovery
	// has named, or that a connection has come from.
	home map[netip.Prefix]bool
	// online is set by the first connection with a public address.
	online bool
}

func newDialGuard(cfg Config) *dialGuard {
	g := &dialGuard{public: cfg.Public, inbound: newInboundDials(), named: map[peer.ID]bool{}, home: map[netip.Prefix]bool{}}
	for _, info := range cfg.Contacts {
		g.named[info.ID] = slices.ContainsFunc(info.Addrs, madns.Matches)
		g.trust(info.Addrs)
	}
	return g
}

// trust allows dials into the private ranges that hold the addresses.
func (g *dialGuard) trust(addrs []ma.Multiaddr) {
	g.mu.Lock()
	defer g.mu.Unlock()
	for _, addr := range addrs {
		if block, private := scope.Range(addr); private {
			g.home[block] = true
		}
	}
}

// InterceptAddrDial sees addresses after DNS has resolved them.
func (g *dialGuard) InterceptAddrDial(id peer.ID, addr ma.Multiaddr) bool {
	g.inbound.noteDial(addr)
	block, private := scope.Range(addr)
	if !private || IsRelayed(addr) || g.named[id] { // the dial to a relay comes here by itself
		return true
	}
	g.mu.Lock()
	home, online := g.home[block], g.online
	g.mu.Unlock()
	if home || online {
		return home
	}
	// No connection has been made yet, as after a restart with only saved addresses.
	// Allow a peer that has no public address, in a range that this machine is in.
	h := g.host.Load()
	return h != nil && !slices.ContainsFunc((*h).Peerstore().Addrs(id), scope.IsPublic) && HasInterfaceIn(block)
}

// InterceptPeerDial stops a connected stranger from making this peer dial it, by
// asking for an AutoNAT probe or a hole punch. With Public set, that is allowed.
func (g *dialGuard) InterceptPeerDial(id peer.ID) bool {
	h := g.host.Load()
	return g.public || h == nil || len((*h).Network().ConnsToPeer(id)) == 0 || InNetwork(*h, id)
}

func (g *dialGuard) InterceptUpgraded(conn network.Conn) (bool, control.DisconnectReason) {
	addr := conn.RemoteMultiaddr()
	g.trust([]ma.Multiaddr{addr})
	g.mu.Lock()
	defer g.mu.Unlock()
	g.online = g.online || scope.IsPublic(addr)
	return true, 0
}

func (*dialGuard) InterceptAccept(network.ConnMultiaddrs) bool { return true }

func (*dialGuard) InterceptSecured(network.Direction, peer.ID, network.ConnMultiaddrs) bool {
	return true
}

// InNetwork reports whether a peer has said that it serves a network which this
// host serves too, or is speaking that network's protocol. What identify says may be
// stale: libp2p drops pushes beyond a burst of 10 from one /24, and none is sent again.
func InNetwork(h host.Host, id peer.ID) bool {
	for _, ours := range h.Mux().Protocols() {
		if strings.HasPrefix(string(ours), protocol.GraphPrefix) {
			if shared, _ := h.Peerstore().FirstSupportedProtocol(id, ours); shared != "" || speaks(h, id, ours) {
				return true
			}
		}
	}
	return false
}

func speaks(h host.Host, id peer.ID, proto libp2pprotocol.ID) bool {
	return slices.ContainsFunc(h.Network().ConnsToPeer(id), func(conn network.Conn) bool {
		return slices.ContainsFunc(conn.GetStreams(), func(s network.Stream) bool {
			return s.Protocol() == proto && s.Stat().Direction == network.DirInbound
		})
	})
}
