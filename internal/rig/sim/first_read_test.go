package sim

import (
	"context"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/query"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/watch"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

// slowToList returns three peers with so many names that a watch takes several pages to read them.
func slowToList(t *testing.T, layout Config, count int) (w *World, names []string) {
	w = grown(t, Config{Seed: 1, Replicas: layout.Replicas, BucketSize: 8 * layout.BucketSize, Disks: true}, 3)
	names = slices.Sorted(slices.Values(randomNames(w, count)))
	put(t, w.Peers[0], "v", names...)
	settle(t, w)
	w.Run(time.Minute)
	for _, p := range w.Peers {
		p.Disk.ReadTime = time.Second / 20000
	}
	return w, names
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
			for event := range w.Peers[1].Index.Watch(ctx, query.Query{Window: ring.AllNames}, nil) {
				told = told || event.Type == watch.Reset || event.Type == watch.Delete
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
		w, names := slowToList(t, layout, 20000)
		host, watcher, began := w.Peers[0], w.Peers[1], w.Now()
		succeed(t, w.Do(watcher, time.Minute, func(ctx context.Context) error {
			for event, err := range watcher.Index.Watch(ctx, query.Query{Window: ring.AllNames, Initial: true}, nil) {
				if err != nil || event.Type == watch.Synced {
					return err
				}
			}
			return nil
		}))
		listing := w.Now() - began

		var all []*[]string
		last := names[len(names)-1]
		for _, name := range []string{names[0], last, last + "+"} {
			all = append(all, follow(watcher, ring.AllNames))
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
		w, _ := slowToList(t, layout, 500)
		follow(w.Peers[1], ring.AllNames)
		w.Run(time.Minute)
		for _, p := range w.Peers {
			p.Disk.ReadTime = time.Second / 1000
		}
		events := follow(w.Peers[1], ring.AllNames)
		w.Run(time.Second / 4)
		put(t, w.Peers[0], "v", "0")
		w.Run(time.Minute)
		wantEvents(t, events, "put 0")
	})
}

// justBegun returns a plain watch that is reading its first page. An older one has subscribed for it.
func justBegun(t *testing.T) (w *World, names []string, events *[]string) {
	w, names = slowToList(t, Config{}, 12000)
	follow(w.Peers[1], ring.AllNames)
	w.Run(time.Minute)
	events = follow(w.Peers[1], ring.AllNames)
	w.Run(time.Second / 50)
	return w, names, events
}

func TestManyPutsDuringAFirstReadHideNoDelete(t *testing.T) {
	t.Parallel()
	w, names, events := justBegun(t)
	var scattered []string
	for i := range 100 {
		scattered = append(scattered, names[10000+19*i])
	}
	put(t, w.Peers[0], "w", scattered...)
	remove(t, w.Peers[0], names[10501])
	if w.Run(watchBound); !slices.Contains(*events, "reset") && !slices.Contains(*events, "delete "+names[10501]) {
		t.Errorf("none of %d events tells of the delete", len(*events))
	}
}

func TestAPutDuringAFirstReadHidesNoDeleteBesideIt(t *testing.T) {
	t.Parallel()
	w, names, events := justBegun(t)
	put(t, w.Peers[0], "w", names[0]) // the next two are reported together, once this one has been
	remove(t, w.Peers[0], names[11001])
	put(t, w.Peers[0], "w", names[11000]+"+")
	if w.Run(watchBound); !slices.Contains(*events, "reset") && !slices.Contains(*events, "delete "+names[11001]) {
		t.Errorf("got the events %q", *events)
	}
}

func TestAFastClockDuringAFirstReadIsNoReasonForAReset(t *testing.T) {
	t.Parallel()
	w, names := slowToList(t, Config{}, 12000)
	w.Peers[0].Skew = 5 * time.Second
	events, last := follow(w.Peers[1], ring.AllNames), names[len(names)-1]
	w.Run(time.Second / 5)
	put(t, w.Peers[0], "w", last)
	w.Run(time.Minute)
	wantEvents(t, events, "put "+last)
}

func TestABusyNameDoesNotStarveASlowWatchsFirstRead(t *testing.T) {
	t.Parallel()
	w, names := slowToList(t, Config{}, 30000)
	heard := map[string]bool{}
	w.Peers[1].Go(func(ctx context.Context) {
		for e := range w.Peers[1].Index.Watch(ctx, query.Query{Window: ring.AllNames}, nil) {
			if heard[e.Record.Name] = true; e.Record.Name == "0busy" {
				_ = Sleep(ctx, time.Second/2)
			}
		}
	})
	var others []string
	for i := range 1000 {
		w.Run(time.Second / 20)
		if put(t, w.Peers[0], fmt.Sprint(i), "0busy"); i%20 == 19 && i < 400 {
			others = append(others, names[i]+"+")
			put(t, w.Peers[0], "v", names[i]+"+")
		}
	}
	if missed := slices.DeleteFunc(others, func(name string) bool { return heard[name] }); len(missed) > 0 {
		t.Errorf("the watch has not heard of %q", missed)
	}
}

// refuseOneNotify has a host repeat its next report to a peer, half a second later.
func refuseOneNotify(p *Peer) {
	p.Refuse = func(_ *Peer, m wire.Message) bool {
		_, isNotify := m.(*wire.Notify)
		if isNotify {
			p.Refuse = nil
		}
		return isNotify
	}
}

// subscribed returns a host of the name k, and a peer whose older watch has subscribed there.
func subscribed(t *testing.T) (w *World, host, watcher *Peer) {
	w = grown(t, Config{Seed: 1, Disks: true}, 3)
	host, watcher = w.Peers[0], w.Peers[1]
	put(t, host, "v", "a", "k", "z")
	follow(watcher, ring.AllNames)
	w.Run(time.Minute)
	return w, host, watcher
}

func TestAFirstPageThatOvertakesAReportHidesNoChange(t *testing.T) {
	t.Parallel()
	for name, change := range map[string]func(host *Peer){
		"a delete":                func(host *Peer) { remove(t, host, "k") },
		"a put from a fast clock": func(host *Peer) { host.Skew = time.Second; put(t, host, "w", "k") },
	} {
		w, host, watcher := subscribed(t)
		refuseOneNotify(watcher)
		events := follow(watcher, ring.AllNames)
		w.Run(time.Millisecond)
		change(host)
		if w.Run(watchBound); len(*events) == 0 {
			t.Errorf("the watch said nothing of %s", name)
		}
	}
}

func TestAPageOfChangesSwallowsNoPutFromAFastClock(t *testing.T) {
	t.Parallel()
	w, names := slowToList(t, Config{}, 12000)
	host, watcher := w.Peers[0], w.Peers[1]
	host.Skew, host.Disk.ReadTime = 5*time.Second, time.Second/4000
	follow(watcher, ring.AllNames)
	for i := range 8 { // one of these is just before the feed reads around it
		w.Run(time.Minute)
		events := follow(watcher, ring.AllNames)
		w.Run(time.Second / 50)
		put(t, host, fmt.Sprint(i), names[11000], names[11002], names[11004], names[11006], names[11008], names[11010])
		w.Run(time.Duration(i+1) * time.Second / 50)
		refuseOneNotify(watcher)
		put(t, host, fmt.Sprint(i), names[11005])
		if w.Run(watchBound); !slices.Contains(*events, "put "+names[11005]) {
			t.Fatalf("got the events %q", *events)
		}
	}
}

func TestAFirstPageThatOvertakesACommitHidesNoDelete(t *testing.T) {
	t.Parallel()
	w, host, watcher := subscribed(t)
	host.Disk.SyncTime = time.Second
	events := follow(watcher, ring.AllNames)
	w.Run(time.Millisecond)
	remove(t, host, "k")
	if w.Run(watchBound); len(*events) == 0 {
		t.Error("the watch said nothing")
	}
}

func TestAHostThatTakesNoRenewalHidesNoDelete(t *testing.T) {
	t.Parallel()
	w, host, watcher := subscribed(t)
	refuseOneNotify(watcher)
	host.Refuse = func(_ *Peer, m wire.Message) bool {
		_, isSubscribe := m.(*wire.Subscribe)
		return isSubscribe
	}
	events := follow(watcher, ring.AllNames)
	w.Run(time.Millisecond)
	remove(t, host, "k")
	if w.Run(watchBound); len(*events) == 0 {
		t.Error("the watch said nothing")
	}
}
