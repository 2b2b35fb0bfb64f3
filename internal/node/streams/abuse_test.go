package streams

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"io"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	rcmgr "github.com/libp2p/go-libp2p/p2p/host/resource-manager"

	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/timing"
	"github.com/skipgraph/skipgraph/internal/core/wire"
	"github.com/skipgraph/skipgraph/internal/node/conns"
	"github.com/skipgraph/skipgraph/protocol"
)

// unlimited switches the resource manager off, so that only our own bounds hold.
func unlimited() libp2p.Option { return libp2p.ResourceManager(&network.NullResourceManager{}) }

// limitedTo gives each peer so much memory in a service, and sets no other limit.
func limitedTo(memory rcmgr.LimitVal64) network.ResourceManager {
	limits := rcmgr.PartialLimitConfig{ServicePeerDefault: rcmgr.ResourceLimits{Memory: memory}}
	return must(rcmgr.NewResourceManager(rcmgr.NewFixedLimiter(limits.Build(rcmgr.InfiniteLimits)), rcmgr.WithMetricsDisabled()))
}

func serviceStat(h host.Host) (stat network.ScopeStat) {
	_ = h.Network().ResourceManager().ViewService(protocol.Service, func(scope network.ServiceScope) error {
		stat = scope.Stat()
		return nil
	})
	return stat
}

// besieged returns a server, an honest client of it, and a bare host connected to it.
func besieged(t *testing.T, options ...libp2p.Option) (server, honest *Transport, abuser host.Host) {
	server, honest, abuser = startReal(t, loopbackTCP, options...), startReal(t, loopbackTCP), realHost(t, loopbackTCP, unlimited())
	meet(t, honest, server)
	if err := abuser.Connect(t.Context(), server.info()); err != nil {
		t.Fatal(err)
	}
	return server, honest, abuser
}

// send opens a stream to server and writes b to it.
func send(t *testing.T, from host.Host, server *Transport, b []byte) *stream {
	s := must(openStream(t.Context(), conns.Best(from, server.host.ID()), server.protocol))
	t.Cleanup(s.abort)
	_, _ = s.negotiated.Write(b) // The server may have hung up already.
	return s
}

// isEnded reports whether the other end hangs up in time, having answered nothing.
func isEnded(s *stream, within time.Duration) bool {
	_ = s.raw.SetReadDeadline(time.Now().Add(within))
	_, err := s.reader.ReadByte()
	return errors.Is(err, network.ErrReset) || errors.Is(err, io.EOF)
}

func claim(size uint64) []byte { return binary.AppendUvarint(nil, size) }

var nonsense = map[string][]byte{
	"a claim of 4 GB":         claim(4 << 30),
	"a claim just too long":   claim(protocol.MaxFrame + 1),
	"a length without an end": []byte("\x80\x80\x80\x80\x80\x80"),
	"garbage":                 []byte("\x10GET / HTTP/1.1\r\n"),
}

func TestNonsenseInARequestGetsItsSenderBanned(t *testing.T) {
	t.Parallel()
	for name, b := range nonsense {
		server, honest, abuser := besieged(t, unlimited())
		if !isEnded(send(t, abuser, server, b), 20*time.Second) || server.Allowed(peerOf(abuser.ID())) {
			t.Errorf("%s was put up with", name)
		}
		if !isEnded(send(t, abuser, server, must(wire.Append(nil, wire.Frame{Message: &wire.Probe{}}))), 20*time.Second) {
			t.Errorf("after %s, its sender was answered", name)
		}
		if !honest.reaches(server) {
			t.Errorf("after %s, an honest peer was not answered", name)
		}
	}
}

func TestNonsenseInAReplyGetsItsSenderBanned(t *testing.T) {
	t.Parallel()
	client := startReal(t, loopbackTCP, unlimited())
	for name, b := range nonsense {
		abuser := &Transport{host: realHost(t, loopbackTCP)}
		abuser.host.SetStreamHandler(client.protocol, func(s network.Stream) { _, _ = s.Write(b) })
		client.host.Peerstore().AddAddrs(abuser.host.ID(), abuser.host.Addrs(), time.Minute)
		if client.reaches(abuser) || client.Allowed(abuser.self()) {
			t.Errorf("%s was put up with", name)
		}
	}
}

