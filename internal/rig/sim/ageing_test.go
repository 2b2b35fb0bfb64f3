package sim

import (
	"context"
	"testing"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/agree"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/wire"
	"github.com/skipgraph/skipgraph/protocol"
)

// Each test here fails without one rule of docs/buckets.md for deletes, expiry, clocks and old copies.

func TestATombstoneStaysUntilEveryVoterHasIt(t *testing.T) {
	s := newStageWith(t, Config{TombstoneLife: shortLife})
	crash(s.left[2])
	remove(t, s.writer, "x")
	s.Run(2 * shortLife)
	restart(s.left[2])
	s.Run(3 * time.Minute)
	if wantListing(t, s.left[2], "a=1"); len(hostsOf(s.World, "x")) > 0 {
		t.Errorf("the tombstone is still at %v", hostsOf(s.World, "x"))
	}
}

func TestATombstonesAgeTravelsWithIt(t *testing.T) {
	s := newStageWith(t, Config{TombstoneLife: shortLife})
	remove(t, s.writer, "x")
	s.Run(shortLife * 4 / 5)
	vote(s.first, agree.Decide, s.moveTo(s.end), s.left...)
	s.Run(shortLife / 10)
	if got := storedAt(s.end[0], "x"); got != "deleted" {
		t.Fatalf("a new host has %q", got)
	}
	if s.Run(shortLife / 5); len(hostsOf(s.World, "x")) > 0 {
		t.Error("the move has made it young again")
	}
}

func TestAPendingDeleteDoesNotAge(t *testing.T) {
	s := newStageWith(t, Config{TombstoneLife: shortLife})
	publisher := s.end[0]
	put(t, publisher, "1", "y")
	refuse(s.Peers, "deliver")
	_ = s.Do(publisher, time.Second, func(ctx context.Context) error { // it stays pending
		_, err := publisher.Index.Delete(ctx, []string{"y"})
		return err
	})
	s.Run(2 * shortLife)
	change := s.moveTo(s.end)
	vote(s.first, agree.Decide, change, s.left...)
	s.await(wire.Serving, change.Successors[0], s.end...)
	want := wire.Want{Bucket: change.Successors[0].ID(), Window: ring.SpanOfName("y")}
	rows := publisher.Index.Handle(s.end[1].ID, &wire.Pull{Wants: []wire.Want{want}}).(*wire.Pulled).Differences[0].Rows
	if len(rows.Records) != 1 || !rows.Records[0].Deleted || rows.Age(0) > shortLife/2 {
		t.Errorf("want a young tombstone in the publisher's new replica, got %+v", rows)
	}
}

func TestATombstoneDoesNotAgeWithoutAQuorum(t *testing.T) {
	for name, publisherOn := range map[string]func(stage) *Peer{
		"the voter's own": func(s stage) *Peer { return s.left[0] },
		"a client's":      func(s stage) *Peer { return s.writer },
	} {
		t.Run(name, func(t *testing.T) {
			s := newStageWith(t, Config{TombstoneLife: shortLife})
			publisher, cutOff := publisherOn(s), []*Peer{s.left[0], s.writer}
			put(t, publisher, "1", "y")
			settle(t, s.World)
			separate(s.World, cutOff, others(s.World, cutOff...))
			_ = s.Do(publisher, time.Second, func(ctx context.Context) error { // it stays pending
				_, err := publisher.Index.Delete(ctx, []string{"y"})
				return err
			})
			crash(s.writer) // or it would send its tombstone again, as a new one
			if s.Run(2 * shortLife); storedAt(s.left[0], "y") != "deleted" {
				t.Fatal("the delete has not reached the voter that is cut off")
			}

			// This one has the record, was in step a moment ago, and is replaced while it is away.
			crash(s.left[2])
			s.Heal()
			vote(s.first, agree.Decide, s.moveTo([]*Peer{s.left[0], s.end[0], s.end[1]}), s.left[:2]...)
			s.Run(time.Minute)
			restart(s.left[2])
			s.Run(time.Minute)
			wantListing(t, s.mid[0], "a=1", "x=1")
			if s.Run(2 * shortLife); len(hostsOf(s.World, "y")) > 0 {
				t.Errorf("the tombstone is still at %v", hostsOf(s.World, "y"))
			}
		})
	}
}

