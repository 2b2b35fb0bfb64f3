package sim

import (
	"context"
	"slices"
	"testing"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/query"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/timing"
	"github.com/skipgraph/skipgraph/internal/core/wire"
	"github.com/skipgraph/skipgraph/protocol"
)

// Each test here fails without one rule of docs/buckets.md.

var first, atM, atP = ring.FirstName, ring.Key{Name: "m"}, ring.Key{Name: "p"}

// stage has one bucket, at hosts of its own, with the records "a" and "x". The buckets that
// tests may open at "m" and "p" have their own hosts too. None splits by itself.
type stage struct {
	*World
	t              *testing.T
	left, mid, end []*Peer
	writer         *Peer
}

func newStage(t *testing.T) stage {
	t.Parallel()
	w := grown(t, Config{Seed: 1, Replicas: 3, BucketSize: 1000}, 9)
	s := stage{w, t, w.Peers[:3], w.Peers[3:6], w.Peers[6:9], joinedClient(t, w)}
	w.Pin(first.Name, append(slices.Clone(s.left), s.mid[0])...)
	w.Pin(atM.Name, s.mid...)
	w.Pin(atP.Name, s.end...)
	put(t, s.writer, "1", "a", "x")
	settle(t, w)
	return s
}

// ask puts a read to a host as if this came from the writer.
func (s stage) ask(p *Peer, read wire.Read) wire.Slice {
	return p.Index.Handle(s.writer.ID, &wire.Fetch{Reads: []wire.Read{read}}).(*wire.Fetched).Slices[0]
}

func (s stage) open(start ring.Key, hosts ...*Peer) {
	for _, p := range hosts {
		s.ask(p, wire.Read{Start: start, Intent: wire.Open})
	}
}

func (s stage) replica(p *Peer, start ring.Key) wire.Slice {
	return s.ask(p, wire.Read{Start: start, Query: query.Query{Window: ring.Span{From: start, To: ring.End}, Limit: 100}})
}

func (s stage) await(state wire.ReplicaState, start ring.Key, hosts ...*Peer) {
	s.t.Helper()
	reached := func() bool {
		return !slices.ContainsFunc(hosts, func(p *Peer) bool { return s.replica(p, start).State != state })
	}
	if !s.RunUntil(2*time.Minute, reached) {
		s.t.Fatalf("%v are not %v at %v", hosts, state, start)
	}
}

func (s stage) holds(p *Peer, start ring.Key, name, value string) bool {
	return slices.ContainsFunc(s.replica(p, start).Records, func(r protocol.Record) bool { return r.Name == name && string(r.Value) == value })
}

// wantAt fails unless most of a bucket's hosts have a value, before any repair could bring it.
func (s stage) wantAt(hosts []*Peer, start ring.Key, name, value string) {
	s.t.Helper()
	if lacking := slices.DeleteFunc(slices.Clone(hosts), func(p *Peer) bool { return s.holds(p, start, name, value) }); 2*len(lacking) >= len(hosts) {
		s.t.Fatalf("%v lack %s=%s", lacking, name, value)
	}
}

// refuse has hosts refuse the reads of one intent from some peers, or from all.
func refuse(hosts []*Peer, intent wire.Intent, from ...*Peer) {
	for _, p := range hosts {
		p.Refuse = func(sender *Peer, request wire.Message) bool {
			fetch, ok := request.(*wire.Fetch)
			return ok && fetch.Reads[0].Intent == intent && (len(from) == 0 || slices.Contains(from, sender))
		}
	}
}

func refuseWrites(hosts ...*Peer) {
	for _, p := range hosts {
		p.Refuse = func(_ *Peer, request wire.Message) bool {
			fetch, ok := request.(*wire.Fetch)
			return request.Kind() == "deliver" || ok && fetch.Reads[0].Intent == wire.Copy
		}
	}
}

func (s stage) admitAll() {
	for _, p := range s.Peers {
		p.Refuse = nil
	}
}

func TestANewBucketFencesTheOldOne(t *testing.T) {
	s := newStage(t)
	s.open(atM, s.mid...)
	s.await(wire.Ready, atM, s.mid...)
	put(t, s.writer, "2", "x") // it has not heard of the split
	s.wantAt(s.mid, atM, "x", "2")
}

func TestAFillGoesLeftPastAnUnfilledBucket(t *testing.T) {
	s := newStage(t)
	refuse(s.left, wire.Fence, s.mid...)
	s.open(atM, s.mid...)
	s.Run(time.Second)
	s.open(atP, s.end...)
	s.await(wire.Ready, atP, s.end...)
	s.wantAt(s.end, atP, "x", "1")
}

