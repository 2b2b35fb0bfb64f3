package sim

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/query"
	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/scan"
	"github.com/skipgraph/skipgraph/internal/core/watch"
	"github.com/skipgraph/skipgraph/protocol"
)

// These are outages as users meet them. None may give a wrong answer that passes for complete.

// filled returns a world of so many hosts with so many records, whose publisher is gone.
func filled(t *testing.T, cfg Config, hosts, count int) *World {
	w := grown(t, cfg, hosts)
	publisher := joinedClient(t, w)
	put(t, publisher, "v", randomNames(w, count)...)
	publisher.Crash(false)
	settle(t, w)
	return w
}

func TestAfterAPowerCutTheFirstMemberBackSaysWhomItLacks(t *testing.T) {
	t.Parallel()
	w := filled(t, byDefault, 5, 600)
	members := w.Live()
	crash(members...)
	restart(members[0])
	w.Run(time.Minute)
	rows, absent := wantPartial(t, members[0])
	if stats := members[0].Index.Stats(); len(rows) != stats.Hosted || len(absent) != 4 || !stats.CatchingUp || len(w.Check().Violations) == 0 {
		t.Errorf("it lists %d records without %v, and has %+v", len(rows), absent, stats.Progress)
	}
	restart(members[1:]...)
	settle(t, w)
	wantCount(t, members[0], 600)
}

func TestThreeOfSixStopTogetherAndAWatchReportsNoDelete(t *testing.T) {
	t.Parallel()
	w := filled(t, byDefault, 6, 600)
	watcher, deletes := w.Peers[5], 0
	watcher.Go(func(ctx context.Context) {
		for event := range watcher.Index.Watch(ctx, query.Query{Window: ring.AllNames, Initial: true}, nil) {
			if event.Type == watch.Delete {
				deletes++
			}
		}
	})
	w.Run(5 * time.Second)
	crash(w.Peers[:3]...)
	w.Run(30 * time.Second)
	wantPartial(t, watcher)
	w.Run(time.Minute)
	restart(w.Peers[:3]...)
	settle(t, w)
	if wantCount(t, watcher, 600); deletes > 0 {
		t.Errorf("the watch reported %d deletes", deletes)
	}
}

func TestAWatchBringsNothingBackFromAHole(t *testing.T) {
	s := newStage(t)
	crash(s.left[2])
	remove(t, s.writer, "x")
	var puts []string
	s.writer.Go(func(ctx context.Context) {
		for event := range s.writer.Index.Watch(ctx, query.Query{Window: ring.AllNames, Initial: true}, nil) {
			if event.Type == watch.Put {
				puts = append(puts, event.Record.Name)
			}
		}
	})
	s.Run(5 * time.Second)
	crash(s.left[:2]...)
	restart(s.left[2])
	s.Run(time.Minute)
	if !slices.Contains(puts, "a") || slices.Contains(puts, "x") {
		t.Errorf("the watch reported %v", puts)
	}
}

func TestOfTwoMachinesTheOneThatMissedChangesIsPartial(t *testing.T) {
	t.Parallel()
	for first := range 2 {
		w := grown(t, byDefault, 2)
		a, b := w.Peers[first], w.Peers[1-first]
		put(t, a, "v", "deleted")
		stopCleanly(t, b)
		remove(t, a, "deleted")
		put(t, a, "v", "new")
		stopCleanly(t, a)
		restart(b)
		w.Run(time.Minute)
		wantPartial(t, b)
		restart(a)
		settle(t, w)
		wantListing(t, b, "new=v")
	}
}

func TestDuringASplitEachReadIsRightOrPartial(t *testing.T) {
	t.Parallel()
	w := grown(t, Config{Seed: 1, Replicas: 3, BucketSize: smallBuckets}, 5)
	names := randomNames(w, 120)
	put(t, w.Peers[0], "old", names...)
	settle(t, w)
	separate(w, w.Peers[:2], w.Peers[2:])
	w.Run(30 * time.Second)
	acknowledged, pending := 0, 0
	for _, name := range names {
		var found []protocol.Record
		written := putFor(w.Peers[0], 0, "new", name)
		read := w.Do(w.Peers[4], time.Minute, func(ctx context.Context) (err error) {
			found, err = w.Peers[4].Index.Get(ctx, name, query.All())
			return err
		})
		switch _, partial := errors.AsType[*scan.PartialError](read); {
		case written == nil && partial:
			acknowledged++
		case errors.Is(written, records.ErrPending) && read == nil && len(found) == 1:
			pending++
		default:
			t.Fatalf("one side wrote %q with %v, and the other read %v with %v", name, written, found, read)
		}
	}
	w.Heal()
	settle(t, w)
	if rows, err := list(w.Peers[4], query.Query{}); acknowledged == 0 || pending == 0 || err != nil || strings.Contains(fmt.Sprint(rows), "old") {
		t.Errorf("%d were acknowledged and %d pending; then %v (%v)", acknowledged, pending, rows, err)
	}
}

