package streams

import (
	"context"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	mocknet "github.com/libp2p/go-libp2p/p2p/net/mock"

	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

const (
	loopbackTCP  = "/ip4/127.0.0.1/tcp/0"
	loopbackQUIC = "/ip4/127.0.0.1/udp/0/quic-v1"
)

var photos = Config{Settings: Settings{Network: "photos", Alphabet: 2, Successors: 3}}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func realHost(t *testing.T, listen string, options ...libp2p.Option) host.Host {
	h := must(libp2p.New(append(options, libp2p.ListenAddrStrings(listen), libp2p.DisableMetrics())...))
	t.Cleanup(func() { _ = h.Close() })
	return h
}

// mockHosts returns hosts that can all dial each other, for use under synctest.
func mockHosts(t *testing.T, n int) []host.Host {
	mock := must(mocknet.FullMeshLinked(n))
	t.Cleanup(func() { _ = mock.Close() })
	return mock.Hosts()
}

func start(t *testing.T, h host.Host, cfg Config, handle handler) *Transport {
	tr := must(New(h, cfg))
	t.Cleanup(func() { _ = tr.Close() })
	tr.Serve(handle)
	return tr
}

// echo answers Find with its targets as hints, and anything else with Probed.
func echo(_ ring.Peer, m wire.Message) wire.Message {
	if find, ok := m.(*wire.Find); ok {
		return &wire.Found{Places: []wire.Place{{Hints: find.Targets}}}
	}
	return &wire.Probed{}
}

func (t *Transport) self() ring.Peer { return peerOf(t.host.ID()) }

func (t *Transport) info() peer.AddrInfo { return *host.InfoFromHost(t.host) }

func (t *Transport) ask(ctx context.Context, to *Transport, m wire.Message) wire.Message {
	return t.Wave(ctx, []wire.Call{{To: to.self(), Request: m}})[0]
}

func (t *Transport) reaches(to *Transport) bool {
	return t.ask(context.Background(), to, &wire.Probe{}) != nil
}

// meet greets a peer and exchanges a request with it.
func meet(t *testing.T, from, to *Transport) {
	t.Helper()
	if _, err := from.Greet(t.Context(), to.info()); err != nil || !from.reaches(to) {
		t.Fatalf("no answer from a peer just greeted: %v", err)
	}
}

// mention makes by name p as a host, in a request to to.
func mention(t *testing.T, by, to *Transport, p ring.Peer) {
	t.Helper()
	if by.ask(t.Context(), to, &wire.Find{Targets: []ring.Key{ring.Anchor(p)}}) == nil {
		t.Fatal("no answer")
	}
}

func calls(n int, to *Transport, m wire.Message) []wire.Call {
	wave := make([]wire.Call, n)
	for i := range wave {
		wave[i] = wire.Call{To: to.self(), Request: m}
	}
	return wave
}

func answered(replies []wire.Message) (n int) {
	for _, reply := range replies {
		if reply != nil {
			n++
		}
	}
	return n
}

// openStreams returns the streams of tr's network on its host.
func openStreams(tr *Transport) (streams []network.Stream) {
	for _, conn := range tr.host.Network().Conns() {
		for _, s := range conn.GetStreams() {
			if s.Protocol() == tr.protocol {
				streams = append(streams, s)
			}
		}
	}
	return streams
}

func eventually(t *testing.T, limit time.Duration, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(limit); !holds(); time.Sleep(20 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("not within %v: %s", limit, what)
		}
	}
}
