package client

import (
	"cmp"
	"context"
	"slices"
	"sort"

	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/descriptor"
	"github.com/skipgraph/skipgraph/internal/core/member"
	"github.com/skipgraph/skipgraph/internal/core/query"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

const (
	// maxHops bounds how far leads are followed, and maxSightings the buckets of one chart.
	maxHops, maxSightings = 8, 4096
	// membersAsked is how many members a chart asks besides those that the graph leads to. In
	// a small network that is all of them, so it works while the graph is broken.
	membersAsked = 8
	// lookBack is how many boundaries on the left may hide the bucket of a key.
	lookBack = 32
	// chartSize is how many buckets a chart of a long range takes in.
	chartSize = 128
)

// Chart is what has been found of the buckets in a window.
type Chart struct {
	Window    ring.Span
	Sightings []Sighting
	// silent are the members that a search of the graph had to do without.
	silent []ring.Peer
	seen   map[descriptor.ID]bool
	// tiles is nil until it has been worked out for these sightings.
	tiles []Tile
}

// Tile is a part of a chart's window. Either a quorum serves it, or it is a hole.
type Tile struct {
	ring.Span
	// Best is the bucket that serves it, or else the one that should. It has no Descriptor
	// if none is known.
	Best   Sighting
	Served bool
	// Remains are all the buckets that are known in a hole, and Absent the hosts that it lacks.
	Remains []Sighting
	Absent  []ring.Peer
}

// Follow charts a window from some descriptors and the cached ones, by their voters' leads alone.
func (c *Client) Follow(ctx context.Context, window ring.Span, known ...*descriptor.Descriptor) *Chart {
	chart := &Chart{Window: window, seen: map[descriptor.ID]bool{}}
	cached := c.cache.overlapping(window, false, wire.MaxLeads)
	// Those that the cache has replaced mostly lead only to what it has.
	c.extend(ctx, chart, append(cached, slices.DeleteFunc(slices.Clone(known), c.cache.outranks)...), nil)
	if !chart.served() {
		c.extend(ctx, chart, known, nil)
	}
	c.adopt(chart.Tiles())
	return chart
}

// Explore charts the near end of a query's window, for about Limit buckets. It asks the graph
// and some members too, and so finds the buckets that no lead leads to.
func (c *Client) Explore(ctx context.Context, q query.Query, known ...*descriptor.Descriptor) (*Chart, error) {
	found := slices.Clone(known)
	collect := func(heard []*descriptor.Descriptor) bool {
		found = append(found, heard...)
		return false
	}
	page, err := c.search(ctx, q, collect)
	if err != nil {
		return nil, err
	}
	// A host may have ended its reply at a node, and buckets end only at bounds.
	chart := &Chart{Window: q.Window, silent: page.Silent, seen: map[descriptor.ID]bool{}}
	chart.endAt(page.Window.Far(q.Reverse).Before(), q.Reverse)
	collect(c.askMembers(ctx, chart, q))
	c.extend(ctx, chart, append(found, c.cache.overlapping(chart.Window, q.Reverse, wire.MaxLeads)...), q.Trace)

	// Nodes that are left over may lie between a key and those of its bucket.
	if !chart.served() {
		found = nil
		left := query.Query{Window: ring.Span{From: ring.FirstName, To: chart.Window.From}, Reverse: true, Limit: lookBack, Trace: q.Trace}
		if _, err := c.search(ctx, left, collect); err != nil {
			return nil, err
		}
		c.extend(ctx, chart, found, q.Trace)
	}
	c.adopt(chart.Tiles())
	return chart, ctx.Err()
}

// ExploreAll charts all of a window, a part at a time.
func (c *Client) ExploreAll(ctx context.Context, window ring.Span, known ...*descriptor.Descriptor) (*Chart, error) {
	whole := &Chart{Window: window, seen: map[descriptor.ID]bool{}}
	for !window.IsEmpty() {
		part, err := c.Explore(ctx, query.Query{Window: window, Limit: chartSize}, known...)
		if err != nil {
			return nil, err
		}
		for _, s := range part.Sightings {
			if !whole.seen[s.ID()] {
				whole.seen[s.ID()], whole.Sightings = true, append(whole.Sightings, s)
			}
		}
		whole.silent, window.From = ring.Union(whole.silent, part.silent...), part.Window.To
	}
	return whole, nil
}

// endAt shortens the window, unless nothing would be left of it.
func (chart *Chart) endAt(edge ring.Key, reverse bool) {
	if head, _ := chart.Window.CutAt(edge, reverse); !head.IsEmpty() {
		chart.Window = head
	}
}

// askMembers returns the buckets that a few members hold in a chart's window. The chart ends
// where one of them has too many to tell.
func (c *Client) askMembers(ctx context.Context, chart *Chart, q query.Query) (found []*descriptor.Descriptor) {
	var members []ring.Peer
	for range membersAsked {
		if p := c.local.Members.Pick(c.local.Env.Uint64(), members); !p.IsZero() {
			members = append(members, p)
		}
	}
	questions := member.ToEach(append(members, c.local.Self), wire.Inquiry{Window: chart.Window, Reverse: q.Reverse})
	traceWave(q.Trace, c.local.Self, questions)
	for _, report := range c.Ask(ctx, questions, nil) {
		if report == nil {
			continue
		}
		if found = append(found, report.Leads...); len(report.Leads) == wire.MaxLeads {
			chart.endAt(report.Leads[wire.MaxLeads-1].Near(q.Reverse), q.Reverse)
		}
	}
	return found
}

// extend examines the descriptors that are new to a chart, and those that their voters lead to.
func (c *Client) extend(ctx context.Context, chart *Chart, found []*descriptor.Descriptor, trace *query.Trace) {
	for range maxHops {
		var news []*descriptor.Descriptor
		for _, b := range found {
			if b.Overlaps(chart.Window) && !chart.seen[b.ID()] && len(chart.seen) < maxSightings {
				chart.seen[b.ID()], news = true, append(news, b)
			}
		}
		if len(news) == 0 {
			return
		}
		found = nil
		for _, s := range c.examineAll(ctx, news, chart.Window, trace) {
			chart.Sightings = append(chart.Sightings, s)
			for _, report := range s.Reports {
				if report != nil && !s.Serves() {
					found = append(found, report.Leads...)
				}
			}
		}
		if chart.tiles = nil; chart.served() {
			return
		}
	}
}

// adopt caches the buckets that serve.
func (c *Client) adopt(tiles []Tile) {
	for _, t := range slices.Backward(tiles) {
		if t.Served {
			c.confirm(t.Best.Descriptor)
		}
	}
}

// preferred orders the buckets that overlap. Of two that serve, one with more voters comes
// first, since a liar alone can be the quorum of few.
func preferred(a, b Sighting) int {
	switch aServes, bServes := a.Serves(), b.Serves(); {
	case aServes && bServes:
		return cmp.Or(len(b.Voters)-len(a.Voters), b.Compare(a.Descriptor))
	case aServes:
		return -1
	case bServes:
		return 1
	}
	return b.Compare(a.Descriptor)
}

// Tiles cuts the window into what is served and the holes, in order.
func (chart *Chart) Tiles() []Tile {
	if chart.tiles != nil {
		return chart.tiles
	}
	var tiles []Tile
	// overlapping returns the positions of the tiles so far that overlap a span.
	overlapping := func(span ring.Span) (from, to int) {
		from = sort.Search(len(tiles), func(i int) bool { return span.From.Less(tiles[i].To) })
		return from, sort.Search(len(tiles), func(i int) bool { return !tiles[i].From.Less(span.To) })
	}
	fill := func(span ring.Span, model Tile) {
		from, to := overlapping(span)
		for _, free := range span.Without(spansOf(tiles[from:to])) {
			at, _ := overlapping(free)
			model.Span = free
			tiles = slices.Insert(tiles, at, model)
		}
	}
	sightings := slices.SortedFunc(slices.Values(chart.Sightings), preferred)
	for _, s := range sightings {
		fill(s.Intersect(chart.Window), Tile{Best: s, Served: s.Serves()})
	}
	fill(chart.Window, Tile{Absent: chart.silent})
	for _, s := range sightings {
		from, to := overlapping(s.Span)
		for i := from; i < to; i++ {
			if !tiles[i].Served {
				tiles[i].add(s)
			}
		}
	}
	chart.tiles = tiles
	return tiles
}

func spansOf(tiles []Tile) []ring.Span {
	spans := make([]ring.Span, len(tiles))
	for i, t := range tiles {
		spans[i] = t.Span
	}
	return spans
}

// served reports whether the chart has no hole.
func (chart *Chart) served() bool {
	var spans []ring.Span
	for _, s := range chart.Sightings {
		if s.Serves() {
			spans = append(spans, s.Span)
		}
	}
	return len(chart.Window.Without(spans)) == 0
}

func (t *Tile) add(s Sighting) {
	t.Remains = append(t.Remains, s)
	if t.Needs(s) {
		t.Absent = ring.Union(t.Absent, s.hosts(func(r *wire.Report) bool { return r == nil })...)
	}
}

// Needs reports whether a hole waits for a bucket: the one that should serve it, or the one
// from which that is filled.
func (t *Tile) Needs(s Sighting) bool {
	filled := t.Best.Any(func(r *wire.Report) bool { return r.State.Filled() })
	return s.ID() == t.Best.ID() || !filled && t.Best.Succeeds(s.Descriptor)
}

// Changing reports whether a hole is only that of a change that is under way.
func (t *Tile) Changing() bool {
	return len(t.Absent) == 0 && slices.ContainsFunc(t.Remains, func(s Sighting) bool {
		return t.Needs(s) && s.Any(func(r *wire.Report) bool { return r.State.Changing() })
	})
}

// Holes returns those of the tiles that no quorum serves.
func Holes(tiles []Tile) []Tile {
	return slices.DeleteFunc(slices.Clone(tiles), func(t Tile) bool { return t.Served })
}
