package hashed

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"testing"

	"github.com/skipgraph/skipgraph/internal/core/env/envtest"
	"github.com/skipgraph/skipgraph/internal/core/graph"
	"github.com/skipgraph/skipgraph/internal/core/member"
	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/store"
	"github.com/skipgraph/skipgraph/internal/core/timing"
	"github.com/skipgraph/skipgraph/internal/core/wire"
	"github.com/skipgraph/skipgraph/protocol"
)

var self, publisher, x, y, z = ring.PeerOf("self"), ring.PeerOf("publisher"), ring.PeerOf("x"), ring.PeerOf("y"), ring.PeerOf("z")

// fixed is a Placement that ranks the same hosts for every name.
type fixed []ring.Peer

func (fixed) Version() uint64 { return 0 }

func (f fixed) Known(_ string, n int, skip func(ring.Peer) bool) []ring.Peer {
	hosts := slices.DeleteFunc(slices.Clone(f), skip)
	return hosts[:min(n, len(hosts))]
}

func (f fixed) Hosts(_ context.Context, names []string, n int, skip func(ring.Peer) bool) ([][]ring.Peer, error) {
	return slices.Repeat([][]ring.Peer{f.Known("", n, skip)}, len(names)), nil
}

// peer is a real layout whose linker never runs, among scripted hosts.
type peer struct {
	*Layout
	env *envtest.Env
}

func newPeer(t *testing.T, hosts fixed, answer func(wire.Call) wire.Message) peer {
	env := envtest.New(answer)
	local := member.NewLocal(member.Config{Self: self, Env: env})
	s, err := store.Open(t.Context(), nil, "test")
	if err != nil {
		t.Fatal(err)
	}
	l, err := Open(t.Context(), &records.Base{
		Local: local, DB: records.NewDB(s, env, records.Quota{}), Subscribers: &records.Subscribers{Local: local},
		Graph: graph.New(graph.Config{Alphabet: 2, Successors: 3}, local, func(ring.Span) {}),
		Rules: records.Rules{Sign: func(*protocol.Record) error { return nil }, Verify: func(protocol.Record) error { return nil }},
	}, Config{Placement: hosts, Replicas: 3, Successors: 3})
	if err != nil {
		t.Fatal(err)
	}
	local.Handler = l.Handle
	return peer{l, env}
}

func (p peer) tick(count int) {
	for range count {
		member.NewDetector(p.base.Local, p.base.Graph).Tick()
	}
}

func version(name string, seq uint64) protocol.Record {
	return protocol.Record{Name: name, Publisher: publisher.PeerID(), Seq: seq}
}

func headOf(r protocol.Record) wire.Head { return wire.Head{Key: records.KeyOf(r), Seq: r.Seq} }

func (p peer) offer(from ring.Peer, share bool, offered ...protocol.Record) wire.Standing {
	return p.Handle(from, &wire.Offer{Records: offered, Share: share}).(*wire.Holdings).Verdicts[0].Standing
}

func TestAHostKeepsTheNewestVersionOfWhatItRanksFor(t *testing.T) {
	p := newPeer(t, fixed{self}, nil)
	for _, step := range []struct {
		seq  uint64
		want wire.Standing
	}{{2, wire.Stored}, {2, wire.Stored}, {1, wire.Superseded}, {3, wire.Stored}, {2, wire.Superseded}} {
		if got := p.offer(publisher, false, version("a", step.seq)); got != step.want {
			t.Errorf("version %d stands at %d, want %d", step.seq, got, step.want)
		}
	}
	if got := newPeer(t, fixed{x}, nil).offer(publisher, false, version("a", 1)); got != wire.Misplaced {
		t.Errorf("another host's record stands at %d", got)
	}
}

func TestWhatHoldsAndReleasesAShare(t *testing.T) {
	many := make([]protocol.Record, 100)
	for i := range many {
		many[i] = version(fmt.Sprint(i), 1)
	}
	share, last := func(p peer) { p.offer(publisher, true, many...) }, headOf(many[99])
	for why, test := range map[string]struct {
		steps []func(peer)
		held  int
	}{
		"a share is held":              {[]func(peer){share}, 100},
		"however small":                {[]func(peer){func(p peer) { p.offer(publisher, true, many[0]) }}, 1},
		"a large offer is no share":    {[]func(peer){func(p peer) { p.offer(publisher, false, many...) }}, 0},
		"nor is another peer's":        {[]func(peer){func(p peer) { p.offer(x, true, many...) }}, 0},
		"a survey does not release":    {[]func(peer){share, func(p peer) { p.Handle(publisher, &wire.Survey{Heads: []wire.Head{last}}) }}, 100},
		"a release does":               {[]func(peer){share, func(p peer) { p.Handle(publisher, &wire.Release{Last: last}) }}, 0},
		"but not a stranger's":         {[]func(peer){share, func(p peer) { p.Handle(x, &wire.Release{Last: last}) }}, 100},
		"a write of a held name does":  {[]func(peer){share, func(p peer) { p.offer(publisher, false, version("7", 2)) }}, 0},
		"but not a write of another":   {[]func(peer){share, func(p peer) { p.offer(publisher, false, version("other", 2)) }}, 100},
		"a share waits for a while":    {[]func(peer){share, func(p peer) { p.tick(timing.HoldTicks - 1) }}, 100},
		"but not for a dead publisher": {[]func(peer){share, func(p peer) { p.tick(timing.HoldTicks) }}, 0},
	} {
		p := newPeer(t, fixed{self}, nil)
		for _, step := range test.steps {
			step(p)
		}
		known, _ := p.base.Graph.Lookup(p.base.NodeOf(records.KeyOf(many[0])))
		if held, _ := p.Progress().Held, 0; held != test.held || known != (test.held == 0) {
			t.Errorf("%s: %d nodes are held, and the graph has the first: %t", why, held, known)
		}
	}
}

