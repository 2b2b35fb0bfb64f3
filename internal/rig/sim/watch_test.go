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
	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/descriptor"
	"github.com/skipgraph/skipgraph/internal/core/member"
	"github.com/skipgraph/skipgraph/internal/core/query"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/watch"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

// follow starts a plain watch, and returns the list of its events, which grows.
func follow(p *Peer, window ring.Span) *[]string {
	events := new([]string)
	p.Go(func(ctx context.Context) {
		for event, err := range p.Index.Watch(ctx, query.Query{Window: window}, nil) {
			text := [...]string{"put ", "delete ", "synced", "reset"}[event.Type] + event.Record.Name
			if err != nil {
				text = "error"
			}
			*events = append(*events, text)
		}
	})
	return events
}

func wantEvents(t *testing.T, events *[]string, want ...string) {
	t.Helper()
	if !slices.Equal(*events, want) {
		t.Fatalf("got the events %q, want %q", *events, want)
	}
	*events = nil
}

func TestAWatchBegunJustAfterACrashMissesNothing(t *testing.T) {
	eachPlacement(t, func(t *testing.T, layout Config) {
		for _, vanish := range []bool{false, true} {
			w := grown(t, Config{Seed: 1, Replicas: layout.Replicas, BucketSize: layout.BucketSize}, 5)
			names := randomNames(w, 16)
			put(t, w.Peers[1], "v", names...)
			scatter(t, w, 16)
			w.Peers[4].Crash(vanish)
			events := follow(w.Peers[0], ring.AllNames)
			var want []string
			for _, name := range names {
				w.Run(time.Second / 10)
				put(t, w.Peers[1], "w", name)
				want = append(want, "put "+name)
			}
			w.Run(time.Minute)
			slices.Sort(*events)
			wantEvents(t, events, slices.Sorted(slices.Values(want))...)
		}
	})
}

func TestAWatchWhoseFirstReadIsSlowSaysSo(t *testing.T) {
	t.Parallel()
	w := grown(t, Config{Seed: 1, Replicas: 3, BucketSize: 4}, 3)
	put(t, w.Peers[1], "v", randomNames(w, 6000)...)
	settle(t, w)
	w.Peers[0].Lag = time.Second / 2
	events := follow(w.Peers[0], ring.AllNames)
	w.Run(3 * time.Second)
	put(t, w.Peers[1], "v", "last")
	if w.Run(watchBound); !slices.Contains(*events, "put last") && !slices.Contains(*events, "reset") {
		t.Errorf("got the events %q", *events)
	}
}

func TestWatchesKeepWithinTheirBudget(t *testing.T) {
	t.Parallel()
	w := grown(t, Config{Seed: 1}, 2)
	p, budget := w.Peers[0], &watch.Budget{Each: 10, All: 25}
	put(t, w.Peers[1], "v", randomNames(w, 10)...)
	var failures []string
	start := func(leaves bool) {
		p.Go(func(ctx context.Context) {
			for e, err := range p.Index.Watch(ctx, query.Query{Window: ring.AllNames, Initial: true, Resumable: true}, budget) {
				if err != nil {
					failures = append(failures, err.Error())
				}
				if leaves && e.Type == watch.Synced {
					return
				}
			}
		})
		w.Run(time.Second)
	}
	want := func(reason string, count int) {
		t.Helper()
		if len(failures) != count || count > 0 && !strings.Contains(failures[0], reason) {
			t.Fatalf("got %q, want %d with %q", failures, count, reason)
		}
		failures = nil
	}
	for _, leaves := range []bool{true, true, false, false} { // those that have gone make room
		start(leaves)
	}
	want("", 0)
	start(false)
	want("that there is memory for", 1)
	put(t, w.Peers[1], "v", "eleventh")
	w.Run(time.Second)
	want("a watch may cover 10", 2)
}

func TestWatchesOfOneWindowShareTheirCost(t *testing.T) {
	eachPlacement(t, func(t *testing.T, layout Config) {
		costWith := func(watches int) (requests int) {
			w := grown(t, Config{Seed: 1, Replicas: layout.Replicas, BucketSize: layout.BucketSize}, 5)
			scatter(t, w, 10)
			var all []*[]string
			for range watches {
				all = append(all, follow(w.Peers[0], ring.AllNames))
			}
			w.Run(time.Minute)
			before := w.Traffic.ByKind["scan"] + w.Traffic.ByKind["notify"] + w.Traffic.ByKind["subscribe"]
			put(t, w.Peers[1], "v", "new")
			w.Run(5 * time.Second)
			for _, events := range all {
				wantEvents(t, events, "put new")
			}
			return w.Traffic.ByKind["scan"] + w.Traffic.ByKind["notify"] + w.Traffic.ByKind["subscribe"] - before
		}
		one, many := costWith(1), costWith(300)
		if t.Logf("a put costs %d requests with one watch, and %d with 300", one, many); many > one {
			t.Fail()
		}
	})
}

