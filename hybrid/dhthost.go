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

	"github.com/skipgraph/skipgraph/internal/core/scope"
)

// dhtHost wraps the application's host for the placement's DHT. On the bare host
// kad-dht would answer excluded peers, leave its handler and streams behind when
// closed, and remove the connection tags of the application's own DHT, which have
// the same name as its own.
type dhtHost struct {
	host.Host
	protocol protocol.ID
	allow    func(peer.ID) bool

	mu              sync.Mutex
	handler         network.StreamHandler
	serving, closed bool
}

func newDHTHost(h host.Host, id protocol.ID, allow func(peer.ID) bool) *dhtHost {
	return &dhtHost{Host: h, protocol: id, allow: allow}
}

// ConnManager protects nothing: lookups are rare, and dial when they must.
func (h *dhtHost) ConnManager() connmgr.ConnManager { return connmgr.NullConnMgr{} }

// NewStream accepts a limited connection through a relay. A lookup's messages are
// small, and it would otherwise wait until its deadline for a direct one.
func (h *dhtHost) NewStream(ctx context.Context, id peer.ID, protocols ...protocol.ID) (network.Stream, error) {
	return h.Host.NewStream(network.WithAllowLimitedConn(ctx, "skipgraph/hybrid"), id, protocols...)
}

// SetStreamHandler keeps the DHT's handler until serve installs it.
func (h *dhtHost) SetStreamHandler(_ protocol.ID, handler network.StreamHandler) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.handler = handler
}

// serve switches between DHT server and client. Identify tells connected peers.
func (h *dhtHost) serve(on bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if on = on && !h.closed; on == h.serving {
		return
	}
	if h.serving = on; !on {
		h.RemoveStreamHandler(h.protocol)
		h.resetStreams(network.DirInbound)
		return
	}
	handler := h.handler
	h.Host.SetStreamHandler(h.protocol, func(s network.Stream) {
		if h.allow(s.Conn().RemotePeer()) {
			handler(s)
		} else {
			_ = s.Reset()
		}
	})
}

func (h *dhtHost) close() {
	h.mu.Lock()
	h.closed = true
	h.mu.Unlock()
	h.serve(false)
	h.resetStreams(network.DirOutbound)
}

func (h *dhtHost) resetStreams(direction network.Direction) {
	for _, conn := range h.Network().Conns() {
		for _, s := range conn.GetStreams() {
			if s.Protocol() == h.protocol && s.Stat().Direction == direction {
				_ = s.Reset()
			}
		}
	}
}

// isConnected does not count a limited connection through a relay.
func (h *dhtHost) isConnected(id peer.ID) bool {
	return h.Network().Connectedness(id) == network.Connected
}

// isServer reports whether a peer is connected, allowed and serves our DHT.
func (h *dhtHost) isServer(id peer.ID) bool {
	if !h.isConnected(id) || !h.allow(id) {
		return false
	}
	supported, _ := h.Peerstore().FirstSupportedProtocol(id, h.protocol)
	return supported != ""
}

func (h *dhtHost) servers() []peer.ID {
	return slices.DeleteFunc(h.Network().Peers(), func(id peer.ID) bool { return !h.isServer(id) })
}

// dialable keeps the addresses that the DHT may dial on another member's word.
// kad-dht does not say which member gave them, so the nearest connected one counts.
func (h *dhtHost) dialable(addrs []ma.Multiaddr) []ma.Multiaddr {
	if public := scope.Public.Filter(addrs); len(public) == len(addrs) {
		return public // The connections need not be searched.
	}
	return h.nearestServer().Filter(addrs)
}

func (h *dhtHost) nearestServer() scope.Scope {
	nearest := scope.Public
	for _, conn := range h.Network().Conns() {
		if s := scope.OfConn(conn); s > nearest && h.isServer(conn.RemotePeer()) {
			if nearest = s; s == scope.Loopback {
				break
			}
		}
	}
	return nearest
}
