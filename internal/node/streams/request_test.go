package streams

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"go.uber.org/goleak"

	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/timing"
	"github.com/skipgraph/skipgraph/internal/core/wire"
	"github.com/skipgraph/skipgraph/protocol"
)

// inBubble runs test in virtual time, on a client and a server that answers with handle.
func inBubble(t *testing.T, handle handler, test func(t *testing.T, client, server *Transport)) {
	synctest.Test(t, func(t *testing.T) {
		hosts := mockHosts(t, 2)
		test(t, start(t, hosts[0], photos, echo), start(t, hosts[1], photos, handle))
	})
}

// slowFinds takes d over a Find, and no time over anything else.
func slowFinds(d time.Duration) handler {
	return func(from ring.Peer, m wire.Message) wire.Message {
		if _, ok := m.(*wire.Find); ok {
			time.Sleep(d)
		}
		return echo(from, m)
	}
}

func TestReplyIAnswersCallI(t *testing.T) {
	inBubble(t, echo, func(t *testing.T, client, server *Transport) {
		wave := make([]wire.Call, 3*maxWave)
		for i := range wave {
			wave[i] = wire.Call{To: server.self(), Request: &wire.Find{Targets: []ring.Key{{Name: fmt.Sprint(i)}}}}
		}
		wave[5].To = ring.PeerOf("nobody")
		for i, reply := range client.Wave(t.Context(), wave) {
			found, ok := reply.(*wire.Found)
			if ok == (i == 5) || ok && found.Places[0].Hints[0].Name != fmt.Sprint(i) {
				t.Fatalf("reply %d is %+v", i, reply)
			}
		}
	})
}

func TestStreamsAreReusedAndThenLetGo(t *testing.T) {
	inBubble(t, slowFinds(time.Millisecond), func(t *testing.T, client, server *Transport) {
		expect := func(after time.Duration, want int) {
			t.Helper()
			time.Sleep(after)
			synctest.Wait()
			if out, in := len(openStreams(client)), len(openStreams(server)); out != want || in != want {
				t.Fatalf("the client has %d streams and the server %d, want %d", out, in, want)
			}
		}
		client.Wave(t.Context(), calls(200, server, &wire.Find{}))
		expect(0, maxRequests)
		expect(spareIdle+sweepEvery, 1)

		kept := openStreams(client)
		sent, received, _, _ := client.Traffic()
		client.reaches(server)
		if s, r, _, _ := client.Traffic(); s-sent+r-received > 16 || !slices.Equal(openStreams(client), kept) {
			t.Errorf("a probe took %d bytes, or another stream", s-sent+r-received)
		}
		expect(outboundIdle+sweepEvery, 0)
		expect(routingPause+sweepEvery, 0)
		if n := len(client.pool.remotes) + len(server.pool.remotes); n > 0 {
			t.Errorf("%d idle peers are still kept", n)
		}
	})
}

func TestSilenceEndsAtTheDeadlineAndRefusalAtOnce(t *testing.T) {
	handle := func(_ ring.Peer, m wire.Message) wire.Message {
		slowFinds(time.Minute)(ring.Peer{}, m)
		return nil
	}
	inBubble(t, handle, func(t *testing.T, client, server *Transport) {
		for want, request := range map[time.Duration]wire.Message{timing.Request: &wire.Find{}, 0: &wire.Probe{}} {
			began := time.Now()
			if reply := client.ask(t.Context(), server, request); reply != nil || time.Since(began) != want {
				t.Errorf("%s gave %v after %v, want nil after %v", request.Kind(), reply, time.Since(began), want)
			}
		}
		time.Sleep(livenessTimeout + time.Second)
		if client.host.Network().Connectedness(server.host.ID()) != network.Connected {
			t.Error("a slow peer's connection was closed")
		}
	})
}

func TestAStaleStreamIsReplaced(t *testing.T) {
	inBubble(t, echo, func(t *testing.T, client, server *Transport) {
		client.Wave(t.Context(), calls(50, server, &wire.Find{}))
		_ = server.Close()
		server = start(t, server.host, photos, echo)
		if !client.reaches(server) {
			t.Error("no answer from a node that was reopened")
		}
	})
}

func TestARequestSurvivesItsConnectionBeingTrimmed(t *testing.T) {
	t.Parallel()
	h, trimmed := realHost(t, loopbackTCP), atomic.Bool{}
	client := start(t, realHost(t, loopbackTCP), photos, echo)
	server := start(t, h, photos, func(from ring.Peer, m wire.Message) wire.Message {
		if !trimmed.Swap(true) {
			for _, conn := range h.Network().ConnsToPeer(idOf(from)) {
				_ = conn.CloseWithError(network.ConnGarbageCollected)
			}
		}
		return echo(from, m)
	})
	meet(t, client, server)
}

