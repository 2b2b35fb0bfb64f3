package door

import (
	"context"
	"errors"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	libp2p "github.com/libp2p/go-libp2p/core/protocol"

	"github.com/skipgraph/skipgraph/internal/node/access"
	"github.com/skipgraph/skipgraph/internal/node/conns"
)

// Guard returns the host for code that knows nothing of passes, such as a DHT. Its streams, in
// either direction, are only with hosts.
func (d *Door) Guard(h host.Host) host.Host { return guardedHost{h, d} }

type guardedHost struct {
	host.Host
	door *Door
}

func (h guardedHost) SetStreamHandler(id libp2p.ID, handler network.StreamHandler) {
	h.Host.SetStreamHandler(id, h.guard(handler))
}

func (h guardedHost) SetStreamHandlerMatch(id libp2p.ID, match func(libp2p.ID) bool, handler network.StreamHandler) {
	h.Host.SetStreamHandlerMatch(id, match, h.guard(handler))
}

func (h guardedHost) guard(handler network.StreamHandler) network.StreamHandler {
	return func(s network.Stream) {
		if h.door.Admit(context.Background(), s.Conn().RemotePeer(), access.Serve) != nil {
			_ = s.ResetWithError(network.StreamGated)
			return
		}
		handler(s)
	}
}

func (h guardedHost) NewStream(ctx context.Context, id peer.ID, protocols ...libp2p.ID) (network.Stream, error) {
	if noDial, _ := network.GetNoDial(ctx); !noDial && conns.Best(h, id) == nil {
		if err := h.Connect(ctx, peer.AddrInfo{ID: id}); err != nil {
			return nil, err
		}
	}
	conn := conns.Best(h, id)
	if conn == nil {
		return nil, errors.New("there is no connection")
	}
	if err := h.door.Enter(ctx, conn, access.Serve); err != nil {
		return nil, err
	}
	return h.Host.NewStream(ctx, id, protocols...)
}
