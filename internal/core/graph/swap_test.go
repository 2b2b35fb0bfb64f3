package graph

import (
	"reflect"
	"slices"
	"testing"

	"github.com/skipgraph/skipgraph/internal/core/env/envtest"
	"github.com/skipgraph/skipgraph/internal/core/member"
	"github.com/skipgraph/skipgraph/internal/core/query"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

var first, second = ring.PeerOf("first"), ring.PeerOf("second")

// hostOfAAndZ returns a peer whose node a owns everything up to its node z.
func hostOfAAndZ() (*Graph, *node) {
	g := New(Config{Alphabet: 2, Successors: 3}, member.NewLocal(member.Config{Self: self, Env: envtest.New(nil)}))
	g.Restore([]ring.Key{nodeAt("a", self), nodeAt("z", self)})
	g.Install([]ring.Key{nodeAt("zz", second)})
	return g, g.topo.index.get(nodeAt("a", self))
}

func applies(g *Graph, from ring.Peer, r wire.Relink) bool {
	swapped, ok := g.Handle(from, &wire.Swap{Relinks: []wire.Relink{r}}).(*wire.Swapped)
	return ok && swapped.Outcomes[0].Applied
}

func TestOnlyALiveNodeTakesSwapsAndOwnsAnInterval(t *testing.T) {
	for _, state := range []wire.State{wire.Pending, wire.Leaving, wire.Rejoining} {
		g, a := hostOfAAndZ()
		g.topo.setState(a, state)
		if applies(g, first, wire.Relink{Node: a.key, Version: a.version, Right: nodeAt("m", first)}) {
			t.Errorf("a node in state %d took a swap", state)
		}
		scanned := g.List(&wire.Scan{Query: query.Query{Window: ring.Span{From: ring.Key{Name: "a"}, To: ring.Key{Name: "y"}}, Limit: 10}, Budget: 1000})
		var want []wire.Item
		if state == wire.Rejoining { // it exists, but claims no interval
			want = []wire.Item{{Key: a.key}}
		}
		if !reflect.DeepEqual(scanned.Items, want) || !scanned.Unsure {
			t.Errorf("a node in state %d was listed as %+v", state, scanned)
		}
	}
}

func TestAWalkNeverMovesAStoredLink(t *testing.T) {
	g, a := hostOfAAndZ()
	m, right := nodeAt("m", first), a.right
	g.Handle(first, &wire.Walk{Gaps: []wire.Gap{{Left: m, Right: m}}})
	if a.right != right || a.successor().key() != m {
		t.Fatalf("a owns up to %v and routes to %v", a.right, a.successor().key())
	}
}

// In a split, another host's swap may take out the node that an own one points at.
func TestANoticeOfADeleteHasEveryGapThatLostALinkWalked(t *testing.T) {
	g, a := hostOfAAndZ()
	if !applies(g, first, wire.Relink{Node: a.key, Version: a.version, Right: nodeAt("m", first)}) {
		t.Fatal("the insert was refused")
	}
	g.Handle(first, &wire.Walk{Gaps: []wire.Gap{{Left: ring.Anchor(first), Right: ring.Anchor(first), Hints: []ring.Key{a.key}}}})
	if !a.mayBeMislinked() || !slices.Contains(g.topo.repairs.urgent, a) {
		t.Errorf("a points at %v, and nothing will mend that", a.right)
	}
}
