// Package liars_test sets peers that lie against real nodes, over libp2p streams
// on a mock network and in virtual time.
package liars_test

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipgraph/skipgraph/internal/core/ring"

	mocknet "github.com/libp2p/go-libp2p/p2p/net/mock"

	ma "github.com/multiformats/go-multiaddr"

	"github.com/skipgraph/skipgraph/hybrid"
	"github.com/skipgraph/skipgraph/internal/core/wire"
	"github.com/skipgraph/skipgraph/overlay"
)

const (
	networkName = "photos"
	// ownerPlacement is the number of replicas that stands for it.
	ownerPlacement = 0
	// patience is how long an operation may take before it counts as hung. It
	// outlasts giving up a peer.
	patience = 2 * time.Minute
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// world is one test's network.
type world struct {
	t        *testing.T
	wires    mocknet.Mocknet
	settings wire.Settings
	peers    []*member
}

// member is a real node. It is honest until it is told to lie.
type member struct {
	*overlay.Node
	*mouth
	world *world
	key   crypto.PrivKey
	self  ring.Peer
}

func inWorld(t *testing.T, replicas int, test func(t *testing.T, w *world)) {
	settings := wire.Settings{Network: networkName, Replicas: replicas, Alphabet: 2, Successors: 3}
	if replicas != ownerPlacement {
		settings.BucketSize = overlay.DefaultBucketSize
	}
	synctest.Test(t, func(t *testing.T) {
		w := &world{t: t, wires: mocknet.New(), settings: settings}
		t.Cleanup(func() {
			for _, m := range w.peers {
				_ = m.Close()
			}
			_ = w.wires.Close()
		})
		test(t, w)
	})
}

func (w *world) context() context.Context {
	ctx, cancel := context.WithTimeout(w.t.Context(), patience)
	w.t.Cleanup(cancel)
	return ctx
}

func (w *world) check(err error) {
	w.t.Helper()
	if err != nil {
		w.t.Fatal(err)
	}
}

// join adds a member that publishes the names.
func (w *world) join(names ...string) *member {
	w.t.Helper()
	m := w.start()
	for _, name := range names {
		m.put(name, "genuine")
	}
	return m
}

func (w *world) client() *member { return w.start(overlay.WithClientMode()) }

func (w *world) start(options ...overlay.Option) *member {
	w.t.Helper()
	key := newKey()
	h := must(w.wires.AddPeer(key, ma.StringCast(fmt.Sprintf("/ip4/10.0.0.%d/tcp/4001", len(w.peers)+1))))
	for _, other := range w.peers {
		must(w.wires.LinkPeers(h.ID(), other.ID()))
	}
	options = append(options, overlay.WithNetwork(networkName))
	if w.settings.Replicas != ownerPlacement {
		options = append(options, overlay.WithPlacement(hybrid.New(hybrid.WithReplicas(w.settings.Replicas))))
	}
	m := &member{world: w, mouth: &mouth{Host: h}, key: key, self: ring.PeerOf(string(h.ID()))}
	m.Node = must(overlay.New(m.mouth, options...))
	if w.peers = append(w.peers, m); len(w.peers) > 1 {
		w.check(m.Join(w.context(), *host.InfoFromHost(w.peers[0].Host)))
	} else {
		w.check(m.WaitReady(w.context()))
	}
	synctest.Wait()
	return m
}

func newKey() crypto.PrivKey {
	key, _, _ := crypto.GenerateEd25519Key(nil)
	return key
}

// Close stops the node, and leaves its host to the network.
func (m *member) Close() error { return m.Node.Close() }

func (m *member) put(name, value string) {
	m.world.t.Helper()
	m.world.check(m.Put(m.world.context(), name, []byte(value)))
}

// node is the key that m's record of a name has under owner placement.
func (m *member) node(name string) ring.Key {
	return ring.Key{Name: name, Publisher: m.self, Host: m.self}
}

// list returns "name=value" for each record.
func (m *member) list(options ...overlay.QueryOption) (rows []string, err error) {
	for r, err := range m.Range(m.world.context(), options...) {
		if err != nil {
			return rows, err
		}
		rows = append(rows, r.Name+"="+string(r.Value))
	}
	return rows, nil
}

func (m *member) mustList(want ...string) {
	m.world.t.Helper()
	if got, err := m.list(); err != nil || !slices.Equal(got, want) {
		m.world.t.Errorf("listed %q, %v; want %q", got, err, want)
	}
}

// blames reports whether an answer is partial on account of a peer.
func blames(err error, culprit peer.ID) bool {
	partial, ok := errors.AsType[*overlay.PartialError](err)
	return ok && slices.Contains(partial.Peers, culprit)
}

// mustBlame demands a listing that is empty, and partial on account of a peer.
func (m *member) mustBlame(culprit peer.ID) {
	m.world.t.Helper()
	if got, err := m.list(); len(got) > 0 || !blames(err, culprit) {
		m.world.t.Errorf("listed %q, %v; want to be told that %s is missing", got, err, culprit)
	}
}

func (m *member) bans(other *member) bool { return other.ask(m, &wire.Probe{}) == nil }

// mustBan demands that m ban the liar, and nobody else.
func (m *member) mustBan(liar *member) {
	m.world.t.Helper()
	for _, other := range m.world.peers {
		if other != m && m.bans(other) != (other == liar) {
			m.world.t.Errorf("banned: %v, for a peer that lied: %v", other != liar, other == liar)
		}
	}
}
