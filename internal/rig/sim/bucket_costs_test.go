package sim

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/query"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/timing"
	"github.com/skipgraph/skipgraph/internal/core/wire"
	"github.com/skipgraph/skipgraph/protocol"
)

var inBuckets = Config{Seed: 1, Replicas: 3, BucketSize: 256, CountBytes: true}

func stopCleanly(t *testing.T, p *Peer) {
	t.Helper()
	stopped := false
	p.Stop(func() { stopped = true })
	if !p.world.RunUntil(timing.StepDown+2*time.Second, func() bool { return stopped }) {
		t.Fatalf("%v has not stopped", p)
	}
}

func TestABucketOperationTakesOneWave(t *testing.T) {
	t.Parallel()
	w := grown(t, inBuckets, 12)
	p, names := joinedClient(t, w), slices.Sorted(slices.Values(randomNames(w, 5000)))
	put(t, p, "v", names...)
	settle(t, w)
	wantCount(t, p, len(names)) // which fills the cache
	from := func(i int) ring.Span { return ring.Span{From: ring.Key{Name: names[i]}, To: ring.End} }
	for what, test := range map[string]struct {
		run      func(ctx context.Context) error
		requests int
	}{
		"a put": {func(ctx context.Context) error { return p.Index.Put(ctx, writesOf("w", names[7:8])) }, 3},
		"a get": {func(ctx context.Context) error {
			_, err := p.Index.Get(ctx, names[9], query.All())
			return err
		}, 2},
		"a page of 20": {func(ctx context.Context) error {
			return drain(p.Index.Range(ctx, query.Query{Window: from(1), Limit: 20}))
		}, 2},
		"a range of 1,000": {func(ctx context.Context) error {
			return drain(p.Index.Range(ctx, query.Query{Window: ring.Span{From: from(0).From, To: from(1000).From}}))
		}, 12},
		"a count": {func(ctx context.Context) error {
			before := w.Traffic.Bytes
			if count, err := p.Index.Count(ctx, query.Query{Window: ring.AllNames}); err != nil || count != len(names) || w.Traffic.Bytes-before > 10_000 {
				return fmt.Errorf("counted %d with %d bytes: %w", count, w.Traffic.Bytes-before, err)
			}
			return nil
		}, 12},
	} {
		requests, began := w.Traffic.ByKind["fetch"]+w.Traffic.ByKind["deliver"], w.Now()
		succeed(t, w.Do(p, time.Second, test.run))
		requests = w.Traffic.ByKind["fetch"] + w.Traffic.ByKind["deliver"] - requests
		if took := w.Now() - began; requests > test.requests || took != 2*w.Net.Delay {
			t.Errorf("%s took %d requests and %v", what, requests, took)
		}
	}
}

func TestAStaleCacheCostsAFewWavesHoweverManySplitsItMissed(t *testing.T) {
	t.Parallel()
	w := grown(t, Config{Seed: 1, Replicas: 3, BucketSize: 16}, 5)
	names := slices.Sorted(slices.Values(randomNames(w, 3000)))
	last := names[len(names)-1]
	put(t, w.Peers[0], "v", last)
	wantLast := func(q query.Query) func(context.Context, *Peer) error {
		return func(ctx context.Context, p *Peer) error {
			q.Limit = 1
			for record, err := range p.Index.Range(ctx, q) {
				if err != nil || record.Name == last {
					return err
				}
			}
			return errors.New("the last name is missing")
		}
	}
	calls := []struct {
		what string
		run  func(context.Context, *Peer) error
	}{
		{"a get", func(ctx context.Context, p *Peer) error {
			_, err := p.Index.Get(ctx, last, query.All())
			return err
		}},
		{"a get of 500 names", func(ctx context.Context, p *Peer) error {
			var scattered []string
			for run := range slices.Chunk(names, len(names)/500) {
				scattered = append(scattered, run[len(run)-1])
			}
			found, err := p.Index.GetMany(ctx, scattered, query.All())
			if err == nil && slices.ContainsFunc(scattered, func(name string) bool { return len(found[name]) != 1 }) {
				return errors.New("a name is missing")
			}
			return err
		}},
		{"a page", wantLast(query.Query{Window: ring.Span{From: ring.Key{Name: last}, To: ring.End}})},
		{"a page in reverse", wantLast(query.Query{Window: ring.AllNames, Reverse: true})},
		{"a put", func(ctx context.Context, p *Peer) error { return p.Index.Put(ctx, writesOf("w", []string{last})) }},
	}
	callers := make([]*Peer, len(calls))
	for i := range callers {
		callers[i] = joinedClient(t, w)
		wantCount(t, callers[i], 1) // which caches one bucket for all names
	}
	put(t, w.Peers[0], "v", names...)
	settle(t, w)
	for i, call := range calls {
		began := w.Now()
		err := w.Do(callers[i], time.Minute, func(ctx context.Context) error { return call.run(ctx, callers[i]) })
		if waves := int((w.Now() - began) / (2 * w.Net.Delay)); err != nil || waves > 15 {
			t.Errorf("%s took %d waves, with the error %v", call.what, waves, err)
		}
	}
}

