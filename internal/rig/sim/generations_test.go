package sim

import (
	"context"
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/agree"
	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/descriptor"
	"github.com/skipgraph/skipgraph/internal/core/query"
	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/wire"
	"github.com/skipgraph/skipgraph/protocol"
)

// Each test here fails without one rule of docs/buckets.md for lost quorums and generations.

func TestARangeStaysAHoleUntilItsHostsReturn(t *testing.T) {
	s := newStageWith(t, Config{RebalanceAfter: time.Minute})
	crash(s.left[:2]...)
	s.Run(10 * time.Minute)
	rows, absent := wantPartial(t, s.writer)
	if len(rows) != 2 || len(absent) != 2 || !slices.Contains(absent, s.left[0].ID) || !slices.Contains(absent, s.left[1].ID) {
		t.Errorf("got %v without %v", rows, absent)
	}
	began := s.Now()
	if err := putFor(s.writer, 0, "2", "x"); !errors.Is(err, records.ErrPending) || s.Now()-began > time.Second {
		t.Errorf("got %v after %v", err, s.Now()-began)
	}
	if stats := s.left[2].Index.Stats(); stats.NoQuorum != 1 || stats.Degraded != 1 || !stats.CatchingUp || s.writer.Index.Stats().Outbox != 1 {
		t.Errorf("the last voter has %+v", stats.Progress)
	}
	restart(s.left[0])
	settle(t, s.World)
	wantListing(t, s.mid[0], "a=1", "x=2")
}

func TestRecoveryKeepsWhatSurvivesAndWhatReturns(t *testing.T) {
	s := newStage(t)
	s.cut(atM)
	settle(t, s.World)
	refuse(s.left, "pull")
	plant(t, bucketOf(s.World, "a"), protocol.Record{Name: "b", Publisher: "gone", Seq: 1, Value: []byte("absent")}, s.left[:2]...)
	crash(s.left[0], s.left[1], s.writer)
	refuse(s.left)
	s.Run(time.Minute)
	kept := bucketOf(s.World, "x")
	if holes := recoverAt(t, s.mid[0]); len(holes) != 1 || holes[0].Span != (ring.Span{From: ring.FirstName, To: atM}) || len(holes[0].Absent) != 2 {
		t.Errorf("the holes are %v", holes)
	}
	wantListing(t, s.end[0], "a=1", "x=1")
	if bucketOf(s.World, "x").ID() != kept.ID() {
		t.Error("a bucket that had a quorum was replaced")
	}
	restart(s.left[:2]...)
	s.Run(time.Minute)
	settle(t, s.World)
	wantListing(t, s.end[0], "a=1", "b=absent", "x=1")
}

func TestAPublisherOffersItsRecordsAfterARecovery(t *testing.T) {
	s := newStage(t)
	crash(s.left...)
	s.Run(time.Minute)
	recoverAt(t, s.mid[0])
	s.Run(30 * time.Second)
	wantListing(t, s.mid[1], "a=1", "x=1")
}

func TestAPublisherOffersItsRecordsAfterALowerRecoveryToo(t *testing.T) {
	s := newStage(t)
	s.Pin(ring.FirstName.Name, slices.Concat(s.end, s.mid)...)
	crash(s.left...)
	separate(s.World, s.mid, s.end)
	crash(s.mid...)
	s.Run(time.Minute)
	recoverAt(t, s.end[0])
	s.Run(time.Minute)
	wantListing(t, s.writer, "a=1", "x=1")
	s.Run(time.Minute)

	// The second recovery knows nothing of the first, so it has the same number and is younger.
	crash(s.end...)
	restart(s.mid...)
	s.Run(time.Minute)
	recoverAt(t, s.mid[0])
	s.Run(time.Minute)
	_, _ = list(s.writer, query.Query{}) // which shows it the new generation
	s.Run(time.Minute)
	wantListing(t, s.mid[0], "a=1", "x=1")
}

