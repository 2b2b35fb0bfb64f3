package bucket

import (
	"context"
	"slices"
	"sync"

	"github.com/tidwall/btree"

	"github.com/skipgraph/skipgraph/internal/core/query"
	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/scan"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

const (
	// maxCached bounds the cache, at about 15 MB.
	maxCached = 1 << 16
	// A read of the graph takes in from leastAhead to mostAhead buckets.
	leastAhead, mostAhead = 2, 2048
)

// bucket is what a caller believes of one. Nothing rests on that being right, since
// replicas say where they end and who their siblings are.
type bucket struct {
	start, end ring.Key
	// hosts must not be changed.
	hosts []ring.Peer
	// guessed is set until its replicas or the graph have shown it.
	guessed bool
}

func (b bucket) span() ring.Span { return ring.Span{From: b.start, To: b.end} }

// directory finds buckets in the graph, and caches them.
type directory struct {
	base   *records.Base
	caller *caller
	// spare is how many peers may be silent in a read of the graph. A bucket is linked by
	// a majority before it counts, so one of its nodes is still seen.
	spare int

	mu    sync.Mutex
	cache *btree.BTreeG[bucket]
	// ahead grows while reads of the graph bring news, and shrinks while they do not.
	ahead int
}

func newDirectory(base *records.Base, caller *caller, successors int) *directory {
	cache := btree.NewBTreeGOptions(func(a, b bucket) bool { return a.start.Less(b.start) }, btree.Options{NoLocks: true})
	return &directory{base: base, caller: caller, spare: min(caller.rule.minority(), successors-1), cache: cache, ahead: leastAhead}
}

// listing is what the graph has in the near part of a window.
type listing struct {
	// buckets ascend. Each ends at the next, and the last where the window does.
	buckets []bucket
	window  ring.Span
	// whole is set if no part was a hole, and certain if no host was done without either.
	whole, certain bool
	// owners are the hosts of the intervals there, and silent the peers behind the holes.
	owners, silent []ring.Peer
}

// list reads the graph until it has so many boundaries, or at least `least`.
func (d *directory) list(ctx context.Context, window ring.Span, reverse bool, least, want int, trace *query.Trace) (listing, error) {
	found := listing{whole: true, certain: true}
	var nodes []ring.Key
	reader := scan.Reader{Local: d.base.Local, Graph: d.base.Graph, Spare: d.spare, Hasty: true}
	pager := scan.Pager{Window: window, Reverse: reverse}
	for !pager.Done() && len(found.buckets) < least {
		page, err := reader.Read(ctx, query.Query{Window: pager.Window, Reverse: reverse, Limit: want, Trace: trace})
		if err != nil {
			return found, err
		}
		pager.Check(&page)
		for _, item := range page.Items {
			nodes = append(nodes, item.Key)
		}
		for _, hole := range slices.Concat(page.Tolerated, page.Holes) {
			if hole.From.IsNode() {
				nodes = append(nodes, hole.From)
			}
		}
		found.whole, found.certain = found.whole && len(page.Holes) == 0, found.certain && len(page.Holes)+len(page.Tolerated) == 0
		found.owners, found.silent = append(found.owners, page.Hosts...), append(found.silent, page.Silent...)
		found.window, _ = cutAt(window, far(page.Window, reverse), reverse)
		found.buckets = bucketsOf(nodes, found.window.To)
		pager.Pass(&page)
	}
	// A host may have ended its reply at a node, and a bucket is asked only between bounds.
	found.window = ring.Span{From: found.window.From.Before(), To: found.window.To.Before()}
	return found, nil
}

func bucketsOf(nodes []ring.Key, end ring.Key) (buckets []bucket) {
	slices.SortFunc(nodes, ring.Key.Compare)
	for i, node := range nodes {
		if i == 0 || nodes[i-1].Before() != node.Before() {
			start := node.Before().Clone()
			if i > 0 {
				buckets[len(buckets)-1].end = start
			}
			buckets = append(buckets, bucket{start: start, end: end.Before()})
		}
		if b := &buckets[len(buckets)-1]; !slices.Contains(b.hosts, node.Host) {
			b.hosts = append(b.hosts, node.Host)
		}
	}
	return buckets
}

// cover returns up to count buckets in a row, from the near end of a window. If it finds
// none, it returns the graph's listing of the near end, where there is then no bucket.
func (d *directory) cover(ctx context.Context, window ring.Span, reverse bool, count int, trace *query.Trace) (run []bucket, none listing, err error) {
	for steps := 0; len(run) < count && steps < 2*count+1 && !window.IsEmpty(); steps++ {
		b, covers := d.floor(window, reverse)
		if !covers && !reverse && b.end == window.From {
			if _, err := d.load(ctx, window, reverse, true, count-len(run), trace); err != nil {
				return nil, none, err
			}
			b, covers = d.floor(window, reverse)
		}
		if !covers {
			// Only the graph can show that there is no bucket. Others change the cache meanwhile.
			if none, err = d.load(ctx, window, reverse, false, count-len(run), trace); err != nil || len(none.buckets) == 0 {
				break
			}
			b = none.buckets[len(none.buckets)-1]
		}
		if last := len(run) - 1; last >= 0 && run[last].start == b.start {
			run = run[:last] // it goes further than was known
		}
		run = append(run, b)
		_, window = cutAt(window, far(b.span(), reverse), reverse)
	}
	if len(run) > 0 || reverse || err != nil {
		return run, none, err
	}
	right, err := d.list(ctx, window, false, 1, 1, trace)
	right.whole, right.certain = right.whole && none.whole, right.certain && none.certain
	right.owners, right.silent = append(right.owners, none.owners...), append(right.silent, none.silent...)
	if len(right.buckets) > 0 {
		right.window.To = right.buckets[0].start
	}
	return nil, right, err
}

// floor returns the last cached bucket that begins by the near end of a window, and
// whether it covers that.
func (d *directory) floor(window ring.Span, reverse bool) (found bucket, covers bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	edge := near(window, reverse)
	d.cache.Descend(bucket{start: edge}, func(b bucket) bool {
		if reverse && b.start == edge {
			return true
		}
		found, covers = b, edge.Less(b.end) || reverse && edge == b.end
		return false
	})
	return found, covers
}

// load caches the buckets about the near end of a window: those to its right if a cached
// bucket ends there, or else the one that holds it and those to the left.
func (d *directory) load(ctx context.Context, window ring.Span, reverse, adjoins bool, count int, trace *query.Trace) (listing, error) {
	asked := ring.Span{From: ring.FirstName, To: window.To}
	if adjoins {
		asked = ring.Span{From: window.From, To: ring.End}
	} else if !reverse {
		asked.To = window.From.After()
	}
	d.mu.Lock()
	want := max(d.ahead, min(count+1, mostAhead))
	d.mu.Unlock()
	found, err := d.list(ctx, asked, !adjoins, 1, want, trace)
	if err != nil {
		return found, err
	}

	d.mu.Lock()
	defer d.mu.Unlock()
	if left, ok := d.before(asked.From); ok && adjoins {
		if left.end = found.window.To; len(found.buckets) > 0 {
			left.end = found.buckets[0].start
		}
		d.set(left)
	}
	news := 0
	for i, b := range found.buckets {
		old, known := d.cache.Get(b)
		if i == len(found.buckets)-1 && known && b.end.Less(old.end) {
			b.end = old.end // the listing says only that it goes this far
		} else if !known {
			news++
		}
		d.set(b)
	}
	if d.ahead = max(d.ahead/8, leastAhead); 4*news > len(found.buckets) && news > 1 {
		d.ahead = min(8*want, mostAhead)
	}
	return found, nil
}

// learn takes in what a ballot showed of its bucket, and reports whether it was carried.
func learn[A any](d *directory, b *ballot[A]) bool {
	end, carried := b.reach(func(v *voter[A]) ring.Key { return v.End }, false)
	var hosts []ring.Peer
	if carried = carried && b.start.Less(end); carried {
		hosts = b.hosts()
	}
	fresh := func(v *voter[A]) bool { return v.State == wire.Fresh }
	unfilled := !carried && b.count(fresh) > 0 && b.count(fresh) == b.count(anyAnswer)

	if carried {
		d.guess(d.confirm(bucket{start: b.start, end: end, hosts: hosts}))
	} else {
		d.forget(b.start, unfilled)
	}
	return carried
}

// confirm caches a bucket, and returns what it has lost to a split since it was last cached.
// If a guessed bucket has split too, it returns nothing: only the graph knows how many follow.
func (d *directory) confirm(b bucket) (lost ring.Span) {
	d.mu.Lock()
	defer d.mu.Unlock()
	old, cached := d.cache.Get(b)
	if old.guessed || old.end != b.end || len(old.hosts) != len(b.hosts) || slices.ContainsFunc(b.hosts, func(p ring.Peer) bool { return !slices.Contains(old.hosts, p) }) {
		b.end = b.end.Clone()
		d.set(b)
	}
	if cached && !old.guessed {
		lost = ring.Span{From: b.end, To: old.end}
	}
	return lost
}

// guess caches a bucket that has been split off, with the hosts that the placement picks.
// That is mostly right, and saves a read of the graph.
func (d *directory) guess(span ring.Span) {
	if span.IsEmpty() || !isBoundary(span.From) {
		return
	}
	b := bucket{start: span.From, end: span.To, hosts: d.caller.placer.known(placementName(span.From), 0), guessed: true}
	d.mu.Lock()
	defer d.mu.Unlock()
	d.cache.Ascend(b, func(next bucket) bool {
		b.end = slices.MinFunc([]ring.Key{b.end, next.start}, ring.Key.Compare)
		return false
	})
	if len(b.hosts) > 0 && !b.span().IsEmpty() {
		d.set(b)
	}
}

// forget drops a bucket that gave no quorum. If it is unfilled, the one on its left is
// asked next, since that serves its range until it is fenced.
func (d *directory) forget(start ring.Key, unfilled bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	old, cached := d.cache.Delete(bucket{start: start})
	if left, ok := d.before(start); ok && cached && unfilled && left.end == start {
		left.end = old.end
		d.set(left)
	}
}

// The methods below need the lock held.

func (d *directory) before(key ring.Key) (left bucket, ok bool) {
	d.cache.Descend(bucket{start: key}, func(b bucket) bool {
		left, ok = b, b.start != key
		return !ok
	})
	return left, ok
}

// set caches a bucket in place of what it overlaps.
func (d *directory) set(b bucket) {
	var inside []bucket
	d.cache.Ascend(b, func(other bucket) bool {
		if other.start.Less(b.end) && other.start != b.start {
			inside = append(inside, other)
		}
		return other.start.Less(b.end)
	})
	for _, other := range inside {
		d.cache.Delete(other)
	}
	if left, ok := d.before(b.start); ok && b.start.Less(left.end) {
		left.end = b.start
		d.cache.Set(left)
	}
	if d.cache.Len() >= maxCached {
		d.cache.DeleteAt(int(d.base.Local.Env.Uint64() % maxCached))
	}
	d.cache.Set(b)
}
