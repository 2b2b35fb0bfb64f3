package graph

import (
	"context"
	"slices"
	"testing"
	"time"

	"github.com/skipgraph/skipgraph/internal/env"
	"github.com/skipgraph/skipgraph/internal/ring"
	"github.com/skipgraph/skipgraph/internal/wire"
)

// stillEnv is a world in which nothing happens by itself.
type stillEnv struct{ env.Env }

func (stillEnv) Uint64() uint64        { return 0 }
func (stillEnv) Now() time.Time        { return time.Time{} }
func (stillEnv) NewSignal() env.Signal { return stillSignal{} }

type stillSignal struct{}

func (stillSignal) Raise()                                    {}
func (stillSignal) Wait(context.Context, time.Duration) error { return nil }

var first, second = ring.PeerOf("first"), ring.PeerOf("second")

// hostOfAAndZ returns a peer whose node a owns everything up to its node z.
func hostOfAAndZ() (*Graph, *node) {
	g := New(Config{Self: self, Alphabet: 2, Successors: 3}, stillEnv{}, []ring.Key{nodeAt("a", self), nodeAt("z", self)})
	g.Install([]ring.Key{nodeAt("zz", second)})
	return g, g.get(nodeAt("a", self))
}

func applies(g *Graph, from ring.Peer, r wire.Relink) bool {
	swapped, ok := g.Handle(from, &wire.Swap{Relinks: []wire.Relink{r}}).(*wire.Swapped)
	return ok && swapped.Outcomes[0].Applied
}

func TestOfTwoRivalsForAnIntervalOneWins(t *testing.T) {
	g, a := hostOfAAndZ()
	seen := a.version
	if !applies(g, first, wire.Relink{Node: a.key, Version: seen, Right: nodeAt("m", first)}) || applies(g, second, wire.Relink{Node: a.key, Version: seen, Right: nodeAt("c", second)}) {
		t.Fatalf("a points at %v", a.right)
	}
}

func TestALateDuplicateDoesNotUndoADelete(t *testing.T) {
	g, a := hostOfAAndZ()
	z, insert := a.right, wire.Relink{Node: a.key, Version: a.version, Right: nodeAt("m", first)}
	if !applies(g, first, insert) || !applies(g, first, wire.Relink{Node: a.key, Version: a.version, Right: z}) {
		t.Fatal("the insert or the delete was refused")
	}
	if applies(g, first, insert) || a.right != z {
		t.Fatalf("a points at %v, which is gone", a.right)
	}
}

func TestOnlyALiveNodeTakesSwapsAndVouches(t *testing.T) {
	for _, state := range []wire.State{wire.Pending, wire.Leaving, wire.Rejoining} {
		g, a := hostOfAAndZ()
		g.setState(a, state)
		if applies(g, first, wire.Relink{Node: a.key, Version: a.version, Right: nodeAt("m", first)}) {
			t.Errorf("a node in state %d took a swap", state)
		}
		scanned := g.Handle(first, &wire.Scan{Window: ring.Span{From: ring.Key{Name: "a"}, To: ring.Key{Name: "y"}}, Want: 10, MaxBytes: 1000}).(*wire.Scanned)
		if len(scanned.Items) > 0 || !scanned.Unsure {
			t.Errorf("a node in state %d vouched: %+v", state, scanned)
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
	if !a.astray() || !slices.Contains(g.urgent, a) {
		t.Errorf("a points at %v, and nothing will mend that", a.right)
	}
}
