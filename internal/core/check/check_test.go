package check_test

import (
	"context"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/check"
	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/wire"
	"github.com/skipgraph/skipgraph/internal/rig/sim"
)

// soundGraph returns, in order, the nodes of a graph that inserts have built.
func soundGraph(t *testing.T, seed uint64) []wire.NodeLinks {
	w := sim.New(sim.Config{Seed: seed})
	defer w.Close()
	err := w.Grow(8)
	for i := 0; i < 40 && err == nil; i++ {
		p := w.Peers[i*5%8]
		err = w.Do(p, time.Minute, func(ctx context.Context) error {
			return p.Index.Put(ctx, []records.Write{{Name: fmt.Sprintf("%02d", i)}})
		})
	}
	if err != nil {
		t.Fatal(err)
	}
	nodes := w.Links()
	slices.SortFunc(nodes, func(a, b wire.NodeLinks) int { return a.Key.Compare(b.Key) })
	return nodes
}

func broken(network check.Network, nodes []wire.NodeLinks) (rules []string) {
	for _, v := range check.Graph(network, nodes).Violations {
		rules = append(rules, v.Rule)
	}
	return rules
}

var network = check.Network{Name: sim.Network, Alphabet: 2}

// The first six cases are the constraints of the paper's section 3.4.
func TestEachRuleCatchesAPlantedFault(t *testing.T) {
	for _, test := range []struct {
		rule  string
		plant func(n []wire.NodeLinks)
	}{
		{check.RightIsGreater, func(n []wire.NodeLinks) { n[20].Right[0] = n[10].Key }},
		{check.LeftIsSmaller, func(n []wire.NodeLinks) { n[20].Left[0] = n[30].Key }},
		{check.RightPointsBack, func(n []wire.NodeLinks) { n[21].Left[0] = n[19].Key }},
		{check.LeftPointsBack, func(n []wire.NodeLinks) { n[19].Right[0] = n[21].Key }},
		{check.RightFollowsDown, func(n []wire.NodeLinks) { n[20].Right = []ring.Key{n[21].Key, {}} }},
		{check.LeftFollowsDown, func(n []wire.NodeLinks) { n[20].Left = []ring.Key{n[19].Key, {}} }},
		{check.RightPointsBack, func(n []wire.NodeLinks) { n[20].Right[0].Name += "deleted" }},
		{check.OneRing, func(n []wire.NodeLinks) { n[20].Owns = n[22].Key }},
		{check.OneRing, func(n []wire.NodeLinks) { n[20].State = wire.Pending }},
	} {
		nodes := soundGraph(t, 1)
		if rules := broken(network, nodes); len(rules) > 0 {
			t.Fatalf("a sound graph breaks %q", rules)
		}
		test.plant(nodes)
		if rules := broken(network, nodes); !slices.Contains(rules, test.rule) {
			t.Errorf("a breach of %q was reported as %q", test.rule, rules)
		}
	}
}

func TestEveryWrongLinkIsCaught(t *testing.T) {
	nodes := soundGraph(t, 2)
	for i := range nodes {
		for _, links := range [][]ring.Key{nodes[i].Left, nodes[i].Right} {
			for level, right := range links {
				if links[level] = (ring.Key{}); !right.IsNode() {
					links[level] = nodes[(i+1)%len(nodes)].Key
				}
				if len(broken(network, nodes)) == 0 {
					t.Errorf("%v: a wrong link at level %d passed", nodes[i].Key, level)
				}
				links[level] = right
			}
		}
	}
}

func TestTwoSoundGraphsAreNotOne(t *testing.T) {
	rules := slices.Compact(broken(network, append(soundGraph(t, 1), soundGraph(t, 2)...)))
	if !slices.Equal(rules, []string{check.OneRing}) {
		t.Errorf("got %q", rules)
	}
}
