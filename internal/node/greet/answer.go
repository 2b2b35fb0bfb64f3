package greet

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

// Node is one network on a host, as the hello protocol presents it. Its fields must not
// change after Claim.
type Node struct {
	Host     host.Host
	Greeting wire.Greeting
	// Allowed reports whether a peer may learn of the network.
	Allowed func(ring.Peer) bool
	// AnswerWitness takes in a possible twin's statement, and returns this node's.
	AnswerWitness func(other *wire.Instance) *wire.Instance
	// ServeHello reads one request from a stream, and replies with welcome's answer.
	// Only that of the host's first network is called.
	ServeHello func(raw network.Stream, welcome func(asker ring.Peer, request wire.Message) *wire.Welcome)

	serving bool // registry.mu guards it
}

// registry knows the nodes of each host. It is global because a host has one handler for
// protocol.HelloID, and its nodes do not know of each other. A host is identified by its
// multiplexer, which its wrappers share.
var registry = struct {
	mu    sync.Mutex
	nodes map[libp2p.Switch][]*Node
}{nodes: map[libp2p.Switch][]*Node{}}

func isServing(n *Node) bool { return n.serving }

// Claim reserves the network's name on the host.
func (n *Node) Claim() error {
	registry.mu.Lock()
	defer registry.mu.Unlock()
	mux, name := n.Host.Mux(), n.Greeting.Network
	if slices.ContainsFunc(registry.nodes[mux], func(other *Node) bool { return other.Greeting.Network == name }) {
		return fmt.Errorf("this host already has a node of network %q; close that one first, or share it", name)
	}
	registry.nodes[mux] = append(registry.nodes[mux], n)
	return nil
}

// Open sets the handler of the network's own protocol, and only then presents the network,
// so that a peer that is welcomed is also answered. After Release it does nothing.
func (n *Node) Open(serve network.StreamHandler) {
	registry.mu.Lock()
	defer registry.mu.Unlock()
	h := n.Host
	nodes := registry.nodes[h.Mux()]
	if !slices.Contains(nodes, n) {
		return
	}
	h.SetStreamHandler(n.Greeting.ProtocolID(), serve)
	if !slices.ContainsFunc(nodes, isServing) {
		h.SetStreamHandler(protocol.HelloID, func(raw network.Stream) { serveHello(h, raw) })
	}
	n.serving = true
}

// Release undoes Claim and Open.
func (n *Node) Release() {
	registry.mu.Lock()
	defer registry.mu.Unlock()
	mux := n.Host.Mux()
	rest := slices.DeleteFunc(registry.nodes[mux], func(other *Node) bool { return other == n })
	registry.nodes[mux] = rest
	if len(rest) == 0 {
		delete(registry.nodes, mux)
	}
	if !n.serving {
		return
	}
	n.serving = false
	n.Host.RemoveStreamHandler(n.Greeting.ProtocolID())
	if !slices.ContainsFunc(rest, isServing) {
		n.Host.RemoveStreamHandler(protocol.HelloID)
	}
}

func servingOn(h host.Host) (nodes []*Node) {
	registry.mu.Lock()
	defer registry.mu.Unlock()
	for _, n := range registry.nodes[h.Mux()] {
		if n.serving {
			nodes = append(nodes, n)
		}
	}
	return nodes
}

func serveHello(h host.Host, raw network.Stream) {
	nodes := servingOn(h)
	if len(nodes) == 0 {
		_ = raw.ResetWithError(network.StreamShutdown)
		return
	}
	nodes[0].ServeHello(raw, func(asker ring.Peer, request wire.Message) *wire.Welcome { return welcome(nodes, asker, request) })
}

func welcome(nodes []*Node, asker ring.Peer, request wire.Message) *wire.Welcome {
	var w wire.Welcome
	for _, n := range nodes {
		switch allowed := n.Allowed(asker); {
		case !allowed && n.Greeting.Key != "":
			w.Private = true
			continue
		case !allowed:
			w.ExcludedFrom = append(w.ExcludedFrom, sha256.Sum256([]byte(n.Greeting.Network)))
			continue
		}
		w.Networks = append(w.Networks, n.Greeting)
		if hello, ok := request.(*wire.Hello); ok && hello.Fingerprint == n.Greeting.Fingerprint() {
			w.Instance = n.AnswerWitness(hello.Other)
		}
	}
	return &w
}
