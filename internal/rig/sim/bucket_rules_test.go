package sim

import (
	"context"
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/agree"
	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/descriptor"
	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/timing"
	"github.com/skipgraph/skipgraph/internal/core/wire"
	"github.com/skipgraph/skipgraph/protocol"
)

// Each test here fails without one rule of docs/buckets.md for reading, writing or changing a bucket.

func TestASealedReplicaTakesNoWriteEvenAfterARestart(t *testing.T) {
	s := newStage(t)
	refuse(s.left, "vote") // so that the change stays half done
	vote(s.first, agree.Accept, s.moveTo(s.end), s.left[1:]...)
	crash(s.left[1:]...)
	restart(s.left[1:]...)
	err := s.Do(s.writer, 10*time.Second, func(ctx context.Context) error { return s.writer.Index.Put(ctx, writesOf("2", []string{"x"})) })
	if !errors.Is(err, records.ErrPending) || storedAt(s.left[1], "x") != "1" {
		t.Errorf("got %v, and a sealed replica has %q", err, storedAt(s.left[1], "x"))
	}
}

func TestASealedReplicaDrivesItsChangeOn(t *testing.T) {
	s := newStage(t)
	change := s.splitAtM()
	vote(s.first, agree.Accept, change, s.left[2])
	s.await(wire.Serving, change.Successors[1], s.mid...)
	put(t, s.writer, "2", "x") // it has not heard of the split
	if got := storedAt(s.mid[0], "x"); got != "2" {
		t.Errorf("the new bucket has %q", got)
	}
}

func TestAProposerTakesUpAChangeThatMayHaveBeenChosen(t *testing.T) {
	s := newStage(t)
	change := s.moveTo(s.end)
	vote(s.first, agree.Accept, change, s.left[1:]...)
	s.cut(atM) // which the first voter proposes at once
	s.await(wire.Serving, change.Successors[0], s.end...)
}

func TestAnAcceptorRefusesWhatDoesNotTileOrDoesNotRank(t *testing.T) {
	s := newStage(t)
	gap := s.splitAtM()
	gap.Successors = gap.Successors[:1]
	if vote(s.first, agree.Accept, gap, s.left...)+vote(s.first, agree.Decide, gap, s.left...) > 0 {
		t.Error("successors that leave a gap were accepted")
	}
	succeed(t, s.Grow(4))
	s.Run(maxNewsDelay)
	strangers := s.first.Split([]descriptor.Piece{{From: ring.FirstName, Voters: descriptor.Voters{{Host: ring.PeerOf("accomplice"), Store: 1}}}})
	if vote(s.first, agree.Accept, strangers, s.left[1:]...) > 0 {
		t.Error("a host that does not rank was accepted")
	}
}

func TestAnAcceptorsDoubtLapses(t *testing.T) {
	s := newStage(t)
	succeed(t, s.Grow(4))
	s.Run(maxNewsDelay)
	unknown := s.first.Split([]descriptor.Piece{{From: ring.FirstName, Voters: descriptor.Voters{{Host: ring.PeerOf("newcomer"), Store: 1}}}})
	if vote(s.first, agree.Accept, unknown, s.left[1]) > 0 {
		t.Fatal("a host that does not rank was accepted at once")
	}
	s.Run(time.Duration(timing.DoubtTicks+1) * timing.Tick)
	if vote(s.first, agree.Accept, unknown, s.left[1]) == 0 {
		t.Error("the change is still refused")
	}
}

func TestOnlyAVoterMayPropose(t *testing.T) {
	s := newStage(t)
	motion := wire.Motion{Bucket: s.first.ID(), Request: agree.Request{Step: agree.Decide, Change: s.splitAtM()}}
	s.left[0].Index.Handle(s.mid[0].ID, &wire.Vote{Motions: []wire.Motion{motion}})
	s.stays(wire.Serving, 5*time.Second, s.first, s.left...)
}