// These generations differ only by their tie-break.
func TestAPublisherOffersItsRecordsAfterEachRestoreOfOneBackup(t *testing.T) {
	t.Parallel()
	w := grown(t, Config{Seed: 1, Replicas: 3, BucketSize: smallBuckets}, 1)
	host, writer := w.Peers[0], joinedClient(t, w)
	put(t, writer, "old", "a")
	backup := host.Backup()
	put(t, writer, "new", "a")
	for range 6 {
		host.Crash(false)
		host.Restore(backup)
		host.Restart()
		w.Run(time.Minute)
		wantListing(t, host, "a=new")
	}
}

func TestRecoveryIsUnaskedOnlyWithTheSetting(t *testing.T) {
	s := newStageWith(t, Config{RecoverAfter: 2 * time.Minute})
	crash(s.left[0], s.left[1], s.writer)
	s.Run(110 * time.Second)
	wantPartial(t, s.mid[0])
	s.Run(2 * time.Minute)
	wantListing(t, s.mid[0], "a=1", "x=1")
}

func TestRecoveryIsUnaskedEvenIfNoMemberHasABucket(t *testing.T) {
	t.Parallel()
	w := grown(t, Config{Seed: 1, Replicas: 3, BucketSize: 1000, RecoverAfter: time.Minute}, 2)
	a, b := w.Peers[0], w.Peers[1]
	put(t, a, "1", "a")
	for _, p := range w.Peers {
		p.Crash(false)
		p.Wipe()
		p.remembered = nil
	}
	restart(a, b)
	w.Run(time.Minute) // for which each has met nobody
	join(t, a, b)
	w.Run(5 * time.Minute)
	put(t, b, "2", "b")
	wantListing(t, a, "b=2")
}

// usurper returns a bucket of a higher generation than the stage's.
func (s stage) usurper(from ring.Key, hosts ...*Peer) *descriptor.Descriptor {
	return descriptor.Found(s.first.Next(epoch, 7), []descriptor.Piece{{From: from, Voters: voters(hosts...)}}, ring.End)[0]
}

func TestANewVoterChecksThatNoQuorumServes(t *testing.T) {
	s := newStage(t)
	b := s.usurper(ring.FirstName, s.end...)
	open(wire.Opening{Bucket: b, Recovery: true}, s.end...)
	s.neverServes(20*time.Second, b, s.end...)
}

// usurp has some hosts fill a bucket of a new generation, while they cannot reach the old one.
func (s stage) usurp(b *descriptor.Descriptor, hosts ...*Peer) {
	separate(s.World, hosts, s.left)
	open(wire.Opening{Bucket: b, Recovery: true}, hosts...)
	s.await(wire.Serving, b, hosts...)
	s.Heal()
}

func TestALowerBucketSplitsAtAHigherOnesEdgeAndHandsOver(t *testing.T) {
	s := newStage(t)
	crash(s.writer)
	higher := s.usurper(atM, s.end...)
	s.usurp(higher, s.end...)
	s.Run(20 * time.Second)
	settle(t, s.World)
	wantListing(t, s.mid[0], "a=1", "x=1")
	if left := bucketOf(s.World, "a"); left.To != atM || left.Generation != s.first.Generation || storedAt(s.end[0], "x") != "1" {
		t.Errorf("the first bucket is %v", left)
	}
	// Anybody can claim a generation, so the rows are kept.
	crash(s.end...)
	s.Run(time.Minute)
	recoverAt(t, s.left[0])
	succeed(t, s.Do(s.mid[0], time.Minute, func(ctx context.Context) error {
		_, err := s.mid[0].Index.ClearAside(ctx, true)
		return err
	}))
	wantListing(t, s.mid[0], "a=1", "x=1")
}

