package streams

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"regexp"
	"slices"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	libp2p "github.com/libp2p/go-libp2p/core/protocol"
	"github.com/multiformats/go-multistream"

	"github.com/skipgraph/skipgraph/internal/core/timing"
	"github.com/skipgraph/skipgraph/internal/core/wire"
	"github.com/skipgraph/skipgraph/internal/node/greet"
	"github.com/skipgraph/skipgraph/protocol"
)

// Greeting is a network as one of its peers presents it.
type Greeting = wire.Greeting

// Greet connects to a peer, whatever dials have failed before, and checks that it
// is in this network with these settings. With a greet.SettingsError it also returns
// the peer's greeting.
func (t *Transport) Greet(ctx context.Context, info peer.AddrInfo) (Greeting, error) {
	greeting, err := t.greet(ctx, info)
	if err != nil {
		err = fmt.Errorf("peer %s: %w", info.ID, err)
	}
	return greeting, err
}

func (t *Transport) greet(ctx context.Context, info peer.AddrInfo) (Greeting, error) {
	p := peerOf(info.ID)
	if info.ID != t.host.ID() && !t.Allowed(p) {
		return Greeting{}, greet.ErrNotAllowed
	}
	r := t.pool.use(p)
	if r == nil {
		return Greeting{}, t.pool.ctx.Err()
	}
	defer t.pool.done(r)
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(t.pool.ctx, cancel)()

	t.directory.recall(t.host, p)
	w, err := hello(ctx, t.host, info)
	if conn := bestConn(t.host, info.ID); conn != nil && errors.Is(err, context.DeadlineExceeded) {
		t.dialer.closeIfDead(r, conn)
	}
	if err != nil {
		return Greeting{}, err
	}
	greeting, err := t.match(w)
	if err == nil {
		t.directory.update(p, func(c *contact) {
			c.member = !greeting.Client
			if len(info.Addrs) > 0 {
				c.given = slices.Clone(info.Addrs[:min(len(info.Addrs), maxAddrs)])
			}
		})
	}
	return greeting, err
}

func (t *Transport) match(w *wire.Welcome) (Greeting, error) {
	var others []string
	for _, greeting := range w.Networks {
		switch {
		case greeting.Settings == t.cfg.Settings:
			return greeting, nil
		case greeting.Network == t.cfg.Network:
			return greeting, &greet.SettingsError{Ours: t.cfg.Settings, Theirs: greeting.Settings}
		}
		others = append(others, greeting.Network)
	}
	if slices.Contains(w.ExcludedFrom, sha256.Sum256([]byte(t.cfg.Network))) {
		return Greeting{}, greet.ErrExcluded
	}
	return Greeting{}, &greet.NetworkError{Ours: t.cfg.Network, Theirs: others}
}

// Ask returns the networks that a peer serves and that admit h: at least one.
func Ask(ctx context.Context, h host.Host, info peer.AddrInfo) ([]Settings, error) {
	w, err := hello(ctx, h, info)
	if err != nil {
		return nil, fmt.Errorf("peer %s: %w", info.ID, err)
	}
	networks := make([]Settings, len(w.Networks))
	for i, greeting := range w.Networks {
		networks[i] = greeting.Settings
	}
	return networks, nil
}

// hello returns a welcome that has at least one network.
func hello(ctx context.Context, h host.Host, info peer.AddrInfo) (*wire.Welcome, error) {
	if info.ID == h.ID() {
		return nil, greet.ErrSelf
	}
	dialCtx, cancel := context.WithTimeout(ctx, dialTimeout)
	defer cancel()
	clearBackoff(h, info.ID)
	if err := h.Connect(allowRelays(dialCtx), info); err != nil {
		return nil, err
	}
	conn := bestConn(h, info.ID)
	if conn == nil {
		return nil, errors.New("it closed the connection")
	}
	reply, err := sayHello(ctx, conn, &wire.Hello{})
	w, welcomed := reply.(*wire.Welcome)
	switch {
	case errors.Is(err, multistream.ErrNotSupported[libp2p.ID]{}):
		return nil, whyNoHello(h, info.ID)
	case err != nil:
		return nil, err
	case !welcomed || len(w.Networks)+len(w.ExcludedFrom) == 0:
		return nil, greet.ErrNotSkipgraph
	case len(w.Networks) == 0:
		return nil, greet.ErrExcluded
	}
	return w, nil
}

func sayHello(ctx context.Context, conn network.Conn, hello *wire.Hello) (wire.Message, error) {
	ctx, cancel := context.WithTimeout(ctx, timing.Request)
	defer cancel()
	s, err := openStream(ctx, conn, protocol.HelloID)
	if err != nil {
		return nil, err
	}
	defer s.abort()
	defer context.AfterFunc(ctx, s.abort)()
	// Hear the protocol accepted first. A peer that does not speak it would reset
	// the stream on seeing the request, and its refusal could be lost with that.
	var in received
	if _, err = s.negotiated.Read(nil); err == nil {
		in, err = s.exchange(hello, nil)
	}
	if err != nil && ctx.Err() != nil {
		err = fmt.Errorf("it did not answer: %w", ctx.Err())
	}
	return in.Message, err
}

var versionedID = regexp.MustCompile(`^/skipgraph/(\d{1,9}(?:\.\d{1,9}){0,2})(?:$|/hello$|/graph/)`)

// whyNoHello looks among the protocols that the peer announced for another version.
func whyNoHello(h host.Host, id peer.ID) error {
	announced, _ := h.Peerstore().GetProtocols(id)
	for _, name := range announced {
		if match := versionedID.FindStringSubmatch(string(name)); match != nil && match[1] != protocol.Version {
			return &greet.VersionError{Theirs: match[1]}
		}
	}
	return greet.ErrNotSkipgraph
}