func TestBucketsFillFromRightToLeft(t *testing.T) {
	s := newStage(t)
	refuse(slices.Concat(s.left, s.mid), wire.Fence, s.end...)
	s.open(atP, s.end...)
	s.Run(time.Second / 2)
	s.open(atM, s.mid...)
	s.Run(time.Second)
	s.admitAll()
	s.await(wire.Ready, atP, s.end...)
	s.wantAt(s.end, atP, "x", "1")
}

func TestABucketFencesOnlyOnceAMajorityIsLinkedAndIsGoneRoundUntilThen(t *testing.T) {
	s := newStage(t)
	refuse(s.mid[1:], wire.Open)
	s.open(atM, s.mid[0])
	s.Run(3 * time.Second)
	newcomer := joinedClient(t, s.World)
	began := s.Now()
	put(t, newcomer, "1", "y")
	if wantListing(t, s.end[0], "a=1", "x=1", "y=1"); s.Now()-began > time.Second {
		t.Errorf("that took %v", s.Now()-began)
	}
}

func TestANewReplicaAnnouncesItselfAndTakesWritesWhileItIsFresh(t *testing.T) {
	s := newStage(t)
	joiner := s.mid[0]
	refuse(s.left, wire.Copy)
	s.open(first, joiner)
	s.Run(time.Second)
	if put(t, s.writer, "2", "x"); s.replica(joiner, first).State != wire.Fresh || !s.holds(joiner, first, "x", "2") {
		t.Errorf("it has %+v", s.replica(joiner, first))
	}
}

func TestAFillHearsEveryReplicaThatMayAloneHaveAWrite(t *testing.T) {
	s := newStage(t)
	a, b, c, joiner := s.left[0], s.left[1], s.left[2], s.mid[0]
	refuseWrites(c)
	put(t, s.writer, "2", "x")
	a.Crash(false)
	b.Lie = func(_, reply wire.Message) wire.Message {
		if fetched, ok := reply.(*wire.Fetched); ok {
			fetched.Slices[0] = wire.Slice{Replica: wire.Replica{State: wire.Unreadable}}
		}
		return reply
	}
	refuseWrites(joiner)
	// c serves the joiner, and takes nothing in.
	c.Refuse = func(_ *Peer, request wire.Message) bool { return request.Kind() == "deliver" }
	s.RunUntil(time.Minute, func() bool { return s.replica(joiner, first).State != wire.Absent })
	if s.Run(3 * time.Second); s.replica(joiner, first).State != wire.Fresh && !s.holds(joiner, first, "x", "2") {
		t.Error("it is ready without an acknowledged write")
	}
}

func TestAReplicaThatRestartsIsNotReadyUntilItHasCaughtUp(t *testing.T) {
	s := newStage(t)
	a := s.left[0]
	a.Crash(false)
	put(t, s.writer, "2", "x")
	a.Restart()
	if s.await(wire.Ready, first, a); !s.holds(a, first, "x", "2") {
		t.Error("it is ready without a write that it missed")
	}
}

func TestAReplicaThatWasDeclaredDeadIsNotReadyUntilItHasCaughtUp(t *testing.T) {
	s := newStage(t)
	a := s.left[0]
	a.Suspend(time.Minute)
	s.Run(time.Minute)
	refuse(s.Peers, wire.Announce, a)
	s.await(wire.Returning, first, a)
}

func TestAReadRepairsWhatItReturns(t *testing.T) {
	s := newStage(t)
	refuseWrites(s.left[1:]...)
	_ = s.Do(s.writer, time.Second/10, func(ctx context.Context) error { return s.writer.Index.Put(ctx, writesOf("2", []string{"x"})) }) // it stays pending
	s.writer.Crash(false)
	s.admitAll()
	wantListing(t, s.left[0], "a=1", "x=2")
	s.wantAt(s.left, first, "x", "2")
}

func TestSiblingsReconcileWithNoReader(t *testing.T) {
	s := newStage(t)
	refuseWrites(s.left[2])
	put(t, s.writer, "2", "x")
	s.admitAll()
	if s.Run(2 * time.Duration(timing.FreshTicks) * timing.Tick); !s.holds(s.left[2], first, "x", "2") {
		t.Error("the third replica still lacks the write")
	}
}

func TestAReplicaHandsOverAndOutstaysTheLongestRead(t *testing.T) {
	s := newStage(t)
	a := s.left[0]
	s.Pin(first.Name, s.mid[0], s.left[1], s.left[2], a)
	s.await(wire.HandingOver, first, a)
	if s.replica(s.mid[0], first).State != wire.Ready {
		t.Error("it is leaving before its successor is ready")
	}
	if s.Run(timing.Attempt); !s.holds(a, first, "x", "1") {
		t.Error("it has gone while a read may need it")
	}
	if settle(t, s.World); a.Index.Stats().Hosted != 0 {
		t.Error("it has kept records")
	}
}

