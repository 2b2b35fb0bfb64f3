// Package conns chooses among a host's connections to a peer, and opens streams on them,
// where libp2p's own choices do not suit peers that restart or sit behind a relay.
package conns

import (
	"cmp"
	"context"
	"io"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	libp2p "github.com/libp2p/go-libp2p/core/protocol"
	"github.com/libp2p/go-libp2p/p2p/net/swarm"
	"github.com/multiformats/go-multistream"

	"github.com/skipgraph/skipgraph/protocol"
)

// DialTimeout is how long a peer gets to accept a connection.
const DialTimeout = 15 * time.Second

// OpenStream opens a stream whose protocol is proposed along with the first write to
// negotiated. Host.NewStream would first wait a round trip for identify, and choose
// the connection itself.
func OpenStream(ctx context.Context, conn network.Conn, id libp2p.ID) (raw network.Stream, negotiated io.ReadWriter, err error) {
	if raw, err = conn.NewStream(AllowRelays(ctx)); err != nil {
		return nil, nil, err
	}
	if err := raw.SetProtocol(id); err != nil {
		_ = raw.Reset()
		return nil, nil, err
	}
	return raw, multistream.NewMSSelect(raw, id), nil
}

// Abort ends a stream. A reset alone does not free a write that waits on a full connection.
func Abort(raw network.Stream) {
	_ = raw.SetDeadline(time.Now())
	_ = raw.Reset()
}

// AllowRelays lets a dial or a new stream use a relay that caps its connections.
func AllowRelays(ctx context.Context) context.Context {
	return network.WithAllowLimitedConn(ctx, protocol.Service)
}

// Best returns the connection to send on, or nil if there is none.
func Best(h host.Host, id peer.ID) network.Conn {
	open := slices.DeleteFunc(h.Network().ConnsToPeer(id), network.Conn.IsClosed)
	if len(open) == 0 {
		return nil
	}
	return slices.MaxFunc(open, Compare)
}

// Compare prefers direct connections, and then new ones. libp2p prefers the
// one with most streams, which after a peer's restart is the dead one.
func Compare(a, b network.Conn) int {
	directness := func(c network.Conn) int {
		switch {
		case c.Stat().Limited:
			return 0
		case c.ConnState().Transport == "p2p-circuit":
			return 1
		}
		return 2
	}
	return cmp.Or(cmp.Compare(directness(a), directness(b)), a.Stat().Opened.Compare(b.Stat().Opened))
}

// ClearBackoff lets the next dial go out, whatever dials have failed before.
func ClearBackoff(h host.Host, id peer.ID) {
	if s, ok := h.Network().(interface{ Backoff() *swarm.DialBackoff }); ok {
		s.Backoff().Clear(id)
	}
}
