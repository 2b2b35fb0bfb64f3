package sim

import (
	"context"
	"flag"
	"runtime"
	"slices"
	"testing"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/query"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/watch"
)

var followedNames = flag.Int("names", 50_000, "how many names the tests of the costs of mirrors and watches have")

// trafficOf returns the size of all that a peer sends and receives during an operation.
func trafficOf(p *Peer, operation func()) int {
	before := p.Bytes
	p.world.CountBytes = true
	operation()
	p.world.CountBytes = false
	return p.Bytes - before
}

func liveHeap() int64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return int64(stats.HeapAlloc)
}

// The bounds are those for a million names. What grows with the names is scaled down with them.
func TestFollowingCostsWhatChanges(t *testing.T) {
	w := grown(t, Config{Seed: 1, Replicas: 3, BucketSize: 256}, 5)
	names, writer := randomNames(w, *followedNames), joinedClient(t, w)
	for batch := range slices.Chunk(names, 100_000) {
		put(t, writer, "a value of some thirty-two bytes", batch...)
	}
	settle(t, w)
	within := func(what string, got, most int) {
		t.Helper()
		if t.Logf("%s: %d bytes", what, got); got > most {
			t.Errorf("that is more than %d", most)
		}
	}

	reader := joinedClient(t, w)
	listing := trafficOf(reader, func() { wantCount(t, reader, len(names)) })
	t.Logf("a listing of %d names: %d bytes", len(names), listing)
	watcher, heap := joinedClient(t, w), liveHeap()
	var events *[]string
	within("the start of a watch", trafficOf(watcher, func() {
		events = follow(watcher, ring.AllNames)
		w.Run(2 * time.Second)
	}), listing/50)
	t.Logf("the heap has grown by %d bytes with it", liveHeap()-heap)
	put(t, writer, "v", names[0])
	w.Run(time.Second)
	wantEvents(t, events, "put "+names[0])
	crash(watcher)

	p := mirroring(t, w)
	comeBack := func() {
		p.Restart()
		catchUp(t, p)
	}
	crash(p)
	w.Run(time.Hour)
	within("a mirror's return with no change", trafficOf(p, comeBack), 50_000)
	crash(p)
	put(t, writer, "changed", names[:100]...)
	w.Run(time.Minute)
	within("its return after 100 changes", trafficOf(p, comeBack), 300_000)
	rows, err := list(p, query.Query{Local: true})
	changed := slices.DeleteFunc(rows, func(row string) bool { return row[len(row)-len("changed"):] != "changed" })
	if err != nil || len(changed) != 100 {
		t.Errorf("it has %d of the changes (%v)", len(changed), err)
	}
}

func TestABulkWriteDoesNotResetAWatch(t *testing.T) {
	t.Parallel()
	w := grown(t, Config{Seed: 1, Replicas: 3, BucketSize: 256}, 5)
	put(t, w.Peers[0], "v", "first")
	watcher, heard := joinedClient(t, w), map[string]int{}
	watcher.Go(func(ctx context.Context) {
		for e, err := range watcher.Index.Watch(ctx, query.All(), nil) {
			if heard[e.Record.Name]++; err != nil || e.Type != watch.Put {
				t.Errorf("the watch gave %+v, %v", e, err)
			}
		}
	})
	w.Run(time.Second)
	names := randomNames(w, 100_000)
	put(t, w.Peers[0], "v", names...)
	w.Run(watchBound)
	if missed := slices.DeleteFunc(names, func(name string) bool { return heard[name] == 1 }); len(missed) > 0 {
		t.Errorf("%d names had no event or several, such as %s with %d", len(missed), missed[0], heard[missed[0]])
	}
}

func TestAPutWithAWatcherElsewhereTakesFewRequests(t *testing.T) {
	t.Parallel()
	w := grown(t, Config{Seed: 1, Replicas: 3, BucketSize: 256}, 5)
	writer, watcher := joinedClient(t, w), joinedClient(t, w)
	put(t, writer, "v", "a")
	events := follow(watcher, ring.AllNames)
	w.Run(time.Minute + time.Second/2) // between two renewals of the watch
	c := costOf(w, func() {
		put(t, writer, "v", "b")
		w.Run(time.Second / 2)
	})
	if wantEvents(t, events, "put b"); c.requests > 7 {
		t.Errorf("it took %d", c.requests)
	}
	t.Logf("%d requests", c.requests)
}