func TestAReplicaReturnsIfItsHandOverFails(t *testing.T) {
	s := newStage(t)
	a := s.left[0]
	s.Pin(first.Name, s.mid[0], s.left[1], s.left[2], a)
	s.await(wire.HandingOver, first, a)
	s.mid[0].Crash(false)
	if s.RunUntil(time.Minute, func() bool { return s.replica(a, first).State != wire.HandingOver }); s.replica(a, first).State == wire.Absent {
		t.Error("it has left")
	}
	settle(t, s.World)
}

func TestStraysAreDroppedOnlyOnceAllHostsHaveThem(t *testing.T) {
	s := newStage(t)
	refuse(slices.Concat(s.left, s.mid[:2]), wire.Copy, s.mid[2])
	refuseWrites(s.mid[2])
	s.open(atM, s.mid...)
	s.await(wire.Ready, atM, s.mid[:2]...)
	if s.Run(15 * time.Second); s.left[0].Index.Stats().Hosted != 2 {
		t.Error("a stray was dropped early")
	}
	s.admitAll()
	if settle(t, s.World); s.left[0].Index.Stats().Hosted != 1 {
		t.Error("a stray was kept")
	}
}

func TestOnlyAnEmptyBucketRetiresAndItsNeighbourExtends(t *testing.T) {
	s := newStage(t)
	s.open(atP, s.end...)
	s.open(atM, s.mid...)
	s.await(wire.Ready, atM, s.mid...)
	s.await(wire.Absent, atM, s.mid...)
	put(t, s.writer, "1", "n")
	settle(t, s.World)
	s.wantAt(s.left, first, "n", "1")
	s.wantAt(s.end, atP, "x", "1")
}

func TestAReadIsWholeJustAfterABucketHasRetired(t *testing.T) {
	s := newStage(t)
	s.open(atP, s.end...)
	s.open(atM, s.mid...)
	s.await(wire.Ready, atM, s.mid...)
	wantListing(t, s.writer, "a=1", "x=1")
	s.await(wire.Absent, atM, s.mid...)
	if rows, err := list(s.writer, query.Query{Window: ring.Span{From: atM, To: ring.End}}); len(rows) != 1 || err != nil {
		t.Errorf("got %q, %v", rows, err)
	}
}

func TestAnEmptyReplicaThatMovesAwayDoesNotOutlastItsBucket(t *testing.T) {
	s := newStage(t)
	s.open(atP, s.end...)
	s.open(atM, s.mid...)
	s.await(wire.Ready, atM, s.mid...)
	move := func(from *Peer, to ...*Peer) {
		s.Pin(atM.Name, append(to, from)...)
		s.open(atM, from)
		s.await(wire.HandingOver, atM, from)
	}
	move(s.mid[0], s.end[0], s.mid[1], s.mid[2])
	s.Run(8 * time.Second)
	move(s.mid[1], s.end[0], s.end[1], s.mid[2])
	s.await(wire.Absent, atM, s.mid[0]) // which has its empty siblings retire
	s.Run(time.Second / 2)
	s.Pin(atM.Name, s.end[0], s.mid[1], s.mid[2], s.end[1]) // the one that moved is wanted again
	s.Run(time.Second)
	wantListing(t, s.writer, "a=1", "x=1")
	s.await(wire.Absent, atM, s.Peers[:9]...)
}

func TestALeavingReplicaThatAFenceEmptiesDoesNotOutlastItsBucket(t *testing.T) {
	s := newStage(t)
	s.open(atM, s.mid...)
	s.await(wire.Ready, atM, s.mid...)
	s.Pin(atM.Name, s.left[0], s.mid[1], s.mid[2], s.mid[0])
	s.open(atM, s.mid[0])
	s.await(wire.HandingOver, atM, s.mid[0])
	s.Run(time.Second)
	s.open(atP, s.end...) // which takes "x", its only record
	s.await(wire.Ready, atP, s.end...)
	s.Pin(atM.Name, s.left[0], s.left[1], s.mid[2], s.mid[1])
	s.open(atM, s.mid[1])
	s.await(wire.Absent, atM, s.mid[1:]...)
	wantListing(t, s.writer, "a=1", "x=1")
}

// moveTwo has two replicas of the first bucket leave.
func (s stage) moveTwo() {
	s.Pin(first.Name, s.end[0], s.end[1], s.left[2], s.left[0], s.left[1])
	s.await(wire.HandingOver, first, s.left[:2]...)
}