func TestGettingManyNamesOfAnEmptyIndexTakesAFewWaves(t *testing.T) {
	t.Parallel()
	w := grown(t, inBuckets, 5)
	p, names := joinedClient(t, w), slices.Sorted(slices.Values(randomNames(w, 100)))
	began := w.Now()
	succeed(t, w.Do(p, time.Minute, func(ctx context.Context) error {
		_, err := p.Index.GetMany(ctx, names, query.All())
		return err
	}))
	if waves := int((w.Now() - began) / (2 * w.Net.Delay)); waves > len(names)/4 {
		t.Errorf("it took %d waves", waves)
	}
}

func drain(listing func(func(protocol.Record, error) bool)) error {
	for _, err := range listing {
		if err != nil {
			return err
		}
	}
	return nil
}

func TestBucketsAreEvenAndRestartCheaply(t *testing.T) {
	t.Parallel()
	w, total := grown(t, inBuckets, 12), max(sized(150_000), 12_000)
	scatter(t, w, total/12)
	busiest, links := 0, 0
	for _, p := range w.Peers {
		busiest, links = max(busiest, p.Index.Stats().Hosted), links+p.Index.Stats().Links
	}
	p := w.Peers[3]
	restart := bytesOf(t, w, func() {
		stopCleanly(t, p)
		w.Run(3 * time.Second)
		p.Restart()
	})
	load, each := float64(busiest)/float64(3*total/12), float64(links)/float64(total)
	t.Logf("a restart takes %d bytes; the busiest host has %.2f times the mean; %.2f links a name", restart, load, each)
	if restart > 20*total || each > 0.3 || total == 150_000 && load > 1.3 {
		t.Error("want at most 20 bytes and 0.3 links a name, and 1.3 times the mean")
	}
}

func TestTombstonesStayOnTheirHosts(t *testing.T) {
	t.Parallel()
	w := grown(t, inBuckets, 12)
	names := slices.Sorted(slices.Values(randomNames(w, sized(50_000)+1)))
	put(t, w.Peers[0], "v", names...)
	remove(t, w.Peers[0], names[:len(names)-1]...)
	settle(t, w)
	reader, before := joinedClient(t, w), w.Traffic.Bytes
	rows, err := list(reader, query.Query{Limit: 1})
	if t.Logf("the first live name took %d bytes", w.Traffic.Bytes-before); err != nil || len(rows) != 1 || w.Traffic.Bytes-before > 10*len(names) {
		t.Errorf("got %v and %v, and want at most 10 bytes a tombstone", rows, err)
	}
}

func TestAStartReadsNoRecordAndKeepsTheTotals(t *testing.T) {
	t.Parallel()
	w := grown(t, Config{Seed: 1, Replicas: 3, BucketSize: 64, Disks: true}, 4)
	scatter(t, w, 300)
	p := w.Peers[0]
	before := p.Index.Stats()
	p.Crash(false)
	p.Disk.Reads = 0
	p.Restart()
	const states = 6 // the notes that parts of a peer keep about themselves
	if after := p.Index.Stats(); p.Disk.Reads > states || after.Hosted != before.Hosted || after.Published != 300 || after.Bytes != before.Bytes {
		t.Errorf("after %d reads it has %+v, and had %+v", p.Disk.Reads, after, before)
	}
}

