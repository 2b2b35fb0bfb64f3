package streams

import (
	"context"
	"errors"
	"fmt"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/wire"
	"github.com/skipgraph/skipgraph/internal/node/conns"
	"github.com/skipgraph/skipgraph/internal/node/greet"
)

// Greet connects to a peer, whatever dials have failed before, and checks that it
// is in this network with these settings. With a greet.SettingsError it also returns
// the peer's greeting.
func (t *Transport) Greet(ctx context.Context, info peer.AddrInfo) (wire.Greeting, error) {
	greeting, err := t.greet(ctx, info)
	if err != nil {
		err = fmt.Errorf("peer %s: %w", info.ID, err)
	}
	return greeting, err
}

func (t *Transport) greet(ctx context.Context, info peer.AddrInfo) (wire.Greeting, error) {
	p := peerOf(info.ID)
	if info.ID != t.host.ID() && !t.Allowed(p) {
		return wire.Greeting{}, greet.ErrNotAllowed
	}
	r := t.pool.use(p)
	if r == nil {
		return wire.Greeting{}, t.pool.ctx.Err()
	}
	defer t.pool.done(r)
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(t.pool.ctx, cancel)()

	t.directory.Recall(p)
	w, err := t.rights.hello(ctx, t.host, info)
	if conn := conns.Best(t.host, info.ID); conn != nil && errors.Is(err, context.DeadlineExceeded) {
		t.dialer.closeIfDead(r, conn)
	}
	if err != nil {
		return wire.Greeting{}, err
	}
	greeting, err := greet.Match(w, t.cfg.Settings)
	if err == nil && !t.cfg.Client && !greeting.Client && greeting.Lists != t.cfg.Lists {
		err = &greet.ListsError{Ours: t.cfg.Lists, Theirs: greeting.Lists}
	}
	if err == nil {
		greeting.Client = greeting.Client || t.cfg.Door != nil && t.Barred(p)
		t.directory.Greeted(p, info.Addrs, !greeting.Client)
	}
	return greeting, err
}

// Reach connects to a peer at the addresses that are known of it.
func (t *Transport) Reach(ctx context.Context, id peer.ID) error {
	t.directory.Recall(peerOf(id))
	conns.ClearBackoff(t.host, id)
	_, err := t.host.Network().DialPeer(conns.AllowRelays(ctx), id)
	return err
}

// serveHello answers one Hello, within this network's limits on the asker.
func (t *Transport) serveHello(raw network.Stream, welcome func(asker ring.Peer, request wire.Message) *wire.Welcome) {
	t.accept(raw, func(r *remote, s *stream) error {
		size, err := s.readSize()
		if err != nil {
			return err
		}
		if size > smallFrame { // Even excluded peers get this far, so they get little.
			return fmt.Errorf("%w: a hello of %d bytes", wire.ErrMalformed, size)
		}
		if err := t.serveRequest(r, s, size, func(in received) wire.Message { return welcome(r.peer, in.Message) }, nil); err != nil {
			return err
		}
		// A reset could overtake the reply, so the asker ends the stream.
		_, err = s.reader.ReadByte()
		return err
	})
}
