// Package greet is the hello protocol: it asks a peer which networks it serves, answers
// that for all the networks on a host, and says why a peer cannot be joined.
package greet

import (
	"bufio"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	libp2p "github.com/libp2p/go-libp2p/core/protocol"
	"github.com/multiformats/go-multistream"

	"github.com/skipgraph/skipgraph/internal/core/timing"
	"github.com/skipgraph/skipgraph/internal/core/wire"
	"github.com/skipgraph/skipgraph/internal/node/conns"
	"github.com/skipgraph/skipgraph/protocol"
)

// smallWelcome is the size up to which a reply is not worth reserving memory for.
const smallWelcome = 8 << 10

// Ask returns the networks that a peer serves and that admit h: at least one.
func Ask(ctx context.Context, h host.Host, info peer.AddrInfo) ([]wire.Settings, error) {
	w, err := Hello(ctx, h, info)
	if err != nil {
		return nil, fmt.Errorf("peer %s: %w", info.ID, err)
	}
	networks := make([]wire.Settings, len(w.Networks))
	for i, greeting := range w.Networks {
		networks[i] = greeting.Settings
	}
	return networks, nil
}

// Connect connects to a peer, whatever dials have failed before.
func Connect(ctx context.Context, h host.Host, info peer.AddrInfo) (network.Conn, error) {
	if info.ID == h.ID() {
		return nil, ErrSelf
	}
	ctx, cancel := context.WithTimeout(ctx, conns.DialTimeout)
	defer cancel()
	conns.ClearBackoff(h, info.ID)
	if err := h.Connect(conns.AllowRelays(ctx), info); err != nil {
		return nil, err
	}
	conn := conns.Best(h, info.ID)
	if conn == nil {
		return nil, errors.New("it closed the connection")
	}
	return conn, nil
}

// Hello connects to a peer, and returns a welcome that has at least one network.
func Hello(ctx context.Context, h host.Host, info peer.AddrInfo) (*wire.Welcome, error) {
	conn, err := Connect(ctx, h, info)
	if err != nil {
		return nil, err
	}
	reply, err := SayHello(ctx, conn, &wire.Hello{})
	w, welcomed := reply.(*wire.Welcome)
	switch {
	case errors.Is(err, multistream.ErrNotSupported[libp2p.ID]{}):
		return nil, whyNoHello(h, info.ID)
	case err != nil:
		return nil, err
	case welcomed && w.Private && len(w.Networks) == 0:
		return nil, ErrPrivate
	case !welcomed || len(w.Networks)+len(w.ExcludedFrom) == 0:
		return nil, ErrNotSkipgraph
	case len(w.Networks) == 0:
		return nil, ErrExcluded
	}
	return w, nil
}

// SayHello sends a hello on one connection, and returns the reply.
func SayHello(ctx context.Context, conn network.Conn, hello *wire.Hello) (wire.Message, error) {
	ctx, cancel := context.WithTimeout(ctx, timing.Request)
	defer cancel()
	raw, negotiated, err := conns.OpenStream(ctx, conn, protocol.HelloID)
	if err != nil {
		return nil, err
	}
	defer conns.Abort(raw)
	defer context.AfterFunc(ctx, func() { conns.Abort(raw) })()
	if err := raw.Scope().SetService(protocol.Service); err != nil {
		return nil, err
	}
	reply, err := exchange(negotiated, raw.Scope(), hello)
	if err != nil && ctx.Err() != nil {
		err = fmt.Errorf("it did not answer: %w", ctx.Err())
	}
	return reply, err
}

func exchange(stream io.ReadWriter, memory network.ResourceScope, hello *wire.Hello) (wire.Message, error) {
	request, err := wire.Append(nil, wire.Frame{Message: hello})
	if err != nil {
		return nil, err
	}
	// Hear the protocol accepted first. A peer that does not speak it would reset
	// the stream on seeing the request, and its refusal could be lost with that.
	if _, err := stream.Read(nil); err != nil {
		return nil, err
	}
	if _, err := stream.Write(request); err != nil {
		return nil, err
	}
	reader := bufio.NewReader(stream)
	size, err := wire.ReadSize(reader)
	if err != nil {
		return nil, err
	}
	if size > smallWelcome {
		if err := memory.ReserveMemory(size, network.ReservationPriorityHigh); err != nil {
			return nil, err
		}
		defer memory.ReleaseMemory(size)
	}
	reply := make([]byte, size)
	if _, err := io.ReadFull(reader, reply); err != nil {
		return nil, err
	}
	frame, _, err := wire.Decode(reply)
	return frame.Message, err
}

var versionedID = regexp.MustCompile(`^/skipgraph/(\d{1,9}(?:\.\d{1,9}){0,2})(?:$|/hello$|/graph/)`)

// whyNoHello looks among the protocols that the peer announced for another version.
func whyNoHello(h host.Host, id peer.ID) error {
	announced, _ := h.Peerstore().GetProtocols(id)
	for _, name := range announced {
		if match := versionedID.FindStringSubmatch(string(name)); match != nil && match[1] != protocol.Version {
			return &VersionError{Theirs: match[1]}
		}
	}
	return ErrNotSkipgraph
}

// Match finds our network in a welcome. With a SettingsError it also returns the peer's greeting.
func Match(w *wire.Welcome, ours wire.Settings) (wire.Greeting, error) {
	var others []string
	for _, greeting := range w.Networks {
		switch {
		case greeting.Fingerprint() == ours.Fingerprint():
			return greeting, nil
		case greeting.Network == ours.Network:
			return greeting, &SettingsError{Ours: ours, Theirs: greeting.Settings}
		}
		others = append(others, greeting.Network)
	}
	if slices.Contains(w.ExcludedFrom, sha256.Sum256([]byte(ours.Network))) {
		return wire.Greeting{}, ErrExcluded
	}
	if w.Private {
		return wire.Greeting{}, ErrPrivate
	}
	return wire.Greeting{}, &NetworkError{Ours: ours.Network, Theirs: others}
}