func TestADeleteByASlowClockStaysThroughASplit(t *testing.T) {
	s := newStageWith(t, Config{TombstoneLife: shortLife})
	s.Run(2 * shortLife)
	slow := s.AddClient()
	slow.Skew = -40 * 24 * time.Hour
	join(t, slow, s.left[0])
	put(t, slow, "1", "y")
	crash(s.left[2])
	remove(t, slow, "y")
	crash(slow)
	s.cut(atM)
	s.Run(30 * time.Second)
	restart(s.left[2])
	settle(t, s.World)
	wantListing(t, s.mid[0], "a=1", "x=1")
}

func TestATombstoneThatAgedWhileItsHostsWereOffStillMakesOldCopiesStale(t *testing.T) {
	s := newStageWith(t, Config{TombstoneLife: shortLife})
	slow := s.AddClient()
	slow.Skew = -40 * 24 * time.Hour // so its tombstone's number tells nothing
	join(t, slow, s.left[0])
	put(t, slow, "1", "y")
	crash(s.end...)
	s.Run(shortLife)
	crash(s.left[2])
	remove(t, slow, "y")
	crash(slow)
	s.Run(shortLife * 3 / 5)
	restart(s.end...)
	s.Run(shortLife / 5)
	vote(s.first, agree.Decide, s.moveTo(s.end), s.left[:2]...)
	if s.Run(shortLife / 2); storedAt(s.end[0], "y") != "" {
		t.Fatal("the tombstone has not been collected")
	}
	restart(s.left[2])
	settle(t, s.World)
	wantListing(t, s.mid[0], "a=1", "x=1")
}

func TestHostsThatWereOffForLongDestroyNothing(t *testing.T) {
	t.Parallel()
	w := filled(t, Config{Seed: 1, Replicas: 3, BucketSize: smallBuckets, TombstoneLife: shortLife}, 6, 600)
	crash(w.Peers[:3]...)
	// Deletes elsewhere are forgotten meanwhile.
	_ = w.Do(w.Peers[5], time.Minute, func(ctx context.Context) error { // some stay pending
		_, err := w.Peers[5].Index.Delete(ctx, randomNames(w, 100))
		return err
	})
	w.Run(2 * shortLife)
	restart(w.Peers[:3]...)
	settle(t, w)
	wantCount(t, w.Peers[0], 600)
}

func TestAHostWhoseClockStoodStillBringsNothingBack(t *testing.T) {
	s := newStageWith(t, Config{TombstoneLife: shortLife, RebalanceAfter: time.Minute})
	away := s.left[0]
	crash(away)
	remove(t, s.writer, "x")
	s.Run(2 * shortLife)
	away.Skew = -2 * shortLife
	restart(away)
	s.Run(2 * time.Minute)
	settle(t, s.World)
	wantListing(t, s.mid[0], "a=1")
}

func TestABackupThatIsRestoredLateBringsNothingBack(t *testing.T) {
	for name, hosts := range map[string]int{"of a member": 3, "of the founder while it was alone": 1} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			w := grown(t, Config{Seed: 1, Replicas: 3, BucketSize: smallBuckets, TombstoneLife: shortLife}, hosts)
			p := w.Peers[0]
			put(t, p, "v", "deleted", "kept")
			w.Run(time.Minute)
			backup := p.Backup()
			succeed(t, w.Grow(3-hosts))
			remove(t, p, "deleted")
			w.Run(2 * shortLife)
			p.Crash(false)
			w.Run(time.Minute)
			p.Restore(backup)
			p.Restart()
			w.Run(time.Minute)
			settle(t, w)
			if wantListing(t, w.Peers[1], "kept=v"); p.Index.Stats().SetAside != 1 || p.Index.Stats().Published != 1 {
				t.Errorf("it has %+v", p.Index.Stats())
			}
		})
	}
}