func TestAClientThatReachesOneHostIsToldInTime(t *testing.T) {
	t.Parallel()
	w := filled(t, byDefault, 5, 1500)
	reader := w.AddClient()
	separate(w, []*Peer{reader}, w.Peers[1:5])
	join(t, reader, w.Peers[0])
	if err := w.Do(reader, 10*time.Second, func(ctx context.Context) error { return reader.Index.Put(ctx, writesOf("v", []string{"a"})) }); !errors.Is(err, records.ErrPending) {
		t.Errorf("the put gave %v", err)
	}
	began := w.Now()
	if rows, _ := wantPartial(t, reader); w.Now()-began > 10*time.Second || len(rows) < w.Peers[0].Index.Stats().Hosted {
		t.Errorf("%d records took %v", len(rows), w.Now()-began)
	}
}

func TestALeaveWaitsOrFailsWhileTheOnlyOtherHostStalls(t *testing.T) {
	t.Parallel()
	for leaver := range 2 {
		w := grown(t, byDefault, 1)
		put(t, w.Peers[0], "v", randomNames(w, 600)...)
		succeed(t, w.Grow(1))
		p, other := w.Peers[leaver], w.Peers[1-leaver]
		other.Suspend(25 * time.Second)
		if w.Do(p, time.Minute, p.Leave) == nil {
			p.Crash(false)
		}
		w.Run(30 * time.Second)
		settle(t, w)
		wantCount(t, other, 600)
	}
}

func TestDisksCanBeReplacedInTurn(t *testing.T) {
	for name, replace := range map[string]func(*testing.T, *Peer) *Peer{
		"with the same key": func(_ *testing.T, p *Peer) *Peer {
			p.Wipe()
			p.Restart()
			return p
		},
		"with a new key": func(t *testing.T, p *Peer) *Peer {
			via := p.world.Live()[0]
			newcomer := p.world.add(&Peer{joiner: true})
			join(t, newcomer, via)
			return newcomer
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			w := filled(t, byDefault, 3, 600)
			for _, old := range w.Live() {
				old.Crash(false)
				p := replace(t, old)
				succeed(t, w.Do(p, 2*time.Minute, p.Index.WaitReady))
			}
			wantCount(t, w.Live()[0], 600)
		})
	}
}

func TestAPendingWriteThatIsRefusedLaterIsWithdrawn(t *testing.T) {
	s := newStageWith(t, Config{MaxPerPublisher: 2})
	crash(s.left...)
	if err := putFor(s.writer, 0, "v", "one too many"); !errors.Is(err, records.ErrPending) {
		t.Fatalf("got %v", err)
	}
	s.writer.Crash(false)
	restart(s.writer)
	restart(s.left...)
	settle(t, s.World)
	stats := s.writer.Index.Stats()
	if stats.Outbox != 0 || stats.Published != 2 || stats.Refused != 1 || !strings.Contains(stats.Refusals[0].Reason, "at most 2") {
		t.Errorf("it has published %d, and has %+v", stats.Published, stats.Progress)
	}
}

func TestAWriteThatACrashCutOffIsDelivered(t *testing.T) {
	s := newStage(t)
	s.Run(2 * time.Second)
	refuse(s.left, "deliver")
	s.writer.Go(func(ctx context.Context) { _ = s.writer.Index.Put(ctx, writesOf("2", []string{"b"})) }) // it never returns
	s.Run(time.Millisecond)
	s.writer.Crash(false)
	s.Run(time.Second)
	refuse(s.left)
	sent := s.Traffic.ByKind["deliver"]
	restart(s.writer)
	settle(t, s.World)
	if wantListing(t, s.mid[0], "a=1", "b=2", "x=1"); s.Traffic.ByKind["deliver"]-sent > 6 {
		t.Errorf("it took %d requests", s.Traffic.ByKind["deliver"]-sent)
	}
}

func TestUnderOwnerPlacementAMemberThatRestartsAloneIsPartial(t *testing.T) {
	t.Parallel()
	w := grown(t, Config{Seed: 1}, 2)
	p, other := w.Peers[0], w.Peers[1]
	put(t, p, "v", "a")
	put(t, other, "v", "b")
	crash(p, other)
	restart(p)
	w.Run(time.Minute)
	if rows, absent := wantPartial(t, p); len(rows) != 1 || !slices.Equal(absent, []ring.Peer{other.ID}) {
		t.Errorf("got %v without %v", rows, absent)
	}
	client := w.AddClient()
	join(t, client, p)
	wantPartial(t, client)
	restart(other)
	settle(t, w)
	wantListing(t, p, "a=v", "b=v")
	crash(p, other)
	restart(p)
	recoverAt(t, p)
	wantListing(t, p, "a=v")
}
