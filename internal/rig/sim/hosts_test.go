package sim

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/agree"
	"github.com/skipgraph/skipgraph/internal/core/query"
	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/timing"
	"github.com/skipgraph/skipgraph/internal/core/wire"
	"github.com/skipgraph/skipgraph/protocol"
)

// Each test here fails without one rule of docs/hybrid.md for who hosts.

// byDefault has the product's own time for rebalancing.
var byDefault = Config{Seed: 1, Replicas: 3, BucketSize: smallBuckets, RebalanceAfter: timing.RebalanceAfter, CountBytes: true}

func TestPeersWithNoDiskTakeNoRecordsFromADaemon(t *testing.T) {
	t.Parallel()
	w := grown(t, Config{Seed: 1, Replicas: 3, BucketSize: smallBuckets}, 1)
	daemon := w.Peers[0]
	put(t, daemon, "v", randomNames(w, 150)...)
	for range 6 {
		join(t, w.AddDiskless(), daemon)
	}
	put(t, w.Peers[3], "v", randomNames(w, 150)...)
	w.Run(40 * time.Second)
	crash(w.Peers[1:]...)
	wantCount(t, daemon, 300)
}

func TestAPeerWithNoDiskHandsOverWhenItCloses(t *testing.T) {
	t.Parallel()
	w := New(Config{Seed: 1, Replicas: 3, BucketSize: smallBuckets, Net: NetConditions{Delay: 5 * time.Millisecond}})
	t.Cleanup(w.Close)
	w.AddDiskless()
	for range 5 {
		join(t, w.AddDiskless(), w.Peers[0])
	}
	w.Run(maxNewsDelay)
	put(t, w.Peers[0], "v", randomNames(w, 300)...)
	for _, p := range w.Peers[:5] {
		stopCleanly(t, p)
	}
	wantCount(t, w.Peers[5], 300)
	// The first host with a disk takes it all.
	daemon := w.Add()
	join(t, daemon, w.Peers[5])
	succeed(t, w.Do(daemon, time.Minute, daemon.Index.WaitReady))
	crash(w.Peers[5])
	wantCount(t, daemon, 300)
}

func TestAShortVisitMovesNoBucket(t *testing.T) {
	t.Parallel()
	w := grown(t, byDefault, 4)
	w.Run(timing.RebalanceAfter)
	imported := bytesOf(t, w, func() { put(t, w.Peers[0], strings.Repeat("v", 100), randomNames(w, 2000)...) })
	visit := bytesOf(t, w, func() {
		succeed(t, w.Grow(1))
		w.Run(20 * time.Second)
		stopCleanly(t, w.Peers[4])
	})
	if t.Logf("the visit took %.3f of the import's traffic", float64(visit)/float64(imported)); visit > imported/20 {
		t.Error("want at most a twentieth")
	}
	restart(w.Peers[4])
	w.Run(timing.RebalanceAfter + 10*time.Second)
	if settle(t, w); w.Peers[4].Index.Stats().Hosted < 2000*3/5/2 {
		t.Errorf("a host that has stayed has %d records", w.Peers[4].Index.Stats().Hosted)
	}
}

func TestASilentVoterIsReplacedOnlyAfterAWhile(t *testing.T) {
	s := newStageWith(t, Config{RebalanceAfter: timing.RebalanceAfter})
	crash(s.left[0])
	s.stays(wire.Serving, timing.RebalanceAfter-10*time.Second, s.first, s.left[1:]...)
	s.Run(30 * time.Second)
	if b := bucketOf(s.World, "a"); len(b.Voters) != 3 || b.Voters.IndexOf(s.left[0].ID) >= 0 {
		t.Errorf("the bucket is %v", b)
	}
}

func TestAWipedVoterIsReplacedAtOnce(t *testing.T) {
	s := newStage(t)
	crash(s.left[0])
	s.left[0].Wipe()
	restart(s.left[0])
	succeed(t, s.Do(s.left[0], 15*time.Second, s.left[0].Index.WaitReady))
	if got := storedAt(s.left[0], "x"); got != "1" {
		t.Errorf("it is ready, and has %q", got)
	}
}

func TestAServerGoesOnAfterTwoLaptopsSleepInTurn(t *testing.T) {
	t.Parallel()
	w := grown(t, byDefault, 3)
	server := w.Peers[0]
	put(t, server, "v", randomNames(w, 100)...)
	w.Peers[1].Suspend(time.Hour)
	w.Run(timing.RebalanceAfter + time.Minute)
	w.Peers[2].Suspend(time.Hour - timing.RebalanceAfter)
	w.Run(time.Minute)
	put(t, server, "v", "a")
	wantCount(t, server, 101)
	w.Run(time.Hour - timing.RebalanceAfter)
	if settle(t, w); w.Peers[1].Index.Stats().Hosted != 101 {
		t.Errorf("a laptop that is back has %d records", w.Peers[1].Index.Stats().Hosted)
	}
}