func TestLeavingReplicasExtendWithTheirBucket(t *testing.T) {
	s := newStage(t)
	s.open(atP, s.end...)
	s.open(atM, s.mid...)
	s.await(wire.Ready, atM, s.mid...)
	s.Run(time.Duration(timing.RetireTicks-4) * timing.Tick)
	s.moveTwo()
	s.await(wire.Absent, atM, s.mid...)
	wantListing(t, s.writer, "a=1", "x=1")
	if state := s.replica(s.left[0], first).State; state != wire.HandingOver {
		t.Errorf("the replica is %v, so the listing did not meet it leaving", state)
	}
}

func TestAPageIsWholeThoughLeavingReplicasMissedDeletes(t *testing.T) {
	s := newStage(t)
	put(t, s.writer, "1", "b", "c", "d", "e")
	s.moveTwo()
	remove(t, s.writer, "a", "b")
	if rows, err := list(s.writer, query.Query{Limit: 2}); !slices.Equal(rows, []string{"c=1", "d=1"}) || err != nil {
		t.Errorf("got %q, %v", rows, err)
	}
}

func TestTheFirstBucketNeverRetires(t *testing.T) {
	s := newStage(t)
	s.open(ring.Key{Name: "0"}, s.Live()...)
	s.Run(10 * time.Second)
	if s.RunUntil(4*time.Duration(timing.RetireTicks)*timing.Tick, func() bool { return s.replica(s.left[0], first).State != wire.Ready }) {
		t.Error("it is no longer ready")
	}
}

func TestAnEmptyFirstBucketThatLostAllItsHostsIsOpenedAgain(t *testing.T) {
	s := newStage(t)
	remove(t, s.writer, "a")
	s.open(atM, s.mid...)
	settle(t, s.World)
	s.writer.Crash(false) // or it would bring its tombstone there
	for _, p := range s.left {
		p.Crash(false)
	}
	s.await(wire.Ready, first, s.mid[0])
}

func TestAnEmptyBucketStaysUntilTheNextHasCopiedFromIt(t *testing.T) {
	s := newStage(t)
	s.open(atM, s.mid...)
	s.await(wire.Ready, atM, s.mid...)
	settle(t, s.World)
	refuse(s.mid, wire.Copy, s.end...)
	for _, p := range s.end { // or the strays would reach them by that way
		p.Refuse = func(_ *Peer, request wire.Message) bool { return request.Kind() == "deliver" }
	}
	s.open(atP, s.end...)
	s.Run(3 * time.Duration(timing.RetireTicks) * timing.Tick)
	s.admitAll()
	s.await(wire.Ready, atP, s.end...)
	s.wantAt(s.end, atP, "x", "1")
}

func TestAFenceWinsOverAReadOfTheGraphThatItOvertook(t *testing.T) {
	s := newStage(t)
	a := s.left[0]
	fence := wire.Read{Start: first, Query: query.Query{Window: ring.Span{From: atM, To: ring.End}}, Intent: wire.Fence}
	fenced := false
	for _, p := range s.Peers {
		p.Refuse = func(from *Peer, request wire.Message) bool {
			if from == a && request.Kind() == "scan" && !fenced {
				fenced = a.Index.Handle(s.mid[0].ID, &wire.Fetch{Reads: []wire.Read{fence}}) != nil
			}
			return false
		}
	}
	s.open(first, a) // which has it read the graph
	if s.Run(time.Second); !fenced || s.replica(a, first).End != atM {
		t.Errorf("fenced: %t, and it ends at %v", fenced, s.replica(a, first).End)
	}
	settle(t, s.World) // a later read shows that no bucket is there
}

func TestAPublisherRestoresABucketThatLostAllItsHosts(t *testing.T) {
	s := newStage(t)
	for _, p := range s.left {
		p.Crash(false)
	}
	restored := func() bool {
		rows, err := list(s.end[0], query.Query{})
		return err == nil && len(rows) == 2
	}
	for waited := 0; !restored(); waited++ {
		if s.Run(5 * time.Second); waited == 30 {
			t.Fatal("the records are lost")
		}
	}
}

func TestALoneHostsBucketsDoNotQueueUpWhenItGetsCompany(t *testing.T) {
	t.Parallel()
	w := grown(t, Config{Seed: 1, Replicas: 3, BucketSize: 8}, 1)
	put(t, w.Peers[0], "v", randomNames(w, 1200)...)
	succeed(t, w.Grow(2))
	succeed(t, w.Settle(20*time.Second))
}
