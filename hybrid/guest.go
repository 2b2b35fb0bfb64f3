package hybrid

import (
	"context"
	"slices"
	"sync"

	"github.com/libp2p/go-libp2p/core/connmgr"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"
)

// guest is the application's host as our DHT sees it. On the bare host kad-dht
// would answer excluded peers, leave its handler and streams behind when closed,
// and remove the connection tags of the application's own DHT, which have the
// same name as its own.
type guest struct {
	host.Host
	protocol protocol.ID
	allow    func(peer.ID) bool

	mu              sync.Mutex
	handler         network.StreamHandler
	serving, closed bool
}

func newGuest(h host.Host, id protocol.ID, allow func(peer.ID) bool) *guest {
	return &guest{Host: h, protocol: id, allow: allow}
}

// ConnManager protects nothing: lookups are rare, and dial when they must.
func (g *guest) ConnManager() connmgr.ConnManager { return connmgr.NullConnMgr{} }

// NewStream accepts a limited connection through a relay. A lookup's messages are
// small, and it would otherwise wait until its deadline for a direct one.
func (g *guest) NewStream(ctx context.Context, id peer.ID, protocols ...protocol.ID) (network.Stream, error) {
	return g.Host.NewStream(network.WithAllowLimitedConn(ctx, "skipgraph/hybrid"), id, protocols...)
}

// SetStreamHandler keeps the DHT's handler until serve installs it.
func (g *guest) SetStreamHandler(_ protocol.ID, handler network.StreamHandler) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.handler = handler
}

// serve switches between DHT server and client. Identify tells connected peers.
func (g *guest) serve(on bool) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if on = on && !g.closed; on == g.serving {
		return
	}
	if g.serving = on; !on {
		g.RemoveStreamHandler(g.protocol)
		g.resetStreams(network.DirInbound)
		return
	}
	handler := g.handler
	g.Host.SetStreamHandler(g.protocol, func(s network.Stream) {
		if g.allow(s.Conn().RemotePeer()) {
			handler(s)
		} else {
			_ = s.Reset()
		}
	})
}

func (g *guest) close() {
	g.mu.Lock()
	g.closed = true
	g.mu.Unlock()
	g.serve(false)
	g.resetStreams(network.DirOutbound)
}

func (g *guest) resetStreams(direction network.Direction) {
	for _, conn := range g.Network().Conns() {
		for _, s := range conn.GetStreams() {
			if s.Protocol() == g.protocol && s.Stat().Direction == direction {
				_ = s.Reset()
			}
		}
	}
}

// isConnected does not count a limited connection through a relay.
func (g *guest) isConnected(id peer.ID) bool {
	return g.Network().Connectedness(id) == network.Connected
}

// isServer reports whether a peer is connected, allowed and serves our DHT.
func (g *guest) isServer(id peer.ID) bool {
	if !g.isConnected(id) || !g.allow(id) {
		return false
	}
	supported, _ := g.Peerstore().FirstSupportedProtocol(id, g.protocol)
	return supported != ""
}

func (g *guest) servers() []peer.ID {
	return slices.DeleteFunc(g.Network().Peers(), func(id peer.ID) bool { return !g.isServer(id) })
}

// dialable keeps the addresses that may be tried on another member's word.
// Private and loopback ones count only while some member is really reached that
// way; otherwise a stranger could have this peer scan its own network.
func (g *guest) dialable(addrs []ma.Multiaddr) []ma.Multiaddr {
	reached := sync.OnceValue(func() scope {
		narrowest := public
		for _, conn := range g.Network().Conns() {
			if s := scopeOf(conn.RemoteMultiaddr()); s > narrowest && g.isServer(conn.RemotePeer()) {
				if narrowest = s; s == loopback {
					break
				}
			}
		}
		return narrowest
	})
	return slices.DeleteFunc(slices.Clone(addrs), func(a ma.Multiaddr) bool {
		s := scopeOf(a)
		return s != public && s > reached()
	})
}

// scope is how far from its owner an address has meaning, widest first.
type scope int

const (
	public scope = iota
	private
	loopback
)

func scopeOf(a ma.Multiaddr) scope {
	switch {
	case manet.IsIPLoopback(a):
		return loopback
	case manet.IsPublicAddr(a):
		return public
	}
	return private
}