func TestProbesDoNotQueueBehindOtherRequests(t *testing.T) {
	inBubble(t, slowFinds(time.Second), func(t *testing.T, client, server *Transport) {
		bulk := &wire.Find{Targets: make([]ring.Key, smallFrame)}
		client.Go(func(ctx context.Context) { client.Wave(ctx, calls(100, server, bulk)) })
		synctest.Wait()
		if began := time.Now(); !client.reaches(server) || time.Since(began) > 0 {
			t.Errorf("the probe waited %v", time.Since(began))
		}
	})
}

func TestHonestLoadWithCancellationsLosesNothingAndLeaksNothing(t *testing.T) {
	t.Parallel()
	client, server := start(t, realHost(t, loopbackTCP), photos, echo), start(t, realHost(t, loopbackTCP), photos, echo)
	meet(t, client, server)
	var callers sync.WaitGroup
	var lost atomic.Int64
	for range 32 {
		callers.Go(func() {
			for range 160 {
				ctx, cancel := context.WithCancel(t.Context())
				go cancel()
				client.ask(ctx, server, &wire.Find{})
				if client.ask(t.Context(), server, &wire.Find{}) == nil {
					lost.Add(1)
				}
			}
		})
	}
	callers.Wait()
	if lost.Load() > 0 {
		t.Errorf("%d requests that were not cancelled got no answer", lost.Load())
	}
	eventually(t, 20*time.Second, "back to one stream", func() bool { return len(openStreams(client)) == 1 && len(openStreams(server)) == 1 })
}

// Not parallel: on a core shared with the floods of other tests, its 32 MB can outlast a request.
func TestLargeFramesWaitForMemoryAndGiveItBack(t *testing.T) {
	large := &wire.Scanned{Items: []wire.Item{{Payload: make([]byte, protocol.MaxFrame-1024)}}}
	h := realHost(t, loopbackTCP, libp2p.ResourceManager(limitedTo(10<<20)))
	server := start(t, h, photos, func(ring.Peer, wire.Message) wire.Message { return large })
	client := start(t, realHost(t, loopbackTCP), photos, echo)
	meet(t, client, server)
	if n := answered(client.Wave(t.Context(), calls(4, server, large))); n != 4 {
		t.Errorf("%d of 4 were answered", n)
	}
	eventually(t, 10*time.Second, "all memory released", func() bool { return serviceStat(h).Memory == 0 })
	if serviceStat(h).NumStreamsInbound == 0 {
		t.Error("the streams are not accounted to the service")
	}
}

func TestCloseLeavesNothingBehind(t *testing.T) {
	a, b := realHost(t, loopbackTCP), realHost(t, loopbackTCP)
	if err := a.Connect(t.Context(), peer.AddrInfo{ID: b.ID(), Addrs: b.Addrs()}); err != nil {
		t.Fatal(err)
	}
	defer goleak.VerifyNone(t, goleak.IgnoreCurrent())
	for range 100 {
		client, server := start(t, a, photos, echo), start(t, b, photos, echo)
		meet(t, client, server)
		client.Protect([]ring.Peer{server.self()})
		if !a.ConnManager().IsProtected(b.ID(), "") || b.ConnManager().GetTagInfo(a.ID()).Tags[server.pool.tag] == 0 {
			t.Fatal("the connection is not protected, or not tagged")
		}
		var ended atomic.Bool
		server.Go(func(ctx context.Context) { <-ctx.Done(); ended.Store(true) })
		_, _ = server.Close(), client.Close()

		if !ended.Load() || client.reaches(server) || len(openStreams(server))+len(openStreams(client)) > 0 {
			t.Fatal("a task or a stream outlived Close")
		}
		if a.ConnManager().IsProtected(b.ID(), "") || b.ConnManager().GetTagInfo(a.ID()).Tags[server.pool.tag] != 0 {
			t.Fatal("a tag outlived Close")
		}
		if left := fmt.Sprint(b.Mux().Protocols()); strings.Contains(left, "skipgraph") {
			t.Fatalf("a handler outlived Close: %s", left)
		}
	}
}

func TestCloseEndsWavesAndWaitsForHandlers(t *testing.T) {
	inBubble(t, slowFinds(time.Second), func(t *testing.T, client, server *Transport) {
		began := time.Now()
		time.AfterFunc(time.Millisecond, func() { _ = client.Close() })
		if n := answered(client.Wave(t.Context(), calls(100, server, &wire.Find{}))); n > 0 || time.Since(began) != time.Millisecond {
			t.Errorf("the wave had %d replies after %v", n, time.Since(began))
		}
		if _ = server.Close(); time.Since(began) != time.Second {
			t.Errorf("Close returned after %v, and the handlers after 1s", time.Since(began))
		}
	})
}
