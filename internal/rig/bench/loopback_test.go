package bench

import (
	"context"
	"errors"
	"math/rand/v2"
	"runtime"
	"runtime/pprof"
	"sync/atomic"
	"testing"
	"time"
)

const (
	// sampleSize is how many names a baseline is given. What a DHT's operations
	// cost does not depend on it.
	sampleSize = 2000
	// singlePuts is how many names are then published one by one.
	singlePuts = 3000
)

// load is a network that has published names, and what that cost.
type load struct {
	network
	names []string
	// bulk's time ends when the last write is acknowledged. Its CPU and requests
	// include the work that follows.
	bulk cost
	// heap is the bytes that a name added, its values aside.
	heap float64
}

func publishOnLoopback(ctx context.Context, t *testing.T, s system, names []string) load {
	net, hosts := onLoopback(t, s, *peerCount)
	growBuffers(t, hosts)
	settle(t, net)
	shares := scatter(names, *peerCount)
	before := liveHeap()
	var acknowledged time.Duration
	bulk := measure(t, net, "publish", func() int {
		acknowledged = timed(t, func() error { return net.publish(ctx, shares) })
		t.Logf("acknowledged after %.1f s", acknowledged.Seconds())
		settle(t, net)
		return len(names)
	})
	bulk.wall = acknowledged
	values, err := net.values(ctx)
	must(t, err)
	heap := float64(liveHeap()-before-int64(values*valueSize)) / float64(len(names))
	runtime.KeepAlive(shares)
	t.Logf("a name takes %.0f bytes of heap", heap)
	if *profileDir != "" {
		must(t, pprof.WriteHeapProfile(createProfile(t, "publish.heap")))
	}
	cacheDirectory(ctx, t, net)
	return load{net, names, bulk, heap}
}

// getCost is what gets took. Its requests are all that were sent meanwhile.
type getCost struct {
	cost
	// own is the requests that one get made itself, and missed the share not found.
	own, missed float64
}

// gets has random peers get random names.
func (l load) gets(ctx context.Context, t *testing.T) getCost {
	var missed atomic.Int64
	get := func(ctx context.Context) error {
		err := l.get(ctx, rand.IntN(*peerCount), anyOf(l.names))
		if errors.Is(err, errMissed) {
			missed.Add(1)
		}
		return exceptMiss(err)
	}
	// The first round opens the streams.
	calls := repeat(t, ctx, callers, get)
	before := l.getRequests()
	c := measure(t, l, "get", func() int { return repeat(t, ctx, callers, get) })
	return getCost{c, float64(l.getRequests()-before) / float64(c.operations), float64(missed.Load()) / float64(calls+c.operations)}
}

// rates is one system's column of the main table.
type rates struct {
	system
	bulk, put, fetch cost
	get              getCost
	heap, links      float64
}

func measureRates(ctx context.Context, t *testing.T, s system) rates {
	size := *nameCount
	if s.baseline {
		size = sampleSize
	}
	names, later := holdOut(realNames(t, size+singlePuts), singlePuts)
	l := publishOnLoopback(ctx, t, s, names)
	r := rates{system: s, bulk: l.bulk, heap: l.heap, links: float64(linksOf(l.network)) / float64(len(names))}
	r.get = l.gets(ctx, t)
	r.fetch = measure(t, l, "range", func() int {
		return repeat(t, ctx, 1, func(ctx context.Context) error {
			return l.fetch(ctx, rand.IntN(*peerCount), anyRun(names, rangeSize))
		})
	})
	r.put = measure(t, l, "put", func() int {
		must(t, each(ctx, len(later), callers, func(ctx context.Context, i int) error { return l.put(ctx, rand.IntN(*peerCount), later[i]) }))
		return len(later)
	})
	// Last, every write is read back.
	must(t, l.fetch(ctx, 0, realNames(t, size+singlePuts)))
	return r
}