func TestAWatchPastAHostsLimitGetsAnError(t *testing.T) {
	t.Parallel()
	w := grown(t, Config{Seed: 1}, 2)
	put(t, w.Peers[1], "v", "a")
	var all []*[]string
	for i := range 300 {
		all = append(all, follow(w.Peers[0], ring.Span{From: ring.Key{Name: "a"}, To: ring.Key{Name: fmt.Sprint("b", i)}}))
	}
	w.Run(time.Second)
	put(t, w.Peers[1], "w", "a")
	w.Run(time.Second)
	heard := map[string]int{}
	for _, events := range all {
		heard[fmt.Sprint(*events)]++
	}
	if heard["[put a]"] != 256 || heard["[error]"] != 44 {
		t.Errorf("the watches heard %v", heard)
	}
}

func TestAChangeOfHostsIsNoReasonForAReset(t *testing.T) {
	eachPlacement(t, func(t *testing.T, layout Config) {
		w := grown(t, Config{Seed: 1, Replicas: layout.Replicas, BucketSize: layout.BucketSize}, 7)
		publishOneEach(t, w.Peers)
		events := follow(w.Peers[0], ring.AllNames)
		w.Run(time.Second)

		leaver := w.Peers[1]
		remove(t, leaver, "n01")
		succeed(t, w.Do(leaver, time.Minute, leaver.Leave))
		leaver.Crash(false)
		w.Run(time.Minute)
		wantEvents(t, events, "delete n01")

		w.Peers[2].Crash(true)
		remove(t, w.Peers[4], "n04")
		if w.Run(time.Minute); layout.Replicas > 0 {
			wantEvents(t, events, "delete n04")
		} else {
			wantEvents(t, events, "delete n04", "delete n02")
		}
	})
}

func TestAWatchThatIsCutOffSaysSoAndRecovers(t *testing.T) {
	eachPlacement(t, func(t *testing.T, layout Config) {
		w := grown(t, Config{Seed: 1, Replicas: layout.Replicas, BucketSize: layout.BucketSize}, 4)
		put(t, w.Peers[0], "v", "a")
		members, client := slices.Clone(w.Peers), joinedClient(t, w)
		events := follow(client, ring.AllNames)
		w.Run(time.Second)

		w.Cut([]*Peer{client}, members)
		w.Cut(members, []*Peer{client})
		w.Run(watchBound)
		wantEvents(t, events, "reset")
		put(t, w.Peers[0], "v", "b")
		w.Run(5 * time.Minute)
		wantEvents(t, events)

		w.Heal()
		w.Run(watchBound)
		wantEvents(t, events, "put a", "put b", "synced")
	})
}

func TestAWatchAtAMemberThatIsLeftAloneSaysSo(t *testing.T) {
	t.Parallel()
	w := grown(t, Config{Seed: 1}, 3)
	events := follow(w.Peers[0], ring.AllNames)
	w.Run(time.Second)
	w.Cut(w.Peers[:1], w.Peers[1:])
	w.Cut(w.Peers[1:], w.Peers[:1])
	w.Run(watchBound)
	wantEvents(t, events, "reset", "synced")
}

func TestASlowWatchHoldsUpNoOtherAndCatchesUp(t *testing.T) {
	t.Parallel()
	w := grown(t, Config{Seed: 1}, 3)
	quick, slow := follow(w.Peers[0], ring.AllNames), map[string]bool{}
	w.Peers[0].Go(func(ctx context.Context) {
		for event := range w.Peers[0].Index.Watch(ctx, query.Query{Window: ring.AllNames}, nil) {
			if slow[event.Record.Name] = true; len(slow) == 1 {
				_ = Sleep(ctx, 5*time.Minute)
			}
		}
	})
	for _, name := range randomNames(w, 100) {
		w.Run(time.Second)
		put(t, w.Peers[1], "v", name)
		w.Run(time.Second)
		wantEvents(t, quick, "put "+name)
	}
	if w.Run(2 * time.Minute); len(slow) != 100 {
		t.Errorf("the slow watch heard of %d names", len(slow))
	}
}

func TestAPeerThatHasLeftPromisesNoNewWatch(t *testing.T) {
	t.Parallel()
	w := grown(t, Config{Seed: 1}, 3)
	p := w.Peers[0]
	succeed(t, w.Do(p, time.Minute, p.Leave))
	err := w.Do(p, time.Minute, func(ctx context.Context) error {
		for e, err := range p.Index.Watch(ctx, query.Query{Window: ring.AllNames, Initial: true, Resumable: true, After: watch.Position{Watch: 1, Event: 1}.String()}, nil) {
			if err != nil {
				return err
			}
			t.Errorf("it sent %+v", e)
		}
		return nil
	})
	if !errors.Is(err, member.ErrStopped) {
		t.Errorf("the watch ended with %v", err)
	}
}

