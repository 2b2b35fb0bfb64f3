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

	"github.com/skipgraph/skipgraph/internal/scope"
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

// dialable keeps the addresses that the DHT may dial on another member's word.
// kad-dht does not say which member gave them, so the nearest connected one counts.
func (g *guest) dialable(addrs []ma.Multiaddr) []ma.Multiaddr {
	if public := scope.Public.Filter(addrs); len(public) == len(addrs) {
		return public // The connections need not be searched.
	}
	return g.nearestServer().Filter(addrs)
}

func (g *guest) nearestServer() scope.Scope {
	nearest := scope.Public
	for _, conn := range g.Network().Conns() {
		if s := scope.OfConn(conn); s > nearest && g.isServer(conn.RemotePeer()) {
			if nearest = s; s == scope.Loopback {
				break
			}
		}
	}
	return nearest
}