func TestAFillNeedsAQuorumOfItsSource(t *testing.T) {
	s := newStage(t)
	s.putPast(s.left[2], "2", "x")
	change := s.moveTo(s.end)
	refuse(s.left[:2], "examine", "pull")
	refuse(s.left[2:])
	vote(s.first, agree.Decide, change, s.left...)
	s.neverServes(30*time.Second, change.Successors[0], s.end...)
	refuse(s.left)
	s.await(wire.Serving, change.Successors[0], s.end...)
	wantListing(t, s.writer, "a=1", "x=2")
}

func TestAFillTrustsNoProposer(t *testing.T) {
	s := newStage(t)
	undecided := s.moveTo(s.end).Successors[0]
	open(wire.Opening{Bucket: undecided, Sources: []*descriptor.Descriptor{s.first}}, s.end...)
	s.neverServes(20*time.Second, undecided, s.end...)
}

func TestALateVoterCopiesFromASibling(t *testing.T) {
	s := newStage(t)
	change := s.moveTo(s.end)
	crash(s.end[2])
	vote(s.first, agree.Decide, change, s.left...)
	s.await(wire.Absent, s.first, s.left...)
	restart(s.end[2])
	s.await(wire.Serving, change.Successors[0], s.end[2])
	if got := storedAt(s.end[2], "x"); got != "1" {
		t.Errorf("it has %q", got)
	}
}

func TestADroppedBucketIsNeverFilledAgain(t *testing.T) {
	s := newStage(t)
	laggard := s.left[2]
	crash(laggard)
	vote(s.first, agree.Decide, s.moveTo(s.end), s.left[:2]...)
	s.await(wire.Absent, s.first, s.left[:2]...)
	// With a second replica, the laggard would have a quorum for the old bucket.
	separate(s.World, s.left, others(s.World, s.left...))
	restart(laggard)
	s.neverServes(20*time.Second, s.first, s.left[:2]...)
}

func TestAWipedVoterDoesNotCount(t *testing.T) {
	s := newStage(t)
	s.putPast(s.left[2], "2", "x")
	crash(s.left[:2]...)
	refuse(s.left)
	s.left[1].Wipe()
	restart(s.left[1])
	s.Run(time.Minute)
	wantPartial(t, s.writer)
}

func TestOfTwoVotersOnlyTheFirstGoesOnAlone(t *testing.T) {
	t.Parallel()
	w := grown(t, Config{Seed: 1, Replicas: 3, BucketSize: smallBuckets, RebalanceAfter: time.Hour}, 2)
	put(t, w.Peers[0], "1", "a")
	pair := votersOf(w, bucketOf(w, "a"))
	separate(w, pair[:1], pair[1:])
	w.Run(time.Minute)
	put(t, pair[0], "2", "b")
	wantListing(t, pair[0], "a=1", "b=2")
	wantPartial(t, pair[1])
	if err := putFor(pair[1], 0, "3", "c"); !errors.Is(err, records.ErrPending) {
		t.Errorf("got %v", err)
	}
	w.Heal()
	settle(t, w)
	wantListing(t, pair[0], "a=1", "b=2", "c=3")
}

func TestNothingIsProposedUntilTheNewHostsHaveCopied(t *testing.T) {
	s := newStage(t)
	refuse(s.left, "pull")
	s.cut(atM)
	s.Run(2 * time.Minute)
	put(t, s.writer, "2", "x")
	wantListing(t, s.writer, "a=1", "x=2")
}

func TestNothingIsCopiedForABucketWhoseDisksAreLost(t *testing.T) {
	s := newStage(t)
	// The survivor goes by an old profile of one of the two, and so believes that it has a quorum.
	s.left[0].Refuse = func(from *Peer, request wire.Message) bool { return from == s.left[2] && request.Kind() == "survey" }
	refuse(s.left[2:], "survey")
	crash(s.left[1:]...)
	s.Run(time.Minute)
	reserved := s.Traffic.ByKind["reserve"]
	for _, p := range s.left[1:] {
		p.Wipe()
		p.Restart()
	}
	if s.Run(time.Minute); s.Traffic.ByKind["reserve"] > reserved {
		t.Error("room has been reserved for a change that no quorum can agree on")
	}
}

