package client

import (
	"cmp"
	"context"
	"slices"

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
	c.extend(ctx, chart, slices.Concat(known, c.cache.overlapping(window, false, wire.MaxLeads)), nil)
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
	if hasHole(chart.Tiles()) {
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
	}
}

// adopt caches the buckets that serve.
func (c *Client) adopt(tiles []Tile) {
	for _, t := range slices.Backward(tiles) {
		if t.Served {
			c.cache.confirm(t.Best.Descriptor)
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
func (chart *Chart) Tiles() (tiles []Tile) {
	var taken ring.SpanIndex[ring.Span]
	var unserved ring.SpanIndex[*Sighting]
	for _, s := range slices.SortedFunc(slices.Values(chart.Sightings), preferred) {
		span := s.Intersect(chart.Window)
		for _, free := range span.Without(taken.Overlapping(span)) {
			taken.Add(free, free)
			tiles = append(tiles, Tile{Span: free, Best: s, Served: s.Serves()})
		}
		if !s.Serves() {
			unserved.Add(s.Span, &s)
		}
	}
	for _, unknown := range chart.Window.Without(taken.Overlapping(chart.Window)) {
		tiles = append(tiles, Tile{Span: unknown, Absent: chart.silent})
	}
	for i := range tiles {
		if t := &tiles[i]; !t.Served {
			for _, s := range unserved.Overlapping(t.Span) {
				t.add(*s)
			}
		}
	}
	slices.SortFunc(tiles, func(a, b Tile) int { return a.From.Compare(b.From) })
	return tiles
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

func hasHole(tiles []Tile) bool { return len(Holes(tiles)) > 0 }
