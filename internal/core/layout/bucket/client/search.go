package client

import (
	"context"
	"slices"

	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/descriptor"
	"github.com/skipgraph/skipgraph/internal/core/member"
	"github.com/skipgraph/skipgraph/internal/core/query"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/scan"
	"github.com/skipgraph/skipgraph/internal/core/timing"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

// find returns up to count buckets in a row from the near end of a window. It asks the graph
// if the cache has none. They may be out of date, and there may be none.
func (c *Client) find(ctx context.Context, window ring.Span, reverse bool, count int, trace *query.Trace) ([]*descriptor.Descriptor, error) {
	if run, _ := c.cache.run(window, reverse, count); len(run) > 0 {
		return run, nil
	}
	// It looks past the window, for the sake of later calls.
	onward, wanted, news := ring.Span{From: window.From, To: ring.End}, c.cache.lookAhead(count), 0
	if reverse {
		onward = ring.Span{From: ring.FirstName, To: window.To}
	}
	_, err := c.search(ctx, query.Query{Window: onward, Reverse: reverse, Limit: wanted, Trace: trace}, func(heard []*descriptor.Descriptor) bool {
		news += c.hear(heard)
		run, rest := c.cache.run(onward, reverse, wanted)
		return len(run) == wanted || rest.IsEmpty()
	})
	c.cache.searched(wanted, news)
	run, _ := c.cache.run(window, reverse, count)
	return run, err
}

// Guess returns the bucket at the start of a window by the cache or the graph, if either knows one. It may be out of date.
func (c *Client) Guess(ctx context.Context, window ring.Span) ([]*descriptor.Descriptor, error) {
	return c.find(ctx, window, false, 1, nil)
}

// Serving returns the buckets that a quorum serves in the first part of a window, and the rest of the
// window. It sees to the founding of the network, if that is due.
func (c *Client) Serving(ctx context.Context, window ring.Span) (buckets []*descriptor.Descriptor, rest ring.Span, err error) {
	c.Found(ctx)
	chart, err := c.Explore(ctx, query.Query{Window: window, Limit: chartSize})
	if err != nil {
		return nil, rest, err
	}
	for _, t := range chart.Tiles() {
		if t.Served {
			buckets = append(buckets, t.Best.Descriptor)
		}
	}
	return buckets, ring.Span{From: chart.Window.To, To: window.To}, nil
}

// search reads the graph's nodes at the near end of a window, and shows hear the descriptors
// that their hosts have there, until it has enough.
func (c *Client) search(ctx context.Context, q query.Query, hear func([]*descriptor.Descriptor) (enough bool)) (scan.Page, error) {
	reader := scan.Reader{
		Local: c.local, Graph: c.Base.Graph, Hasty: true,
		// One host of a bucket is enough to learn of it.
		Spare: min(c.Base.Settings().Replicas, c.Successors) - 1,
		Heard: func(reply *wire.Scanned) bool { return hear(reply.Buckets) },
	}
	return reader.Read(ctx, q)
}

// Locate returns the bucket that serves the near end of a window, with its voters' answers to
// an inquiry. It makes two attempts, and waits for nothing.
func (c *Client) Locate(ctx context.Context, window ring.Span, reverse bool, q wire.Inquiry) (Sighting, bool) {
	if cached, _ := c.cache.run(window, reverse, 1); len(cached) > 0 {
		if s := c.Examine(ctx, cached[0], q, Sighting.Serves); s.Serves() {
			return s, true
		}
	}
	near := query.Query{Window: window, Reverse: reverse, Limit: 1}
	chart, err := c.Explore(ctx, near)
	if err != nil {
		return Sighting{}, false
	}
	if tile := tileAt(chart.Tiles(), near); tile.Served {
		s := c.Examine(ctx, tile.Best.Descriptor, q, Sighting.Serves)
		return s, s.Serves()
	}
	return Sighting{}, false
}

// LastingHoles returns the holes of a window, once a read would give up on each.
func (c *Client) LastingHoles(ctx context.Context, window ring.Span) ([]Tile, error) {
	retry := c.newRetrier(Usual)
	for {
		chart, err := c.ExploreAll(ctx, window)
		if err != nil {
			return nil, err
		}
		holes := Holes(chart.Tiles())
		retry.attempts++
		if !slices.ContainsFunc(holes, func(t Tile) bool { return !retry.hopeless(&t) && !retry.overdue(&t) }) {
			return holes, nil
		}
		if err := c.local.Env.Sleep(ctx, timing.ChangePoll.Max); err != nil {
			return nil, err
		}
	}
}

// Holdings returns the buckets of which each host has replicas in a window, and the hosts that were silent.
func Holdings(hosts []ring.Peer, window ring.Span, ask func([]member.Question[wire.Inquiry]) []*wire.Report) (held [][]*descriptor.Descriptor, silent []ring.Peer) {
	held = make([][]*descriptor.Descriptor, len(hosts))
	for wave := member.ToEach(hosts, wire.Inquiry{Window: window}); len(wave) > 0; {
		asked := wave
		wave = nil
		for i, report := range ask(asked) {
			q, n := asked[i], slices.Index(hosts, asked[i].To)
			if report == nil {
				silent = append(silent, q.To)
				continue
			}
			for _, b := range report.Leads {
				// One that reaches in from the left was on an earlier page.
				if q.Item.Window == window || !b.From.Less(q.Item.Window.From) {
					held[n] = append(held[n], b)
				}
			}
			if len(report.Leads) < wire.MaxLeads {
				continue
			}
			if last := report.Leads[wire.MaxLeads-1].From; q.Item.Window.From.Less(last) {
				held[n] = slices.DeleteFunc(held[n], func(b *descriptor.Descriptor) bool { return b.From == last })
				q.Item.Window.From = last
				wave = append(wave, q)
			}
		}
	}
	return held, silent
}