func TestWritersAreSeldomStalledByChurn(t *testing.T) {
	t.Parallel()
	w := grown(t, Config{Seed: 1, Replicas: 3, BucketSize: 32}, 10)
	writer, reader, length := w.Peers[0], w.Peers[1], time.Duration(max(sized(10), 2))*time.Minute
	names := []string{"first"}
	put(t, writer, "v", names...)
	var stalled time.Duration
	end := w.Now() + length
	writer.Go(func(ctx context.Context) {
		for w.Now() < end && Sleep(ctx, time.Second/20) == nil {
			began, name := w.Now(), randomNames(w, 1)
			if err := writer.Index.Put(ctx, writesOf("v", name)); err != nil {
				t.Error(err)
			}
			// A put that meets no trouble takes one round trip, and one that meets a split a few.
			if names = append(names, name...); w.Now()-began > 10*w.Net.Delay {
				stalled += w.Now() - began
			}
		}
	})
	reader.Go(func(ctx context.Context) {
		for w.Now() < end && Sleep(ctx, time.Second/5) == nil {
			name := names[w.Rand.IntN(len(names))]
			if found, err := reader.Index.Get(ctx, name, query.All()); err != nil || len(found) != 1 {
				t.Errorf("at %v, %q gave %v and %v", w.Now(), name, found, err)
			}
		}
	})
	for turn := 0; w.Now() < end; turn++ {
		if w.Run(15 * time.Second); turn%2 == 0 {
			w.Live()[2].Crash(turn%4 == 0)
		} else {
			joiner := w.Add()
			joiner.Go(func(ctx context.Context) { _ = joiner.Join(ctx, writer) }) // settling shows that it did
		}
		w.Run(15 * time.Second)
	}
	settle(t, w)
	if t.Logf("%d puts were stalled for %.1f%% of the time", len(names), 100*stalled.Seconds()/length.Seconds()); stalled > length/20 {
		t.Error("want under 5%")
	}
}

func TestIdleBucketsCostTheSameHoweverMany(t *testing.T) {
	t.Parallel()
	idle := func(each int) int {
		w := grown(t, Config{Seed: 1, Replicas: 3, BucketSize: 16, CountBytes: true}, 5)
		scatter(t, w, each)
		w.Run(time.Minute)
		before := w.Traffic.Bytes
		w.Run(time.Minute)
		return w.Traffic.Bytes - before
	}
	if few, many := idle(40), idle(400); many > few*5/4 {
		t.Errorf("%d bytes a minute, and %d with ten times the names", few, many)
	}
}

func TestOneNameWithManyPublishersSplits(t *testing.T) {
	t.Parallel()
	w := grown(t, Config{Seed: 1, Replicas: 3, BucketSize: 256}, 5)
	put(t, w.Peers[0], "v", "hot")
	settle(t, w)
	publishers := 10_000
	for chunk := range slices.Chunk(randomNames(w, publishers-1), 250) {
		parcel := wire.Parcel{Bucket: bucketOf(w, "hot").ID()}
		for _, id := range chunk {
			r := protocol.Record{Name: "hot", Publisher: ring.PeerOf(id).PeerID(), Seq: 1}
			succeed(t, sign(&r))
			parcel.Records = append(parcel.Records, r)
		}
		for _, p := range w.Peers {
			p.Index.Handle(w.Peers[0].ID, &wire.Deliver{Parcels: []wire.Parcel{parcel}})
		}
	}
	settle(t, w)
	replicas := 0
	for _, p := range w.Peers {
		replicas += p.Index.Stats().Buckets
	}
	if wantCount(t, w.Peers[1], publishers); replicas < 3*publishers/256 {
		t.Errorf("there are %d replicas", replicas)
	}
}

func TestManyBulkWritersGrowAnIndexCheaply(t *testing.T) {
	t.Parallel()
	const hosts, each = 50, 2000
	w := grown(t, Config{Seed: 1, Replicas: 3, BucketSize: 256, RebalanceAfter: time.Hour}, hosts)
	c := costOf(w, func() {
		for _, p := range w.Peers {
			put(t, p, "v", randomNames(w, each)...)
		}
		settle(t, w)
	})
	if t.Logf("%.2f requests a name", float64(c.requests)/(hosts*each)); 2*c.requests > hosts*each {
		t.Error("want at most 0.5")
	}
}

func TestFiftyHostsTakeABulkWriteAndANewClientCheaply(t *testing.T) {
	t.Parallel()
	w, count := grown(t, Config{Seed: 1, Replicas: 3, BucketSize: 256, RebalanceAfter: time.Hour}, 50), max(sized(100_000), 20_000)
	names := randomNames(w, count)
	c := costOf(w, func() {
		put(t, w.Peers[0], "v", names...)
		settle(t, w)
	})
	var waves []int
	for i := range 21 {
		p, q := w.AddClient(), query.All()
		join(t, p, w.Peers[i])
		q.Trace = &query.Trace{}
		succeed(t, w.Do(p, time.Minute, func(ctx context.Context) error {
			_, err := p.Index.Get(ctx, names[i], q)
			return err
		}))
		waves = append(waves, q.Trace.Waves)
	}
	slices.Sort(waves)
	t.Logf("%.2f requests a name, and %v round trips for a first get", float64(c.requests)/float64(count), waves)
	if 2*c.requests > count || waves[len(waves)/2] > 5 {
		t.Error("want at most 0.5, and a median of at most 5")
	}
}
