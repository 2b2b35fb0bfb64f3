package sim

import (
	"context"
	"reflect"
	"slices"
	"testing"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/query"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/timing"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

// busiest has a client read for a while, and returns the fetches of the busiest host over the mean.
func busiest(t *testing.T, reader *Peer, d time.Duration, read func(context.Context) error) float64 {
	t.Helper()
	w, served := reader.world, map[*Peer]int{}
	hosts := others(w, reader)
	for _, p := range hosts {
		p.Refuse = func(_ *Peer, request wire.Message) bool {
			if request.Kind() == "fetch" {
				served[p]++
			}
			return false
		}
	}
	const callers = 4
	end, running := w.Now()+d, callers
	for range callers {
		reader.Go(func(ctx context.Context) {
			for w.Now() < end {
				if err := read(ctx); err != nil {
					t.Errorf("a read gave %v", err)
					break
				}
			}
			running--
		})
	}
	w.RunUntil(d+time.Minute, func() bool { return running == 0 })
	most, all := 0, 0
	for _, count := range served {
		most, all = max(most, count), all+count
	}
	return float64(most*len(hosts)) / float64(all)
}

// hotStage is six hosts with one bucket, and a client.
func hotStage(t *testing.T) (w *World, reader *Peer, names []string) {
	t.Parallel()
	w = grown(t, Config{Seed: 1, Replicas: 3, BucketSize: 1000}, 6)
	reader, names = joinedClient(t, w), slices.Sorted(slices.Values(randomNames(w, 200)))
	put(t, reader, "v", names...)
	settle(t, w)
	return w, reader, names
}

func TestReadsOfOnePageSpreadOverItsVoters(t *testing.T) {
	w, reader, _ := hotStage(t)
	skew := busiest(t, reader, 20*time.Second, func(ctx context.Context) error {
		return drain(reader.Index.Range(ctx, query.Query{Window: ring.AllNames, Limit: 20}))
	})
	if t.Logf("the busiest host serves %.2f times the mean", skew); skew > 2.3 || bucketCount(w) != 1 {
		t.Errorf("want at most 2.3, in one bucket; there are %d", bucketCount(w))
	}
}

func TestAHotBucketSplitsAndMergesOnlyOnceItCools(t *testing.T) {
	w, reader, names := hotStage(t)
	get := func(ctx context.Context) error {
		_, err := reader.Index.Get(ctx, names[w.Rand.IntN(len(names))], query.All())
		return err
	}
	busiest(t, reader, 45*time.Second, get)
	pieces := bucketCount(w)
	skew := busiest(t, reader, 2*timing.SmallTicks*timing.Tick, get)
	if t.Logf("in %d buckets, the busiest host serves %.2f times the mean", pieces, skew); skew > 1.6 || bucketCount(w) < pieces {
		t.Errorf("want at most 1.6, and no merge; there are %d buckets now", bucketCount(w))
	}
	if !w.RunUntil(10*time.Minute, func() bool { return bucketCount(w) == 1 }) {
		t.Errorf("%d buckets are left", bucketCount(w))
	}
}

// sited returns a settled network with a host for each site and so many names.
func sited(t *testing.T, replicas, count int, sites ...wire.Site) (w *World, names []string) {
	t.Helper()
	w = New(Config{Seed: 1, Net: NetConditions{Delay: 5 * time.Millisecond}, Replicas: replicas, BucketSize: 16, RebalanceAfter: time.Minute})
	t.Cleanup(w.Close)
	for i, site := range sites {
		if p := w.add(&Peer{Site: site}); i > 0 {
			join(t, p, w.Peers[0])
		} else { // so that all buckets begin in one zone
			names = randomNames(w, count)
			put(t, p, "v", names...)
		}
	}
	w.Run(2 * time.Minute)
	settle(t, w)
	return w, names
}

func TestTheLossOfAnyZoneLeavesEveryReadComplete(t *testing.T) {
	t.Parallel()
	for _, replicas := range []int{3, 5} {
		var sites []wire.Site
		for _, zone := range "aaaaaaaabbcc" {
			sites = append(sites, wire.Site{Zone: string(zone)})
		}
		w, names := sited(t, replicas, 400, sites...)
		for _, zone := range []string{"a", "b", "c"} {
			lost := slices.DeleteFunc(slices.Clone(w.Peers), func(p *Peer) bool { return p.Site.Zone != zone })
			crash(lost...)
			if rows, err := list(w.Live()[0], query.Query{}); err != nil || len(rows) != len(names) {
				t.Fatalf("with %d replicas and no zone %s: %d records, %v", replicas, zone, len(rows), err)
			}
			restart(lost...)
			w.Run(2 * time.Minute)
			settle(t, w)
		}
	}
}

func TestAHostsShareFollowsItsWeight(t *testing.T) {
	t.Parallel()
	sites := make([]wire.Site, 16)
	sites[5].Weight = 3
	w, _ := sited(t, 3, 2000, sites...)
	heavy, all := 0, 0
	for _, p := range w.Peers {
		hosted := p.Index.Handle(p.ID, &wire.Survey{}).(*wire.Surveyed).Hosted
		if all += hosted; p.Site.Weight > 1 {
			heavy = hosted
		}
	}
	if ratio := float64(heavy*(len(sites)-1)) / float64(all-heavy); ratio < 2 || ratio > 3.5 {
		t.Errorf("a host of weight 3 has %.2f times the others' mean", ratio)
	}
}

func TestTombstonesCostAListingLittle(t *testing.T) {
	t.Parallel()
	w := grown(t, Config{Seed: 1, Replicas: 3, BucketSize: 256, Disks: true}, 3)
	reader, names := joinedClient(t, w), slices.Sorted(slices.Values(randomNames(w, 10_001)))
	put(t, reader, "v", names...)
	remove(t, reader, names[:len(names)-1]...)
	settle(t, w)
	cost := func() (requests, rows int) {
		for _, p := range w.Peers {
			rows += p.Disk.Reads
		}
		return w.Traffic.ByKind["fetch"], rows
	}
	for _, measured := range []bool{false, true} {
		requests, rows := cost()
		if got, err := list(reader, query.Query{Limit: 1}); err != nil || len(got) != 1 {
			t.Fatalf("got %v, %v", got, err)
		}
		if r, n := cost(); measured && (r-requests > 6 || n-rows > 1000) {
			t.Errorf("the first live name took %d requests, and %d rows", r-requests, n-rows)
		}
	}
}

// A read that names no bucket goes through every row, so it shows what one that skips chunks must say.
func TestSkippedChunksSumUpAsTheirRowsDo(t *testing.T) {
	t.Parallel()
	w := grown(t, Config{Seed: 1, Replicas: 1, BucketSize: 4096}, 1)
	p, names := w.Peers[0], slices.Sorted(slices.Values(randomNames(w, 2000)))
	put(t, p, "v", names...)
	remove(t, p, names...)
	for round := range 200 {
		if name := names[w.Rand.IntN(len(names))]; round%20 == 0 {
			w.Run(time.Minute) // in which it measures its rows again
		} else if round%8 == 0 {
			put(t, p, "again", name)
		} else if round%8 == 4 {
			put(t, p, "briefly", name)
			remove(t, p, name)
		}
		b := bucketOf(w, names[0])
		ends := []string{names[w.Rand.IntN(len(names))], names[w.Rand.IntN(len(names))]}
		window := ring.Span{From: ring.Key{Name: slices.Min(ends)}, To: ring.SpanOfName(slices.Max(ends)).To}
		if round%3 == 0 {
			window = b.Span
		}
		q := query.Query{Window: window, Reverse: round%2 == 1, Limit: 1 + w.Rand.IntN(30)}
		got := p.Index.Handle(p.ID, &wire.Fetch{Reads: []wire.Read{{Bucket: b.ID(), Query: q}, {Query: q}}}).(*wire.Fetched).Slices
		if got[1].State = wire.Serving; !reflect.DeepEqual(got[0], got[1]) {
			t.Fatalf("round %d: %+v\nwant %+v", round, got[0], got[1])
		}
	}
}