func TestNoQuotaRefusesAFillThatIsDecided(t *testing.T) {
	s := newStage(t)
	for _, p := range s.end {
		p.Crash(false)
		p.MaxBytes = 1
		p.Restart()
	}
	vote(s.first, agree.Decide, s.moveTo(s.end), s.left...)
	s.await(wire.Absent, s.first, s.left...)
	wantListing(t, s.writer, "a=1", "x=1")
}

func TestAReplicaStaysUntilItsSuccessorsServeAndAreLinked(t *testing.T) {
	s := newStage(t)
	change := s.moveTo(s.end)
	refuse(s.end, "open")
	vote(s.first, agree.Decide, change, s.left...)
	s.stays(wire.Decided, 20*time.Second, s.first, s.left...)
	refuse(s.Peers, "swap")
	s.await(wire.Serving, change.Successors[0], s.end...)
	s.stays(wire.Decided, 4*time.Second, s.first, s.left...)
	refuse(s.Peers)
	s.await(wire.Absent, s.first, s.left...)
	settle(t, s.World)
	if got := s.left[0].Index.Stats().Hosted; got != 0 {
		t.Errorf("an old voter still hosts %d records", got)
	}
}

func TestAReplicaSendsItsSuccessorsWhatTheyLack(t *testing.T) {
	s := newStage(t)
	laggard := s.left[2]
	plant(t, s.first, protocol.Record{Name: "b", Publisher: "gone", Seq: 1, Value: []byte("only here")}, laggard)
	crash(laggard)
	vote(s.first, agree.Decide, s.moveTo(s.end), s.left[:2]...)
	s.await(wire.Absent, s.first, s.left[:2]...)
	restart(laggard)
	s.await(wire.Absent, s.first, laggard)
	wantListing(t, s.writer, "a=1", "b=only here", "x=1")
}

func TestAReplicaSendsNothingThatItsHostKeepsForALaterBucket(t *testing.T) {
	t.Parallel()
	w := grown(t, Config{Seed: 1, Replicas: 3, BucketSize: 64}, 3)
	copied := 0
	for _, p := range w.Peers {
		p.Refuse = func(_ *Peer, request wire.Message) bool {
			if m, ok := request.(*wire.Deliver); ok && m.Parcels[0].Copied {
				copied++
			}
			return false
		}
	}
	// Each batch splits the last bucket, before the one that it came from has gone.
	for batch := range slices.Chunk(slices.Sorted(slices.Values(randomNames(w, 2000))), 500) {
		put(t, w.Peers[0], "v", batch...)
	}
	settle(t, w)
	if wantCount(t, w.Peers[1], 2000); copied > 0 {
		t.Errorf("the hosts handed rows over in %d requests", copied)
	}
}

func TestABucketWaitsOutABurstUnlessThatIsLong(t *testing.T) {
	t.Parallel()
	const size = 16
	w := grown(t, Config{Seed: 1, Replicas: 3, BucketSize: size}, 3)
	trickle := func(seconds, each int) (buckets int) {
		for range seconds {
			put(t, w.Peers[0], "v", randomNames(w, each)...)
			w.Run(time.Second)
		}
		return w.Peers[0].Index.Stats().Buckets
	}
	if buckets := trickle(20, size); buckets != 1 {
		t.Errorf("a short burst has made %d buckets", buckets)
	}
	if buckets := trickle(15, size); buckets < 30 {
		t.Errorf("a long burst has left %d buckets", buckets)
	}
}

func TestAReadRepairsWhatItReturns(t *testing.T) {
	s := newStage(t)
	refuse(s.left, "pull")
	plant(t, s.first, protocol.Record{Name: "b", Publisher: "gone", Seq: 1, Value: []byte("2")}, s.left[0])
	wantListing(t, s.left[0], "a=1", "b=2", "x=1")
	crash(s.left[0])
	wantListing(t, s.left[1], "a=1", "b=2", "x=1")
}