// scriptedHost links what it is offered when the request that it waits for arrives.
type scriptedHost struct {
	format1, refuses bool
	// lateShares is how many times a repeated offer lands just after a release.
	lateShares int
	holding    bool
	heard      []string
}

func (h *scriptedHost) answer(request wire.Message) wire.Message {
	h.heard = append(h.heard, request.Kind())
	count, standing := 1, wire.Linked
	switch request := request.(type) {
	case *wire.Offer:
		count, standing = len(request.Records), wire.Stored
		h.holding = request.Share && !h.format1 || h.format1 && count >= 16
	case *wire.Survey:
		count, h.holding = len(request.Heads), h.holding && !h.format1
	case *wire.Release:
		if h.format1 {
			return nil
		}
		h.holding = h.lateShares > 0
		h.lateShares--
	}
	if h.refuses {
		standing = wire.Refused
	} else if h.holding {
		standing = wire.Stored
	}
	return &wire.Holdings{Epoch: 1, TakesRelease: !h.format1, Verdicts: slices.Repeat([]wire.Verdict{{Standing: standing}}, count)}
}

func publish(t *testing.T, count int, hosts map[ring.Peer]*scriptedHost) error {
	p := newPeer(t, fixed{x, y, z}, func(call wire.Call) wire.Message { return hosts[call.To].answer(call.Request) })
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	began := p.env.Time
	p.env.Slept = func() {
		if p.env.Time.Sub(began) > timing.AllTurns {
			cancel()
		}
	}
	own := make([]protocol.Record, count)
	for i := range own {
		own[i] = protocol.Record{Name: fmt.Sprint(i), Publisher: self.PeerID()}
	}
	return p.Put(ctx, own)
}

func TestEachHostIsReleasedInTheWayThatItUnderstands(t *testing.T) {
	hosts := map[ring.Peer]*scriptedHost{x: {}, y: {format1: true}, z: {}}
	if err := publish(t, leastForTurns, hosts); err != nil {
		t.Fatal(err)
	}
	for host, want := range map[ring.Peer]string{x: "[offer release survey]", y: "[offer survey survey]"} {
		if got := fmt.Sprint(hosts[host].heard); got != want {
			t.Errorf("%v heard %s, want %s", host, got, want)
		}
	}
}

func TestAShareThatLandsAfterItsReleaseIsReleasedToo(t *testing.T) {
	if err := publish(t, leastForTurns, map[ring.Peer]*scriptedHost{x: {lateShares: 1}, y: {lateShares: 1}, z: {}}); err != nil {
		t.Fatal(err)
	}
}

func TestAWriteNeedsAMajority(t *testing.T) {
	if err := publish(t, 1, map[ring.Peer]*scriptedHost{x: {}, y: {}, z: {refuses: true}}); err != nil {
		t.Errorf("with one refusal: %v", err)
	}
	err := publish(t, 1, map[ring.Peer]*scriptedHost{x: {}, y: {refuses: true}, z: {refuses: true}})
	if !errors.As(err, new(*records.RefusedError)) {
		t.Errorf("with two refusals: %v", err)
	}
}

// A replica that belongs on x, y and z is evicted only after all three have confirmed
// it twice, with the grace in between.
func TestHandOff(t *testing.T) {
	standings := map[ring.Peer]wire.Standing{x: wire.Linked, y: wire.Linked, z: wire.Stored}
	p := newPeer(t, fixed{x, y, z, self}, func(call wire.Call) wire.Message {
		return &wire.Holdings{Epoch: 1, Verdicts: []wire.Verdict{{Standing: standings[call.To]}}}
	})
	p.offer(publisher, false, version("a", 1))
	r := &replicator{local: p.base.Local, placer: p.placer, store: p.store, keeper: p.keeper}
	storedAfter := func(ticks int) bool {
		for range ticks {
			p.tick(1)
			if err := r.repair(t.Context(), r.due()); err != nil {
				t.Fatal(err)
			}
		}
		_, stored, _ := p.base.DB.Store.Get(t.Context(), records.KeyOf(version("a", 1)))
		return stored
	}
	if !storedAfter(3 * timing.HandoffGraceTicks) {
		t.Fatal("evicted before z had linked it")
	}
	if standings[z] = wire.Linked; !storedAfter(timing.HandoffGraceTicks) {
		t.Fatal("evicted within the grace")
	}
	if standings[x] = wire.Misplaced; !storedAfter(3 * timing.HandoffGraceTicks) {
		t.Fatal("evicted although x had let go of it")
	}
	if standings[x] = wire.Linked; storedAfter(timing.HandoffGraceTicks + 2*timing.ReplicaRetryTicks) {
		t.Fatal("never evicted")
	}
}
