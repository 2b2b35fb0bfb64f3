package experiment

import (
	"fmt"
	"slices"
	"testing"

	"github.com/skipgraph/skipgraph/internal/core/query"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

func config(peers, nodes, successors, alphabet, samples int) Config {
	return Config{Peers: peers, Nodes: nodes, Successors: successors, Alphabets: []int{alphabet}, Seed: 1, Samples: samples}
}

func TestADirectBuildEqualsWhatInsertsBuild(t *testing.T) {
	for _, c := range []Config{config(200, 1, 1, 2, 0), config(100, 1, 5, 2, 0), config(40, 12, 3, 2, 0), config(60, 4, 2, 4, 0), config(60, 2, 1, 16, 0), config(2, 30, 3, 2, 0)} {
		t.Run(fmt.Sprintf("%dx%d k=%d alphabet=%d", c.Peers, c.Nodes, c.Successors, c.Alphabets[0]), func(t *testing.T) {
			w := newWorld(c)
			defer w.Close()
			if err := w.growTo(t.Context(), c.Peers); err != nil {
				t.Fatal(err)
			}
			n := &network{layout: newLayout(w.nodes, c.Alphabets[0]), Config: c, alphabet: c.Alphabets[0]}
			for _, p := range w.Peers {
				built, inserted := n.build(n.layout.number[p.ID], 0).Graph.Links(), p.Index.Graph().Links()
				if len(built) == 0 || !slices.Equal(built, inserted) {
					t.Fatalf("%v was built with %v\nand inserts gave it %v", p, built, inserted)
				}
			}
		})
	}
}

// Inspect shows a node as the paper draws it, which is what the checker holds to
// the six constraints.
func TestEdgesAreThePapersLinks(t *testing.T) {
	n := newNetwork(config(300, 1, 1, 2, 0), 2)
	edges, err := n.edges(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	for p, got := range edges {
		node := n.peer(int32(p)).Graph.Handle(n.layout.nodes[0].Host, &wire.Inspect{Window: ring.Span{To: ring.End}, Limit: 1}).(*wire.Inspected).Nodes[0]
		var want []int32
		for _, link := range slices.Concat(node.Left, node.Right) {
			if link.IsNode() {
				want = append(want, n.layout.number[link.Host])
			}
		}
		if slices.Sort(want); !slices.Equal(got, slices.Compact(want)) {
			t.Fatalf("peer %d has edges to %v, and links to %v", p, got, want)
		}
	}
}

func TestComponentsAreCountedAmongSurvivors(t *testing.T) {
	path := [][]int32{{1}, {0, 2}, {1, 3}, {2, 4}, {3, 5}, {4, 6}, {5, 7}, {6}}
	if got, want := survive(path, func(p int32) bool { return p != 1 && p != 5 }), (survivors{alive: 6, primary: 3, isolated: 1}); got != want {
		t.Errorf("got %+v, want %+v", got, want)
	}
}

func TestAPageOf20Among10000PeersAsksAtMost100(t *testing.T) {
	const length = 20
	pages, n := 10, newNetwork(config(10_000, 4, 3, 2, 0), 2)
	if long() {
		pages = 100
	}
	asked, most := 0, 0
	for i := range pages {
		random := n.random(i)
		reader, first := n.peer(random.Int32N(int32(n.Peers))), n.Peers+random.IntN(len(n.layout.nodes)-n.Peers-length)
		q := query.Query{Window: ring.Span{From: n.layout.nodes[first].Before(), To: ring.End}, Limit: length, Trace: &query.Trace{}}
		var got []ring.Key
		for len(got) < length {
			page, err := reader.Read(t.Context(), q)
			if err != nil || len(page.Holes) > 0 || page.Window.IsEmpty() {
				t.Fatalf("window %v, holes %v, %v", page.Window, page.Holes, err)
			}
			for _, item := range page.Items {
				got = append(got, item.Key)
			}
			q.Window.From, q.Limit = page.Window.To, 2*(length-len(got))
		}
		if want := n.layout.nodes[first:][:length]; !slices.Equal(got[:length], want) {
			t.Fatalf("got %v, want %v", got, want)
		}
		asked, most = asked+q.Trace.Requests, max(most, q.Trace.Requests)
	}
	t.Logf("%.1f requests a page on average, and at most %d", ratio(asked, pages), most)
	if most > 100 {
		t.Errorf("a page took %d requests", most)
	}
}