func TestAReadDoesNotGoBackBehindADelete(t *testing.T) {
	s := newStage(t)
	refuse(s.left, "pull")
	plant(t, s.first, protocol.Record{Name: "b", Publisher: "gone", Seq: 1, Value: []byte("old")}, s.left[0], s.left[2])
	plant(t, s.first, protocol.Record{Name: "b", Publisher: "gone", Seq: 2, Deleted: true}, s.left[0])
	refuse(s.left[2:], "pull", "fetch")
	wantListing(t, s.left[0], "a=1", "x=1") // both that answer have no such record, for different reasons
	refuse(s.left[2:], "pull")
	crash(s.left[0])
	s.Run(5 * time.Second)
	wantListing(t, s.left[1], "a=1", "x=1")
}

func TestSiblingsReconcileWithNoReader(t *testing.T) {
	s := newStage(t)
	s.putPast(s.left[2], "2", "x")
	refuse(s.left)
	if !s.RunUntil(6*time.Second, func() bool { return storedAt(s.left[2], "x") == "2" }) {
		t.Error("the replica that missed a write has not caught up")
	}
}

func bucketCount(w *World) (replicas int) {
	for _, p := range w.Live() {
		replicas += p.Index.Stats().Buckets
	}
	return replicas / w.Replicas
}

func TestSmallBucketsMerge(t *testing.T) {
	t.Parallel()
	w := grown(t, Config{Seed: 1, Replicas: 3, BucketSize: smallBuckets}, 5)
	names := slices.Sorted(slices.Values(randomNames(w, 400)))
	put(t, w.Peers[0], "v", names...)
	settle(t, w)
	before := bucketCount(w)
	remove(t, w.Peers[0], names[3:]...)
	w.Run(4 * time.Minute)
	settle(t, w)
	if after := bucketCount(w); before < 400/smallBuckets || after != 1 {
		t.Errorf("%d buckets became %d", before, after)
	}
	wantCount(t, w.Peers[1], 3)
}

func TestOnlyABucketThatIsNewerThanTheCutIsAnnexed(t *testing.T) {
	s := newStage(t)
	s.cut(atM)
	settle(t, s.World)
	ghost := bucketOf(s.World, "x")
	vote(ghost, agree.Decide, &descriptor.Change{}, s.mid...)
	s.RunUntil(time.Minute, func() bool { return bucketOf(s.World, "x").From == ring.FirstName })
	s.await(wire.Serving, bucketOf(s.World, "x"), s.left...)
	s.cut(atM)
	s.Run(time.Second)
	// The bucket that yielded before the last cut must not be annexed a second time.
	left := bucketOf(s.World, "a")
	if left.To != atM || vote(left, agree.Accept, left.Annex(ghost, left.Voters, epoch, 1), s.left...) > 0 {
		t.Errorf("%v annexed %v", left, ghost)
	}
}

func TestWithSizeOneEachNameIsPlacedByItsOwnHash(t *testing.T) {
	t.Parallel()
	w := grown(t, Config{Seed: 1, Replicas: 3, BucketSize: 1}, 7)
	names := randomNames(w, 90)
	put(t, w.Peers[0], "v", names[:70]...)
	for _, name := range names[70:] {
		put(t, w.Peers[1], "v", name)
	}
	remove(t, w.Peers[0], names[:10]...)
	w.Run(2 * time.Minute)
	settle(t, w)
	for _, name := range names[10:] {
		b, ranked := bucketOf(w, name), w.Peers[0].placement.Known(name, 3, func(ring.Peer) bool { return false })
		if b.From != (ring.Key{Name: name}) || slices.ContainsFunc(ranked, func(p ring.Peer) bool { return b.Voters.IndexOf(p) < 0 }) {
			t.Errorf("%q is in %v, and hashes to %v", name, b, ranked)
		}
	}
	if got := bucketCount(w); got != len(names)-10+1 {
		t.Errorf("there are %d buckets", got)
	}
}
