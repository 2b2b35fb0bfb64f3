package sim

import (
	"context"
	"flag"
	"fmt"
	"testing"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/query"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

var fullSize = flag.Bool("full", false, "run the cost tests with up to 1,000,000 names")

// sized returns full, or a fortieth of it.
func sized(full int) int {
	if *fullSize {
		return full
	}
	return full / 40
}

func meanHops(t *testing.T, w *World) float64 {
	const searches = 4000
	hops := 0
	for i, name := range randomNames(w, searches) {
		p := w.Peers[i%len(w.Peers)]
		succeed(t, w.Do(p, time.Minute, func(ctx context.Context) error {
			_, path, found := p.Index.Graph().Search(ctx, ring.Key{Name: name})
			if hops += len(path); !found {
				return fmt.Errorf("%v did not find the owner of %s", p, name)
			}
			return nil
		}))
	}
	return float64(hops) / searches
}

func linksPerNode(w *World) float64 {
	links, nodes := 0, 0
	for _, p := range w.Peers {
		stats := p.Index.Stats()
		links, nodes = links+stats.Links, nodes+stats.Nodes
	}
	return float64(links) / float64(nodes)
}

func TestCostsFollowPeersAndNotNames(t *testing.T) {
	t.Parallel()
	w := grown(t, Config{Seed: 1}, 50)
	each := sized(2000)
	scatter(t, w, each)
	hops, links := meanHops(t, w), linksPerNode(w)
	scatter(t, w, 9*each)
	moreHops, moreLinks := meanHops(t, w), linksPerNode(w)
	t.Logf("50 peers with %d names each: %.2f hops, %.2f links; with ten times as many: %.2f hops, %.2f links", each, hops, links, moreHops, moreLinks)
	if hops > 2.6 || links > 13 || moreHops > 1.1*hops || moreLinks > 1.1*links {
		t.Error("want at most 2.6 hops and 13 links, and neither to grow by more than a tenth")
	}
}

func TestABulkInsertTravelsInBatches(t *testing.T) {
	t.Parallel()
	w := grown(t, Config{Seed: 2}, 20)
	scatter(t, w, 100)
	c := costOf(w, func() { put(t, w.Peers[0], "v", randomNames(w, 2000)...) })
	if t.Logf("%+v", c); c.waves > 20 || c.requests > 19*c.waves {
		t.Error("want a few waves of at most one message a peer")
	}
}

func TestARunOfNamesIsLinkedOnlyAtItsEnds(t *testing.T) {
	t.Parallel()
	w := grown(t, Config{Seed: 3}, 10)
	scatter(t, w, 5)
	p, names := w.Peers[0], randomNames(w, 5000)
	for i := range names {
		names[i] = "8/" + names[i]
	}
	before := p.Index.Stats().Links
	put(t, p, "v", names...)
	if added := p.Index.Stats().Links - before; added > 2*9 {
		t.Errorf("the run added %d links", added)
	}
}

// lightInsert is the cost of inserts among the names of the given hosts.
func lightInsert(t *testing.T, seed uint64, heavy, each int) (c cost, largest int) {
	w := grown(t, Config{Seed: seed}, 50)
	scatter(t, w, 10)
	for _, p := range w.Peers[:heavy] {
		put(t, p, "v", randomNames(w, each)...)
	}
	settle(t, w)
	for _, p := range w.Peers {
		p.Lie = func(_, reply wire.Message) wire.Message {
			if walked, ok := reply.(*wire.Walked); ok {
				for _, placement := range walked.Views {
					largest = max(largest, len(placement.Hints))
				}
			}
			return reply
		}
	}
	c = costOf(w, func() {
		for i, name := range randomNames(w, 200) {
			put(t, w.Peers[10+i%40], "v", name)
		}
	})
	return c, largest
}

func TestSkewIsHarmless(t *testing.T) {
	t.Parallel()
	even, _ := lightInsert(t, 4, 0, 0)
	for _, heavy := range []int{1, 2} {
		each := sized(1_000_000) / heavy
		c, hints := lightInsert(t, 4, heavy, each)
		t.Logf("%d peers with %d names: 200 light inserts cost %+v, against %+v in an even network", heavy, each, c, even)
		if c.requests > 3*even.requests || c.waves > 3*even.waves || hints > 2*50 {
			t.Errorf("want at most three times as much, and two hints a peer in a reply, not %d", hints)
		}
	}
}

func TestARangeTakesFewWaves(t *testing.T) {
	t.Parallel()
	w := grown(t, Config{Seed: 5}, 50)
	scatter(t, w, 60)
	for _, reverse := range []bool{false, true} {
		var trace query.Trace
		window := ring.Span{From: ring.Key{Name: "2"}, To: ring.Key{Name: "e"}}
		rows, err := list(w.Peers[7], query.Query{Window: window, Reverse: reverse, Limit: 1000, Trace: &trace})
		if err != nil || len(rows) != 1000 || trace.Waves > 7 || trace.Requests > 2*49 {
			t.Errorf("reverse %v: %d rows (%v) in %d waves and %d requests", reverse, len(rows), err, trace.Waves, trace.Requests)
		}
	}
}