func TestABackupFromBeforeAJoinBringsNothingBack(t *testing.T) {
	t.Parallel()
	w := grown(t, Config{Seed: 1, Replicas: 3, BucketSize: smallBuckets, TombstoneLife: shortLife}, 3)
	put(t, w.Peers[0], "v", "kept")
	p := w.Add()
	separate(w, w.Peers[:3], w.Peers[3:])
	put(t, p, "v", "deleted")
	backup := p.Backup()
	w.Heal()
	join(t, p, w.Peers[0])
	remove(t, p, "deleted")
	w.Run(2 * shortLife)
	p.Crash(false)
	p.Restore(backup)
	separate(w, w.Peers[:3], w.Peers[3:])
	p.Restart()
	w.Run(time.Minute)
	w.Heal()
	join(t, p, w.Peers[0])
	settle(t, w)
	wantListing(t, w.Peers[1], "kept=v")
}

func TestAFastClockDestroysNoRecord(t *testing.T) {
	t.Parallel()
	w := grown(t, Config{Seed: 1, Replicas: 3, BucketSize: smallBuckets}, 3)
	publisher, p := joinedClient(t, w), w.Peers[2]
	succeed(t, putFor(publisher, 30*time.Minute, "v", randomNames(w, 20)...))
	p.Skew = time.Hour
	succeed(t, putFor(publisher, 30*time.Minute, "v", randomNames(w, 20)...))
	publisher.Crash(false)
	w.Run(15 * time.Second)
	wantCount(t, w.Peers[0], 40)
	if p.Skew = 0; p.Index.Stats().Hosted != 40 {
		t.Errorf("it has kept the values of %d", p.Index.Stats().Hosted)
	}
	for _, other := range w.Peers[:2] {
		succeed(t, w.Do(other, 2*time.Minute, other.Leave))
		other.Crash(false)
	}
	wantCount(t, p, 40)
}

func TestAValueThatWasFreedTooSoonIsRepaired(t *testing.T) {
	s := newStage(t)
	r := protocol.Record{Name: "b", Publisher: "gone", Seq: 1, Value: []byte("1"), Expires: epoch.Add(s.Now() + 30*time.Minute)}
	succeed(t, sign(&r))
	s.left[0].Skew = time.Hour
	plant(t, s.first, r.Brief(), s.left[0])
	plant(t, s.first, r, s.left[1:]...)
	s.Run(15 * time.Second)
	if got := storedAt(s.left[0], "b"); got != "" {
		t.Fatalf("it has %q already", got)
	}
	s.left[0].Skew = 0
	if s.Run(5 * time.Second); storedAt(s.left[0], "b") != "1" {
		t.Error("it has not got the value back")
	}
}

func TestAShortTTLFromASlowClockIsRefusedWithTheClockNamed(t *testing.T) {
	eachPlacement(t, func(t *testing.T, layout Config) {
		w := grown(t, Config{Seed: 1, Replicas: layout.Replicas, BucketSize: layout.BucketSize}, 3)
		p := w.Add()
		p.Skew = -2 * time.Minute
		join(t, p, w.Peers[0])
		wantRefusal(t, putFor(p, 30*time.Second, "v", "a"), "clock is 2m0s behind")
		succeed(t, putFor(p, time.Hour, "v", "b"))
		wantListing(t, w.Peers[0], "b=v")
		if offset := p.Index.Stats().ClockOffset.Round(time.Second); offset != -2*time.Minute || w.Peers[0].Index.Stats().ClockOffset != 0 {
			t.Errorf("its offset is %v, and another's %v", offset, w.Peers[0].Index.Stats().ClockOffset)
		}
	})
}

func TestAClientsWorkFollowsWhatExpires(t *testing.T) {
	t.Parallel()
	w := grown(t, Config{Seed: 1, Replicas: 3, BucketSize: 256, Disks: true}, 1)
	p := joinedClient(t, w)
	put(t, p, "v", randomNames(w, 3000)...)
	succeed(t, putFor(p, 5*time.Second, "v", "!first", "~last"))
	reads := p.Disk.Reads
	if w.Run(time.Minute); p.Disk.Reads-reads > 10 || p.Index.Stats().Published != 3000 {
		t.Errorf("after %d reads it has %d records", p.Disk.Reads-reads, p.Index.Stats().Published)
	}
}