func TestMergedReportsDoNotWidenAWindow(t *testing.T) {
	t.Parallel()
	w := grown(t, Config{Seed: 1, Disks: true}, 3)
	first := slices.MinFunc(w.Peers, func(a, b *Peer) int { return a.ID.Compare(b.ID) })
	for _, p := range w.Peers {
		put(t, p, "v", "m")
		p.Disk.ReadTime = time.Second / 100
	}
	events := follow(w.Peers[1], ring.Span{From: ring.Key{Name: "m", Publisher: first.ID}.After(), To: ring.End})
	w.Run(time.Minute)
	names := []string{"m"}
	for i := range 100 {
		names = append(names, fmt.Sprint("n", i))
	}
	for _, p := range w.Peers {
		put(t, p, "w", names...)
	}
	w.Run(time.Minute)
	*events = slices.DeleteFunc(*events, func(e string) bool { return e != "put m" })
	wantEvents(t, events, "put m", "put m")
}

// A host's own write replaces its row at once. Between a bucket and its successor no log has
// that, and the successor's voters copy it as if it were old.
func TestAWatchHasAHostsOwnWriteDuringAChange(t *testing.T) {
	s := newStage(t)
	owner, last := s.left[0], ""
	put(t, owner, "1", "own")
	s.writer.Go(func(ctx context.Context) {
		for e := range s.writer.Index.Watch(ctx, query.Query{Window: ring.SpanOfName("own"), Initial: true}, nil) {
			if e.Type == watch.Put {
				last = string(e.Record.Value)
			}
		}
	})
	s.Run(5 * time.Second)
	refuse(s.left, "open", "deliver")
	change := s.moveTo(s.left)
	vote(s.first, agree.Decide, change, s.left...)
	owner.Go(func(ctx context.Context) { _ = owner.Index.Put(ctx, writesOf("2", []string{"own"})) }) // if pending, it is sent again
	s.Run(time.Millisecond)
	refuse(s.left, "deliver")
	open(wire.Opening{Bucket: change.Successors[0], Sources: []*descriptor.Descriptor{s.first}}, s.left...)
	s.await(wire.Serving, change.Successors[0], s.left...)
	refuse(s.left)
	if !s.RunUntil(watchBound, func() bool { return last == "2" }) {
		t.Errorf("the watch has %q", last)
	}
}

func TestAWriteThatIsHeardLateDoesNotPutOffTheReset(t *testing.T) {
	s := newStage(t)
	watcher, told := joinedClient(t, s.World), false
	watcher.Go(func(ctx context.Context) {
		for e := range watcher.Index.Watch(ctx, query.Query{Window: ring.SpanOfName("a")}, nil) {
			told = told || e.Type == watch.Put || e.Type == watch.Reset
		}
	})
	s.Run(10 * time.Second)
	heal := s.Cut(s.left, []*Peer{watcher})
	s.putPast(s.left[2], "late", "a")
	acknowledged := s.Now()
	crash(s.left[1])
	s.Run(15 * time.Second)
	refuse(s.left, "fetch", "pull") // one log has the write, and no read can settle it
	if heal(); !s.RunUntil(acknowledged+watchBound-s.Now(), func() bool { return told }) {
		t.Error("neither an event nor a reset has come")
	}
}

// The write waits in the watcher's queue while a read of another change is held up.
func TestAReportThatWaitedDoesNotPutOffTheReset(t *testing.T) {
	w := grown(t, Config{Disks: true}, 3)
	watcher, slow, writer := w.Peers[0], w.Peers[1], w.Peers[2]
	put(t, slow, "v", "a")
	put(t, writer, "v", "z")
	events := follow(watcher, ring.AllNames)
	w.Run(10 * time.Second)
	put(t, slow, "new", "a")
	slow.Disk.ReadTime = 4 * time.Second
	w.Run(100 * time.Millisecond)
	put(t, writer, "new", "z")
	acknowledged := w.Now()
	writer.Disk.FailReads = true
	if !w.RunUntil(acknowledged+watchBound-w.Now(), func() bool { return slices.Contains(*events, "reset") }) {
		t.Errorf("no reset is among the events %q", *events)
	}
}

func TestAWatcherWhoseClockIsSetBackMissesNothingAtNewHosts(t *testing.T) {
	s := newStage(t)
	s.Run(10 * time.Second)
	watcher, began := joinedClient(t, s.World), s.Now()
	events := follow(watcher, ring.SpanOfName("a"))
	s.Run(10 * time.Second)
	refuse(s.end, "subscribe")
	move := s.moveTo(s.end)
	vote(s.first, agree.Decide, move, s.left...)
	s.await(wire.Serving, move.Successors[0], s.end...)
	put(t, s.writer, "2", "a")
	s.Run(time.Second)
	// By its clock the watch then begins after that write, when it next asks for the logs.
	watcher.Skew = began - s.Now() - 2*time.Second
	s.Run(time.Second)
	refuse(s.end)
	if s.Run(watchBound); !slices.Contains(*events, "put a") && !slices.Contains(*events, "reset") {
		t.Errorf("the watch gave %q", *events)
	}
}
