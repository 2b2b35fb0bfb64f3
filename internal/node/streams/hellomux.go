package streams

import (
	"crypto/sha256"
	"fmt"
	"slices"
	"sync"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	libp2p "github.com/libp2p/go-libp2p/core/protocol"

	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/wire"
	"github.com/skipgraph/skipgraph/protocol"
)

// helloMux answers Hello for all the networks on a host. It is global because a
// host has one handler for protocol.HelloID, and its nodes do not know of each
// other.
var helloMux = registry{entries: map[libp2p.Switch][]registryEntry{}}

// registry knows the transports of each host. A host is identified by its
// multiplexer, which its wrappers share.
type registry struct {
	mu      sync.Mutex
	entries map[libp2p.Switch][]registryEntry
}

type registryEntry struct {
	transport *Transport
	serving   bool
}

func isServing(t registryEntry) bool { return t.serving }

// claim reserves t's network on its host.
func (g *registry) claim(t *Transport) error {
	g.mu.Lock()
	defer g.mu.Unlock()
	mux := t.host.Mux()
	if slices.ContainsFunc(g.entries[mux], func(other registryEntry) bool { return other.transport.cfg.Network == t.cfg.Network }) {
		return fmt.Errorf("this host already has a node of network %q; close that one first, or share it", t.cfg.Network)
	}
	g.entries[mux] = append(g.entries[mux], registryEntry{transport: t})
	return nil
}

// open sets t's handlers on its host, unless t has been released.
func (g *registry) open(t *Transport, serve network.StreamHandler) {
	g.mu.Lock()
	defer g.mu.Unlock()
	entries := g.entries[t.host.Mux()]
	i := slices.IndexFunc(entries, func(other registryEntry) bool { return other.transport == t })
	if i < 0 {
		return
	}
	t.host.SetStreamHandler(t.protocol, serve)
	if h := t.host; !slices.ContainsFunc(entries, isServing) {
		h.SetStreamHandler(protocol.HelloID, func(raw network.Stream) { g.serveHello(h, raw) })
	}
	entries[i].serving = true
}

// release undoes claim and open.
func (g *registry) release(t *Transport) {
	g.mu.Lock()
	defer g.mu.Unlock()
	mux := t.host.Mux()
	wasServing := slices.Contains(g.entries[mux], registryEntry{t, true})
	rest := slices.DeleteFunc(g.entries[mux], func(other registryEntry) bool { return other.transport == t })
	if g.entries[mux] = rest; len(rest) == 0 {
		delete(g.entries, mux)
	}
	if wasServing {
		t.host.RemoveStreamHandler(t.protocol)
		if !slices.ContainsFunc(rest, isServing) {
			t.host.RemoveStreamHandler(protocol.HelloID)
		}
	}
}

func (g *registry) serving(h host.Host) (transports []*Transport) {
	g.mu.Lock()
	defer g.mu.Unlock()
	for _, t := range g.entries[h.Mux()] {
		if t.serving {
			transports = append(transports, t.transport)
		}
	}
	return transports
}

// serveHello answers one Hello, within the limits of the host's first network.
func (g *registry) serveHello(h host.Host, raw network.Stream) {
	transports := g.serving(h)
	if len(transports) == 0 {
		_ = raw.ResetWithError(network.StreamShutdown)
		return
	}
	first := transports[0]
	first.accept(raw, func(r *remote, s *stream) error {
		size, err := s.readSize()
		if err != nil {
			return err
		}
		if size > smallFrame { // Even excluded peers get this far, so they get little.
			return fmt.Errorf("%w: a hello of %d bytes", wire.ErrMalformed, size)
		}
		if err := first.serveRequest(r, s, size, func(in received) wire.Message { return welcome(transports, r.peer, in.Message) }, nil); err != nil {
			return err
		}
		// A reset could overtake the reply, so the asker ends the stream.
		_, err = s.reader.ReadByte()
		return err
	})
}

func welcome(transports []*Transport, asker ring.Peer, request wire.Message) *wire.Welcome {
	var w wire.Welcome
	for _, t := range transports {
		if t.Allowed(asker) {
			w.Networks = append(w.Networks, Greeting{Settings: t.cfg.Settings, Client: t.cfg.Client})
			if hello, ok := request.(*wire.Hello); ok && hello.Fingerprint == t.cfg.Fingerprint() {
				w.Instance = t.instance.answerWitness(hello.Other)
			}
		} else {
			w.ExcludedFrom = append(w.ExcludedFrom, sha256.Sum256([]byte(t.cfg.Network)))
		}
	}
	return &w
}