func TestTenThousandStalledStreamsAreEndedAndOthersAnswered(t *testing.T) {
	t.Parallel()
	server, honest, abuser := besieged(t, unlimited())
	var ended sync.WaitGroup
	var kept atomic.Int64
	for i := range 10_000 {
		// Half never begin a request, and half stop in the middle of one.
		s := send(t, abuser, server, claim(protocol.MaxFrame)[:i%2*4])
		ended.Go(func() {
			if !isEnded(s, 4*timing.Request) {
				kept.Add(1)
			}
		})
		if i%500 > 0 {
			continue
		}
		if held := server.held(abuser); held > maxInbound || !honest.reaches(server) {
			t.Fatalf("after %d openings the server holds %d, or no longer answers", i, held)
		}
	}
	if ended.Wait(); kept.Load() > 0 {
		t.Errorf("%d streams were never ended", kept.Load())
	}
}

// held is how many of from's streams t is serving.
func (t *Transport) held(from host.Host) int {
	r := t.pool.use(peerOf(from.ID()))
	defer t.pool.done(r)
	t.pool.mu.Lock()
	defer t.pool.mu.Unlock()
	return len(r.streams)
}

func TestStalledFramesHoldBoundedReservedMemory(t *testing.T) {
	t.Parallel()
	server, honest, abuser := besieged(t, libp2p.ResourceManager(limitedTo(rcmgr.Unlimited64)))
	for range maxInbound {
		send(t, abuser, server, claim(protocol.MaxFrame))
	}
	const bound = largeLanes * protocol.MaxFrame
	eventually(t, 20*time.Second, "memory is reserved", func() bool { return serviceStat(server.host).Memory >= bound })
	if honest.ask(t.Context(), server, &wire.Find{Targets: make([]ring.Key, smallFrame)}) == nil {
		t.Error("another peer's large request was not answered")
	}
	eventually(t, 20*time.Second, "memory is released", func() bool {
		memory := serviceStat(server.host).Memory
		if memory > bound+1<<20 {
			t.Fatalf("one peer holds %d bytes", memory)
		}
		return memory == 0
	})
}

func TestAPeerThatNeverReadsIsCutOff(t *testing.T) {
	t.Parallel()
	server, honest, abuser := besieged(t, unlimited())
	var handled atomic.Int64
	server.Serve(func(ring.Peer, wire.Message) wire.Message {
		handled.Add(1)
		return &wire.Scanned{Items: []wire.Item{{Payload: make([]byte, 1<<20)}}}
	})
	for range maxInbound {
		send(t, abuser, server, must(wire.Append(nil, wire.Frame{Message: &wire.Scan{}})))
	}
	eventually(t, 20*time.Second, "replies are stuck", func() bool { return handled.Load() >= smallLanes })
	if !honest.reaches(server) {
		t.Error("an honest peer was not answered")
	}
	eventually(t, 20*time.Second, "its streams are ended", func() bool { return server.held(abuser) == 0 })
}

func TestAGreedyPeerWaitsOnlyForItself(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var running atomic.Int64
		hosts := mockHosts(t, 3)
		greedy, honest := start(t, hosts[0], photos, echo), start(t, hosts[1], photos, echo)
		server := start(t, hosts[2], photos, func(from ring.Peer, m wire.Message) wire.Message {
			running.Add(1)
			defer running.Add(-1)
			return slowFinds(time.Second)(from, m)
		})
		greedy.Go(func(ctx context.Context) { greedy.Wave(ctx, calls(200, server, &wire.Find{})) })
		if synctest.Wait(); running.Load() != smallLanes {
			t.Errorf("%d of one peer's requests are handled at once, want %d", running.Load(), smallLanes)
		}
		if began := time.Now(); !honest.reaches(server) || time.Since(began) > 0 {
			t.Errorf("an honest peer waited %v", time.Since(began))
		}
	})
}