func TestEitherOfTwoMachinesCanBeSwitchedOff(t *testing.T) {
	t.Parallel()
	w := grown(t, byDefault, 2)
	put(t, w.Peers[0], "v", randomNames(w, 200)...)
	for turn, off := range []int{0, 1, 1, 0} {
		settle(t, w)
		stopCleanly(t, w.Peers[off])
		put(t, w.Peers[1-off], "v", fmt.Sprint("turn", turn))
		wantCount(t, w.Peers[1-off], 201+turn)
		restart(w.Peers[off])
	}
}

func TestTheOnlyDiskDoesNotLeaveToAPeerWithNone(t *testing.T) {
	t.Parallel()
	w := grown(t, byDefault, 1)
	daemon := w.Peers[0]
	put(t, daemon, "v", "a")
	join(t, w.AddDiskless(), daemon)
	w.Run(maxNewsDelay)
	if err := w.Do(daemon, time.Minute, daemon.Leave); !errors.Is(err, records.ErrNowhereToGo) {
		t.Fatalf("got %v", err)
	}
	daemon.Index.SetHosting(false)
	w.Run(time.Minute)
	if storedAt(daemon, "a") != "v" {
		t.Error("the daemon has given its replica away")
	}
}

func TestALeaveWaitsForPendingWrites(t *testing.T) {
	s := newStage(t)
	p := s.mid[0]
	crash(s.left[:2]...)
	if err := putFor(p, 0, "2", "y"); !errors.Is(err, records.ErrPending) {
		t.Fatalf("got %v", err)
	}
	if s.Do(p, 20*time.Second, p.Leave) == nil {
		t.Fatal("it has left with a write pending")
	}
	restart(s.left[:2]...)
	succeed(t, s.Do(p, time.Minute, p.Leave))
	if storedAt(s.left[0], "y")+storedAt(s.left[1], "y") == "" {
		t.Error("the write has not been delivered")
	}
}

func TestAPeerWithNoDiskDoesNotLeaveWithTheLastCopy(t *testing.T) {
	s := newStage(t)
	p := s.AddDiskless()
	join(t, p, s.mid[0])
	put(t, p, "1", "y")
	crash(s.left...)
	if s.Do(p, time.Minute, p.Leave) == nil {
		t.Error("it has left")
	}
}

func TestALeaveWaitsForABucketThatHasChosenIt(t *testing.T) {
	s := newStage(t)
	p, left := s.end[0], false
	refuse([]*Peer{p}, "open")
	vote(s.first, agree.Decide, s.moveTo([]*Peer{p}), s.left...)
	p.Go(func(ctx context.Context) { left = p.Leave(ctx) == nil })
	if s.RunUntil(5*time.Second, func() bool { return left }) {
		t.Fatal("it has left, as the only voter of a bucket that it has yet to fill")
	}
	if refuse([]*Peer{p}); !s.RunUntil(3*time.Minute, func() bool { return left }) {
		t.Fatal("it has not left")
	}
	crash(p)
	wantListing(t, s.mid[0], "a=1", "x=1")
}

func TestTheOnlyHostLeavesOnlyByForce(t *testing.T) {
	t.Parallel()
	w := grown(t, byDefault, 1)
	p := w.Peers[0]
	put(t, p, "v", "a")
	if err := w.Do(p, time.Minute, p.Leave); !errors.Is(err, records.ErrNowhereToGo) {
		t.Fatalf("got %v", err)
	}
	put(t, p, "v", "b")
	succeed(t, w.Do(p, time.Minute, func(ctx context.Context) error { return p.Index.Leave(ctx, true) }))
	p.Crash(false)
	p.Restart()
	wantListing(t, p, "a=v", "b=v")
}

func TestAHostThatIsAwayCostsOnlyTheWritesThatItMissed(t *testing.T) {
	t.Parallel()
	cfg := byDefault
	cfg.BucketSize = 256
	w := grown(t, cfg, 5)
	value, names := strings.Repeat("v", 200), slices.Sorted(slices.Values(randomNames(w, 20_000)))
	imported := bytesOf(t, w, func() { put(t, w.Peers[0], value, names...) })
	away, fills := w.Peers[3], w.Traffic.ByKind["open"]
	away.Crash(true)
	put(t, w.Peers[0], strings.ToUpper(value), names[5000:5100]...)
	w.Run(2 * time.Minute)
	back := bytesOf(t, w, away.Restart)
	t.Logf("its return took %d bytes, and the import %d", back, imported)
	if back > imported/100 || w.Traffic.ByKind["open"] != fills {
		t.Errorf("want at most a hundredth, and no bucket moved; %d were opened", w.Traffic.ByKind["open"]-fills)
	}
}

