package sim

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/query"
	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/watch"
	"github.com/skipgraph/skipgraph/internal/core/wire"
	"github.com/skipgraph/skipgraph/protocol"
)

// mirroring returns a new client that has a whole mirror of everything.
func mirroring(t *testing.T, w *World) *Peer {
	t.Helper()
	p := w.add(&Peer{client: true, Mirrors: []string{""}})
	join(t, p, w.Live()[0])
	catchUp(t, p)
	return p
}

func catchUp(t *testing.T, p *Peer) {
	t.Helper()
	succeed(t, p.world.Do(p, time.Hour, p.Index.Mirror().CatchUp))
}

func wantMirrored(t *testing.T, p *Peer, want ...string) {
	t.Helper()
	if got, err := list(p, query.Query{Local: true}); err != nil || !slices.Equal(got, want) {
		t.Fatalf("%v mirrors %v (%v), want %v", p, got, err, want)
	}
}

func TestAMirrorBringsBackWhatEveryDiskHasLost(t *testing.T) {
	t.Parallel()
	w := grown(t, Config{Seed: 1, Replicas: 3, BucketSize: smallBuckets}, 3)
	old := slices.Clone(w.Peers)
	scatter(t, w, 100)
	put(t, old[0], "v", "deleted")
	backup := mirroring(t, w)
	remove(t, old[0], "deleted")
	catchUp(t, backup)
	signed := func(p *Peer) (all []protocol.Record) {
		succeed(t, w.Do(p, time.Minute, func(ctx context.Context) error {
			for r, err := range p.Index.Range(ctx, query.All()) {
				if all = append(all, r); err != nil {
					return err
				}
			}
			return nil
		}))
		return all
	}
	before := signed(old[0])

	crash(old...)
	w.Run(time.Minute)
	succeed(t, w.Grow(3))
	join(t, backup, w.Live()[0])
	recoverAt(t, backup)
	if after := signed(w.Live()[1]); len(before) != 300 || fmt.Sprint(after) != fmt.Sprint(before) {
		t.Errorf("%d records have come back, of %d", len(after), len(before))
	}
	settle(t, w)
}

func TestAWatchNeverGoesBackwards(t *testing.T) {
	s := newStage(t)
	var values []string
	watcher := joinedClient(t, s.World)
	watcher.Go(func(ctx context.Context) {
		for e := range watcher.Index.Watch(ctx, query.Query{Window: ring.SpanOfName("a"), Initial: true}, nil) {
			if e.Type == watch.Put {
				values = append(values, string(e.Record.Value))
			}
		}
	})
	s.Run(5 * time.Second)
	// A version reaches one voter, which is lost with it.
	refuse(s.left, "pull", "fetch")
	plant(t, s.first, protocol.Record{Name: "a", Publisher: s.writer.ID.PeerID(), Seq: 1 << 62, Value: []byte("lost")}, s.left[0])
	s.Run(time.Second / 10)
	crash(s.left[0])
	refuse(s.left)
	s.Run(time.Minute)
	if put(t, s.writer, "2", "a"); !s.RunUntil(watchBound, func() bool { return len(values) > 1 }) || !slices.Equal(values, []string{"1", "2"}) {
		t.Errorf("the watch gave %q", values)
	}
}

func TestAMirrorOfOwnersKeepsTheRecordsOfOneThatIsAway(t *testing.T) {
	t.Parallel()
	w := grown(t, Config{Seed: 1}, 4)
	away := w.Peers[1]
	put(t, away, "v", "a", "b")
	p := mirroring(t, w)
	crash(away)
	w.Run(time.Minute)
	if wantMirrored(t, p, "a=v", "b=v"); p.Index.Mirror().Status()[0].Kept != 2 {
		t.Errorf("its status is %+v", p.Index.Mirror().Status())
	}
	restart(away)
	remove(t, away, "a")
	w.Run(time.Minute)
	wantMirrored(t, p, "b=v")
}

func TestAMirrorOfOwnersIsReadableThoughOneGoesDuringItsFirstListing(t *testing.T) {
	t.Parallel()
	w := grown(t, Config{Seed: 1}, 3)
	going, slow := w.Peers[1], w.Peers[2]
	put(t, going, "v", "a")
	put(t, slow, "v", "z")
	p := w.add(&Peer{client: true, Mirrors: []string{""}})
	slow.Refuse = func(from *Peer, request wire.Message) bool { return from == p && request.Kind() == "scan" }
	join(t, p, w.Peers[0])
	w.Run(7 * time.Second)
	crash(going)
	w.Run(16 * time.Second)
	slow.Refuse = nil
	w.Run(time.Minute)
	if wantMirrored(t, p, "a=v", "z=v"); p.Index.Mirror().Status()[0].Kept != 1 {
		t.Errorf("its status is %+v", p.Index.Mirror().Status())
	}
}

func TestAMirrorOfOwnersHasNotCaughtUpWhileOneIsOnlySlow(t *testing.T) {
	t.Parallel()
	w := grown(t, Config{Seed: 1}, 3)
	publisher := w.Peers[1]
	put(t, publisher, "v", "deleted")
	put(t, publisher, "v", "kept")
	p := mirroring(t, w)
	crash(p)
	remove(t, publisher, "deleted")
	publisher.Refuse = func(from *Peer, request wire.Message) bool { return from == p && request.Kind() == "probe" }
	w.After(4*time.Second, func() { publisher.Refuse = nil })
	restart(p)
	catchUp(t, p)
	wantMirrored(t, p, "kept=v")
}

func TestAnOldExportBringsNothingBack(t *testing.T) {
	s := newStageWith(t, Config{TombstoneLife: shortLife})
	exported, old := epoch.Add(s.Now()), protocol.Record{Name: "y", Publisher: s.writer.ID.PeerID(), Seq: 1, Value: []byte("old")}
	succeed(t, sign(&old))
	s.Run(shortLife)
	remove(t, s.writer, "a")
	s.Run(2 * shortLife)
	offer := func(inStep time.Time) error {
		return s.Do(s.writer, time.Minute, func(ctx context.Context) error { return s.writer.Index.Offer(ctx, []protocol.Record{old}, inStep) })
	}
	if err := offer(exported); !errors.Is(err, records.ErrStale) || len(hostsOf(s.World, "y")) > 0 {
		t.Errorf("an old export gave %v, and is at %v", err, hostsOf(s.World, "y"))
	}
	if succeed(t, offer(epoch.Add(s.Now()))); len(hostsOf(s.World, "y")) == 0 {
		t.Error("a new export was not stored")
	}
}

func TestADroppedMirrorGoesUnlessItIsTheOnlyCopy(t *testing.T) {
	t.Parallel()
	for _, lost := range []bool{false, true} {
		w := grown(t, Config{Seed: 1, Replicas: 3}, 3)
		old := slices.Clone(w.Peers)
		put(t, old[0], "v", "a", "b")
		p, want := mirroring(t, w), 0
		crash(p)
		if lost {
			crash(old...)
			succeed(t, w.Grow(3))
			put(t, w.Live()[0], "v", "unrelated")
			want = 2
		}
		p.Mirrors = nil
		restart(p)
		join(t, p, w.Peers[len(w.Peers)-2])
		w.Run(2 * time.Minute)
		if got, _ := p.Index.Mirror().Size(); got != want {
			t.Errorf("lost is %v, and the copy has %d records", lost, got)
		}
	}
}
