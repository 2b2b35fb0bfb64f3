package sim

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/skipgraph/skipgraph/internal/member"
	"github.com/skipgraph/skipgraph/internal/records"
	"github.com/skipgraph/skipgraph/internal/ring"
)

// follow starts a plain watch, and returns the list of its events, which grows.
func follow(p *Peer, window ring.Span) *[]string {
	events := new([]string)
	p.Go(func(ctx context.Context) {
		for event, err := range p.Index.Watch(ctx, records.Query{Window: window}, false) {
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
			events := follow(w.Peers[0], everything)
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
	events := follow(w.Peers[0], everything)
	w.Run(3 * time.Second)
	put(t, w.Peers[1], "v", "last")
	if w.Run(watchBound); !slices.Contains(*events, "put last") && !slices.Contains(*events, "reset") {
		t.Errorf("got the events %q", *events)
	}
}

func TestWatchesKeepWithinTheirBudget(t *testing.T) {
	t.Parallel()
	w := grown(t, Config{Seed: 1}, 2)
	p, budget := w.Peers[0], &records.Budget{Each: 10, All: 25}
	put(t, w.Peers[1], "v", randomNames(w, 10)...)
	var failures []string
	watch := func(leaves bool) {
		p.Go(func(ctx context.Context) {
			for e, err := range p.Index.Resume(ctx, records.Query{Window: everything, Budget: budget}, true, records.Position{}) {
				if err != nil {
					failures = append(failures, err.Error())
				}
				if leaves && e.Type == records.Synced {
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
		watch(leaves)
	}
	want("", 0)
	watch(false)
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
				all = append(all, follow(w.Peers[0], everything))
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
		events := follow(w.Peers[0], everything)
		w.Run(time.Second)

		leaver := w.Peers[1]
		remove(t, leaver, "n01")
		succeed(t, w.Do(leaver, time.Minute, leaver.Index.Leave))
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
		events := follow(client, everything)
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
	events := follow(w.Peers[0], everything)
	w.Run(time.Second)
	w.Cut(w.Peers[:1], w.Peers[1:])
	w.Cut(w.Peers[1:], w.Peers[:1])
	w.Run(watchBound)
	wantEvents(t, events, "reset", "synced")
}

func TestASlowWatchHoldsUpNoOtherAndCatchesUp(t *testing.T) {
	t.Parallel()
	w := grown(t, Config{Seed: 1}, 3)
	quick, slow := follow(w.Peers[0], everything), map[string]bool{}
	w.Peers[0].Go(func(ctx context.Context) {
		for event := range w.Peers[0].Index.Watch(ctx, records.Query{Window: everything}, false) {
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

func TestAPlainWatchSaysSoIfItsFirstReadMayHideADelete(t *testing.T) {
	t.Parallel()
	for fault, plant := range map[string]func(w *World, host *Peer){
		"a long read":   func(w *World, _ *Peer) { w.Run(time.Second / 10) },
		"a frozen host": func(w *World, host *Peer) { host.Suspend(3 * time.Second); w.Run(3 * time.Second) },
	} {
		w := grown(t, Config{Seed: 1, Disks: true}, 3)
		host, names, told := w.Peers[0], slices.Sorted(slices.Values(randomNames(w, 6000))), false
		put(t, host, "v", names...)
		host.Disk.ReadTime = time.Second / 20000
		w.Peers[1].Go(func(ctx context.Context) {
			for event := range w.Peers[1].Index.Watch(ctx, records.Query{Window: everything}, false) {
				told = told || event.Type == records.Reset || event.Type == records.Delete
			}
		})
		plant(w, host)
		if remove(t, host, names[len(names)-1]); !w.RunUntil(watchBound, func() bool { return told }) {
			t.Errorf("with %s, the watch said nothing", fault)
		}
	}
}

func TestAPlainWatchReportsPutsDuringItsFirstRead(t *testing.T) {
	eachPlacement(t, func(t *testing.T, layout Config) {
		w := grown(t, Config{Seed: 1, Replicas: layout.Replicas, BucketSize: 8 * layout.BucketSize, Disks: true}, 3)
		host, watcher, names := w.Peers[0], w.Peers[1], slices.Sorted(slices.Values(randomNames(w, 20000)))
		put(t, host, "v", names...)
		settle(t, w)
		w.Run(time.Minute)
		for _, p := range w.Peers {
			p.Disk.ReadTime = time.Second / 20000
		}
		began := w.Now()
		succeed(t, w.Do(watcher, time.Minute, func(ctx context.Context) error {
			for event, err := range watcher.Index.Watch(ctx, records.Query{Window: everything}, true) {
				if err != nil || event.Type == records.Synced {
					return err
				}
			}
			return nil
		}))
		listing := w.Now() - began

		var all []*[]string
		last := names[len(names)-1]
		for _, name := range []string{names[0], last, last + "+"} {
			all = append(all, follow(watcher, everything))
			w.Run(listing / 5)
			put(t, host, "w", name)
			for _, span := range []time.Duration{listing / 2, time.Minute} {
				w.Run(span)
				for _, events := range all {
					if !slices.Equal(*events, []string{"put " + name}) {
						t.Fatalf("%v after the put of %s, a watch has %d events", span, name, len(*events))
					}
				}
			}
			for _, events := range all {
				*events = nil
			}
		}
	})
}

// The put is reported while the page that lacks it is on its way, which must not pass for a delete.
func TestAPutThatOvertakesAFirstPageIsNoReasonForAReset(t *testing.T) {
	eachPlacement(t, func(t *testing.T, layout Config) {
		w := grown(t, Config{Seed: 1, Replicas: layout.Replicas, BucketSize: 8 * layout.BucketSize, Disks: true}, 3)
		put(t, w.Peers[0], "v", randomNames(w, 500)...)
		settle(t, w)
		follow(w.Peers[1], everything)
		w.Run(time.Minute)
		for _, p := range w.Peers {
			p.Disk.ReadTime = time.Second / 1000
		}
		events := follow(w.Peers[1], everything)
		w.Run(time.Second / 4)
		put(t, w.Peers[0], "v", "0")
		w.Run(time.Minute)
		wantEvents(t, events, "put 0")
	})
}

func TestAPeerThatHasLeftPromisesNoNewWatch(t *testing.T) {
	t.Parallel()
	w := grown(t, Config{Seed: 1}, 3)
	p := w.Peers[0]
	succeed(t, w.Do(p, time.Minute, p.Index.Leave))
	err := w.Do(p, time.Minute, func(ctx context.Context) error {
		for e, err := range p.Index.Resume(ctx, records.Query{Window: everything}, true, records.Position{Watch: 1, Event: 1}) {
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