func loopbackSection(t *testing.T, r *report) {
	figures := r.table("%d hosts on loopback TCP, %s names of %d bytes on average", *peerCount, count(*nameCount), meanLength(realNames(t, *nameCount)))
	ofOwner, ofBuckets := r.table("Owner placement against its targets"), r.table("Hybrid placement against its targets")
	eachRound(t, func(t *testing.T) {
		measured := map[string]rates{}
		eachSystem(t, systems, func(ctx context.Context, t *testing.T, s system) {
			measured[s.flag] = measureRates(ctx, t, s)
			measured[s.flag].fill(figures)
		})
		if ours, ok := measured[owner.flag]; ok {
			ours.judgeOwner(ofOwner, measured)
		}
		if ours, ok := measured[bucketed.flag]; ok {
			ours.judgeBuckets(ofBuckets, measured)
		}
	})
}

func (r rates) judgeOwner(t *table, measured map[string]rates) {
	if theirs, ok := measured[kadDefault.flag]; ok {
		t.sample("Bulk publish, against default `PutValue`", r.title, r.bulk.rate()/theirs.bulk.rate(), reaching(20, "×"))
	}
	if theirs, ok := measured[kadQuorum.flag]; ok {
		t.sample("`Get`, against `Quorum(1)`", r.title, r.get.rate()/theirs.get.rate(), reaching(5, "×"))
		t.sample("Range of 1,000, against as many known keys with `Quorum(1)`", r.title, r.fetch.rate()/theirs.fetch.rate(), reaching(100, "×"))
	}
	t.sample("Requests for a `Get`", r.title, r.get.own, within(4, ""))
	t.sample("The same, with all upkeep meanwhile charged to the gets", r.title, r.get.requestsEach(), within(4, ""))
	t.sample("Heap a name", r.title, r.heap/1000, within(1.5, " kB"))
}

func (r rates) judgeBuckets(t *table, measured map[string]rates) {
	if theirs, ok := measured[kadFew.flag]; ok {
		t.sample("Bulk publish, against kad-dht with 3 copies", r.title, r.bulk.rate()/theirs.bulk.rate(), reaching(10, "×"))
		t.sample("Single puts, against the same", r.title, r.put.rate()/theirs.put.rate(), reaching(2.5, "×"))
		t.sample("Gets, against the same", r.title, r.get.rate()/theirs.get.rate(), reaching(4, "×"))
		t.sample("Range of 1,000, against its 1,000 known keys", r.title, r.fetch.rate()/theirs.fetch.rate(), reaching(40, "×"))
	}
	t.sample("Requests for a put", r.title, r.put.requestsEach(), within(4, ""))
	t.sample("Requests for a get", r.title, r.get.requestsEach(), within(2.2, ""))
	t.sample("Requests for a range of 1,000", r.title, r.fetch.requestsEach(), within(20, ""))
	t.sample("Links a name", r.title, r.links, within(0.3, ""))
}

func (r rates) fill(t *table) {
	set := func(row string, x float64) { t.sample(row, r.title, x, figure) }
	set("Bulk publish, names a second", r.bulk.rate())
	set("Single puts a second", r.put.rate())
	set("Gets a second", r.get.rate())
	set("Range of 1,000, ms", 1000/r.fetch.rate())
	set("Requests a name, in bulk", r.bulk.requestsEach())
	set("Requests for a single put", r.put.requestsEach())
	set("Requests for a get", r.get.requestsEach())
	set("Requests for a range of 1,000", r.fetch.requestsEach())
	if r.bulk.cpu > 0 {
		set("CPU a name, in bulk, µs", 1e6*r.bulk.cpuEach())
		set("CPU for a single put, µs", 1e6*r.put.cpuEach())
		set("CPU for a get, µs", 1e6*r.get.cpuEach())
		set("CPU for a range of 1,000, ms", 1e3*r.fetch.cpuEach())
	}
	set("Heap a name over all peers, values aside, kB", r.heap/1000)
	if !r.baseline {
		set("Links a name", r.links)
	}
	set("Gets that found nothing, %", 100*r.get.missed)
}