func TestAReplicaThatGivesWayTellsItsSiblings(t *testing.T) {
	s := newStage(t)
	higher, sibling, told := s.usurper(ring.FirstName, s.end...), s.left[2], false
	sibling.Refuse = func(from *Peer, request wire.Message) bool {
		introduce, ok := request.(*wire.Introduce)
		told = told || ok && slices.Contains(s.left, from) && introduce.Introductions[0].Other.ID() == higher.ID()
		return ok && slices.Contains(s.end, from)
	}
	s.usurp(higher, s.end...)
	s.await(wire.Absent, s.first, s.left...)
	if !told {
		t.Error("a sibling that the higher bucket had missed was left to find out for itself")
	}
}

func TestARecoveryThatCameToNothingGivesWay(t *testing.T) {
	s := newStage(t)
	higher := s.usurper(ring.FirstName, s.end...)
	crash(s.end[1:]...)
	s.usurp(higher, s.end[0])
	s.await(wire.Absent, higher, s.end[0])
	if b := bucketOf(s.World, "a"); b.Generation != s.first.Generation {
		t.Errorf("the bucket is %v", b)
	}
}

func TestAMergeOfTwoGenerationsBeginsAThird(t *testing.T) {
	s := newStage(t)
	higher := s.usurper(atM, s.end...)
	s.usurp(higher, s.end...)
	s.Run(20 * time.Second)
	settle(t, s.World)
	vote(bucketOf(s.World, "x"), agree.Decide, &descriptor.Change{}, s.end...)
	s.Run(10 * time.Second)
	settle(t, s.World)
	if merged := bucketOf(s.World, "x"); merged.Span != ring.AllNames || merged.Number != higher.Number+1 {
		t.Errorf("the bucket is %v", merged)
	}
	wantListing(t, s.writer, "a=1", "x=1")
}

func TestAPeerThatWasToldToJoinNeverFounds(t *testing.T) {
	t.Parallel()
	w := grown(t, Config{Seed: 1, Replicas: 3, BucketSize: smallBuckets}, 1)
	put(t, w.Peers[0], "1", "a")
	p := w.add(&Peer{joiner: true})
	separate(w, w.Peers[:1], w.Peers[1:])
	wantPartial(t, p)
	if err := w.Do(p, time.Second, func(ctx context.Context) error { return p.Index.Put(ctx, writesOf("2", []string{"b"})) }); !errors.Is(err, records.ErrPending) {
		t.Errorf("got %v", err)
	}
	w.Heal()
	join(t, p, w.Peers[0])
	settle(t, w)
	wantListing(t, p, "a=1", "b=2")
}

func TestPeersThatWereToldToJoinFoundNothingBetweenThem(t *testing.T) {
	t.Parallel()
	w := grown(t, Config{Seed: 1, Replicas: 3, BucketSize: smallBuckets}, 1)
	put(t, w.Peers[0], "1", "a")
	p, q := w.add(&Peer{joiner: true}), w.add(&Peer{joiner: true})
	separate(w, w.Peers[:1], w.Peers[1:])
	p.Go(func(ctx context.Context) { _ = p.Join(ctx, q) }) // settling shows that they did
	q.Go(func(ctx context.Context) { _ = q.Join(ctx, p) })
	w.Run(time.Minute)
	wantPartial(t, p)
	w.Heal()
	join(t, p, w.Peers[0])
	settle(t, w)
	wantListing(t, q, "a=1")
}

func TestAPeerThatHasLeftNeverFounds(t *testing.T) {
	t.Parallel()
	w := grown(t, Config{Seed: 1, Replicas: 3, BucketSize: smallBuckets}, 2)
	founder := w.Peers[0]
	put(t, founder, "1", "a")
	succeed(t, w.Do(founder, time.Minute, func(ctx context.Context) error { return founder.Index.Leave(ctx, false) }))
	founder.Crash(false)
	founder.remembered = nil
	separate(w, w.Peers[:1], w.Peers[1:])
	founder.Restart()
	wantPartial(t, founder)
	recoverAt(t, founder)
	w.Run(10 * time.Second)
	wantListing(t, founder, "a=1")
}