func TestAPeerPastItsRateIsSlowedAndNotRefused(t *testing.T) {
	reply := &wire.Scanned{Items: []wire.Item{{Payload: make([]byte, 1<<20)}}}
	inBubble(t, func(ring.Peer, wire.Message) wire.Message { return reply }, func(t *testing.T, client, server *Transport) {
		const requests = 2 * byteRate >> 20
		began := time.Now()
		for range requests + 1 {
			if client.ask(t.Context(), server, &wire.Scan{}) == nil {
				t.Fatal("refused")
			}
		}
		if took := time.Since(began); took.Round(100*time.Millisecond) != time.Second {
			t.Errorf("two seconds' worth, with one saved up, took %v", took)
		}
	})
}

func (b *backlog) size() int {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.bytes
}

func TestManyPeersThatNeverReadShareOneBound(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const abusers, replySize = 6, 3 << 20
		reply := &wire.Scanned{Items: []wire.Item{{Payload: make([]byte, replySize)}}}
		hosts := mockHosts(t, 2+abusers)
		server, honest := start(t, hosts[0], photos, func(ring.Peer, wire.Message) wire.Message { return reply }), start(t, hosts[1], photos, echo)
		for _, abuser := range hosts[2:] {
			must(abuser.Network().DialPeer(t.Context(), server.host.ID()))
			for range smallLanes {
				// A mock stream takes in a frame or two before it blocks.
				s := send(t, abuser, server, bytes.Repeat(must(wire.Append(nil, wire.Frame{Message: &wire.Scan{}})), 8))
				must(s.negotiated.Read(nil))
			}
		}
		time.Sleep(time.Second)
		stalled := 0
		for _, abuser := range hosts[2:] {
			stalled += server.held(abuser)
		}
		if stalled == 0 || stalled*replySize > maxUnsent {
			t.Errorf("%d replies of %d bytes are held", stalled, replySize)
		}
		if began := time.Now(); honest.ask(t.Context(), server, &wire.Scan{}) == nil || time.Since(began) > 0 {
			t.Error("an honest peer was kept waiting")
		}
		if time.Sleep(2 * timing.Request); server.backlog.size() != 0 {
			t.Errorf("%d bytes are still counted", server.backlog.size())
		}
	})
}

func TestAnIdleStreamIsEnded(t *testing.T) {
	inBubble(t, echo, func(t *testing.T, client, server *Transport) {
		must(client.host.Network().DialPeer(t.Context(), server.host.ID()))
		s := send(t, client.host, server, must(wire.Append(nil, wire.Frame{Message: &wire.Probe{}})))
		must(s.readFrame(must(s.readSize())))
		time.Sleep(inboundIdle - time.Second)
		before := server.held(client.host)
		time.Sleep(2 * time.Second)
		if after := server.held(client.host); before != 1 || after != 0 {
			t.Errorf("%d streams just before the limit, and %d just after", before, after)
		}
	})
}

func TestALongHelloGetsItsSenderBanned(t *testing.T) {
	inBubble(t, echo, func(t *testing.T, client, server *Transport) {
		s := must(openStream(t.Context(), must(client.host.Network().DialPeer(t.Context(), server.host.ID())), protocol.HelloID))
		defer s.abort()
		must(s.negotiated.Write(claim(smallFrame + 1)))
		if synctest.Wait(); server.Allowed(client.self()) {
			t.Error("it was put up with")
		}
	})
}

func TestStrangersCannotFillTheBans(t *testing.T) {
	b := newBans()
	for i := range maxBanned + 1 {
		b.add(ring.PeerOf(strconv.Itoa(i)))
	}
	if b.until.Len() != maxBanned {
		t.Errorf("%d are banned", b.until.Len())
	}
}

func TestRequestsInFlightAreBounded(t *testing.T) {
	for servers, want := range map[int]uint64{1: maxRequests, 20: maxWave} {
		synctest.Test(t, func(t *testing.T) {
			hosts := mockHosts(t, 1+servers)
			client := start(t, hosts[0], photos, echo)
			var wave []wire.Call
			for _, h := range hosts[1:] {
				wave = append(wave, calls(max(maxRequests, 2*maxRequests/servers), start(t, h, photos, slowFinds(time.Second)), &wire.Find{})...)
			}
			client.Go(func(ctx context.Context) { client.Wave(ctx, wave) })
			if synctest.Wait(); client.requests.Load() != want {
				t.Errorf("%d requests in flight to %d peers, want %d", client.requests.Load(), servers, want)
			}
		})
	}
}