func TestAStartAfterACleanStopReadsFewRows(t *testing.T) {
	t.Parallel()
	const count = 2000
	w := grown(t, Config{Seed: 1, Replicas: 3, BucketSize: 256, Disks: true}, 3)
	names, host := randomNames(w, count), w.Peers[2]
	put(t, w.Peers[0], "v", names...)
	settle(t, w)
	start := func() (reads int) {
		before := host.Disk.Reads
		host.Restart()
		settle(t, w)
		return host.Disk.Reads - before
	}

	stopped := false
	host.Stop(func() { stopped = true })
	w.RunUntil(time.Minute, func() bool { return stopped })
	put(t, w.Peers[0], "missed", names[0])
	if reads := start(); reads > count/2 || storedAt(host, names[0]) != "missed" {
		t.Errorf("it read %d rows of %d, and has %q for the write that it missed", reads, count, storedAt(host, names[0]))
	}

	// What the stop stored is out of date by now.
	host.Crash(false)
	if reads := start(); reads < count {
		t.Errorf("after a crash it read only %d rows of %d", reads, count)
	}
}

func TestAWriteWhoseSyncFailedIsInTheNextTally(t *testing.T) {
	t.Parallel()
	w := grown(t, Config{Seed: 1, Replicas: 3, BucketSize: 256, Disks: true}, 3)
	put(t, w.Peers[0], "v", "a")
	settle(t, w)
	host, b := w.Peers[2], bucketOf(w, "a")
	sum := wire.Inquiry{Bucket: b.ID(), Sum: true}
	before := examine(host, sum)
	host.Disk.FailSyncs = true
	plant(t, b, protocol.Record{Name: "b", Publisher: w.Peers[0].ID.PeerID(), Seq: 1}, host)
	if after := examine(host, sum); after.Digest == before.Digest || after.Load.Records != 2 {
		t.Errorf("the digest went from %x to %x, of %d records", before.Digest, after.Digest, after.Load.Records)
	}
}

func TestAFrozenHostSlowsFewOperationsWhileBucketsSplitAndMove(t *testing.T) {
	t.Parallel()
	w := grown(t, Config{Seed: 1, Replicas: 3, BucketSize: smallBuckets}, 10)
	names := randomNames(w, 300)
	put(t, w.Peers[0], "v", names...)
	settle(t, w)
	w.Peers[9].Suspend(time.Hour)
	operations, slow, changes, end := 0, 0, w.Traffic.ByKind["open"], w.Now()+90*time.Second
	for _, p := range w.Peers[:4] {
		p.Go(func(ctx context.Context) {
			for turn := 0; w.Now() < end && Sleep(ctx, time.Second/5) == nil; turn++ {
				began, name, err := w.Now(), randomNames(w, 1), error(nil)
				if turn%2 == 0 {
					err, names = p.Index.Put(ctx, writesOf("v", name)), append(names, name...)
				} else {
					_, err = p.Index.Get(ctx, names[w.Rand.IntN(len(names))], query.All())
				}
				if operations++; err != nil || w.Now()-began > 1500*time.Millisecond {
					slow++
				}
			}
		})
	}
	w.Run(100 * time.Second)
	if t.Logf("%d of %d operations took over 1.5 s", slow, operations); 40*slow > operations || w.Traffic.ByKind["open"] < changes+30 {
		t.Errorf("want at most 1 in 40, while buckets change; %d were opened", w.Traffic.ByKind["open"]-changes)
	}
}

func TestAClientLearnsOfOtherMembersWhenItsOnlyContactIsBack(t *testing.T) {
	t.Parallel()
	w := grown(t, Config{Seed: 1, Replicas: 3, BucketSize: smallBuckets}, 1)
	first, client := w.Peers[0], joinedClient(t, w)
	put(t, client, "v", "a")
	separate(w, []*Peer{first}, []*Peer{client})
	heir := w.Add()
	join(t, heir, first)
	w.Run(time.Minute)
	w.Heal()
	if !w.RunUntil(time.Minute, func() bool { return len(client.Index.Stats().Up) > 0 }) {
		t.Fatal("the client has not found its contact again")
	}
	w.Run(time.Second / 10)
	if known := client.Index.Stats().Up; !slices.Contains(known, heir.ID) {
		t.Errorf("it knows only %v, and would be lost if that left", known)
	}
}

func TestVotersDoNotSwapPlacesOverAnOldProfile(t *testing.T) {
	t.Parallel()
	w := grown(t, Config{Seed: 1, Replicas: 3, BucketSize: smallBuckets}, 1)
	w.Run(time.Minute)
	succeed(t, w.Grow(1))
	put(t, w.Peers[0], "v", "a")
	settle(t, w)
	before := bucketOf(w, "a")
	// The first restarts unnoticed, so each takes the other for the longest present.
	refuse(w.Peers[:1], "survey")
	w.Peers[0].Crash(false)
	w.Peers[0].Restart()
	w.RunUntil(time.Minute, func() bool { return stateOf(w.Peers[1], before) != wire.Serving })
	refuse(w.Peers[:1])
	w.Run(20 * time.Second)
	if after := bucketOf(w, "a"); after.Epoch > before.Epoch+2 {
		t.Errorf("the bucket has gone from %v to %v", before, after)
	}
}