func TestALonePeerGivesWayAndItsJoinWaitsForItsRecords(t *testing.T) {
	t.Parallel()
	w := New(Config{Seed: 1, Replicas: 3, BucketSize: smallBuckets, Net: NetConditions{Delay: 5 * time.Millisecond}})
	t.Cleanup(w.Close)
	lone := w.Add()
	put(t, lone, "v", randomNames(w, 200)...) // so its generation is the older, and would win
	w.Run(time.Minute)
	network := []*Peer{w.Add(), w.Add()}
	join(t, network[1], network[0])
	put(t, network[0], "v", "a")
	before := held(network[0], "a")[0].Generation
	join(t, lone, network[0])
	wantCount(t, network[1], 201)
	wantCount(t, lone, 201)
	if settle(t, w); bucketOf(w, "a").Generation != before {
		t.Error("the network gave way")
	}
}

func TestLonePeersThatJoinEachOtherDoNotAllGiveWay(t *testing.T) {
	t.Parallel()
	for count := 2; count <= 4; count++ {
		w := New(Config{Seed: uint64(count), Replicas: 3, BucketSize: smallBuckets, Net: NetConditions{Delay: 5 * time.Millisecond}})
		t.Cleanup(w.Close)
		for range count {
			put(t, w.Add(), "v", randomNames(w, 30)...)
		}
		joined := 0
		for i, p := range w.Peers {
			p.Go(func(ctx context.Context) {
				if p.Join(ctx, w.Peers[(i+1)%count]) == nil {
					joined++
				}
			})
		}
		if !w.RunUntil(time.Minute, func() bool { return joined == count }) {
			t.Fatalf("%d of %d have joined", joined, count)
		}
		wantCount(t, w.Peers[0], 30*count)
		settle(t, w)
	}
}

func TestNetworksThatBeganApartBecomeOne(t *testing.T) {
	t.Parallel()
	w := New(Config{Seed: 1, Replicas: 3, BucketSize: smallBuckets, Net: NetConditions{Delay: 5 * time.Millisecond}})
	t.Cleanup(w.Close)
	var sides [2][]*Peer
	for i := range sides {
		sides[i] = []*Peer{w.Add(), w.Add(), w.Add()}
	}
	separate(w, sides[0], sides[1])
	for i, side := range sides {
		join(t, side[1], side[0])
		join(t, side[2], side[0])
		publisher := w.AddClient()
		separate(w, []*Peer{publisher}, sides[1-i])
		join(t, publisher, side[0])
		put(t, publisher, "v", randomNames(w, 100+200*i)...)
		publisher.Crash(false)
	}
	w.Run(time.Minute)
	w.Heal()
	join(t, sides[0][0], sides[1][0])
	w.Run(30 * time.Second)
	settle(t, w)
	wantCount(t, sides[0][2], 400)
}

func TestARestoredPeerThatKnewNobodyRecoversByItself(t *testing.T) {
	t.Parallel()
	w := grown(t, Config{Seed: 1, Replicas: 3, BucketSize: smallBuckets}, 1)
	p := w.Peers[0]
	put(t, p, "v", randomNames(w, 100)...)
	backup := p.Backup()
	p.Crash(false)
	p.Restore(backup)
	p.Restart()
	wantCount(t, p, 100)
	settle(t, w)
}

func TestAPeerThatCannotHostIsReadyBesideOneThatDoes(t *testing.T) {
	t.Parallel()
	w := grown(t, Config{Seed: 1, Replicas: 3, BucketSize: smallBuckets}, 1)
	put(t, w.Peers[0], "v", "a")
	p := w.Add()
	p.Index.SetHosting(false)
	join(t, p, w.Peers[0])
	if !w.RunUntil(20*time.Second, func() bool { return !p.Index.Stats().CatchingUp }) {
		t.Errorf("it has %+v", p.Index.Stats().Progress)
	}
}
