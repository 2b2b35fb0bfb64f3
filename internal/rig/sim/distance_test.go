package sim

import (
	"cmp"
	"slices"
	"testing"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/graph"
	"github.com/skipgraph/skipgraph/internal/core/ring"
)

func TestARouteTakesTheNearestOfEquallyGoodHosts(t *testing.T) {
	t.Parallel()
	w := grown(t, Config{Seed: 1}, 4)
	local := w.Peers[0].Index.Reader().Local
	// The host that sorts last is the nearest by key, and here the farthest by delay.
	hosts := slices.SortedFunc(slices.Values(w.Peers[1:]), func(a, b *Peer) int { return a.ID.Compare(b.ID) })
	for i, p := range hosts {
		p.Lag = time.Duration(i) * 20 * time.Millisecond
	}
	w.Run(10 * time.Second)
	node := func(name string, host int) ring.Key { return ring.Key{Name: name, Host: hosts[host].ID} }
	siblings := []ring.Key{node("m", 0), node("m", 1), node("m", 2)}
	for what, test := range map[string]struct {
		route         graph.Route
		nearest, want ring.Key
	}{
		"hosts of a bucket":   {route: graph.Route{Leads: siblings, AnyHost: true}, want: siblings[0]},
		"hosts that differ":   {route: graph.Route{Leads: siblings}, want: siblings[2]},
		"a bucket further on": {route: graph.Route{Leads: []ring.Key{siblings[0], node("n", 2)}, AnyHost: true}, want: node("n", 2)},
		"one did not lead on": {route: graph.Route{Leads: siblings[1:], AnyHost: true}, nearest: siblings[0], want: siblings[2]},
	} {
		if got := test.route.Next(local, ring.Key{Name: "z"}, test.nearest); got != test.want {
			t.Errorf("%s: went to %v, want %v", what, got, test.want)
		}
	}
}

func TestAClientMostlyBeginsInItsOwnRegion(t *testing.T) {
	t.Parallel()
	const far, routes = 50 * time.Millisecond, 100
	w := grown(t, Config{Seed: 1, Net: NetConditions{Regions: [][]time.Duration{{0, far}, {far, 0}}}}, 6)
	client, near := joinedClient(t, w), 0
	for range routes {
		if first := new(graph.Route).Next(client.Index.Reader().Local, ring.FirstName, ring.Key{}); w.byID[first.Host].number%2 == client.number%2 {
			near++
		}
	}
	if near < routes*9/10 {
		t.Errorf("%d of %d routes began nearby", near, routes)
	}
}

func TestThePlacementElectsAmongTheClosestMembers(t *testing.T) {
	t.Parallel()
	w, v := New(Config{Seed: 1}), &placement{}
	for _, name := range randomNames(w, 500) {
		v.set(ring.PeerOf(name), true)
		to := w.Rand.Uint64()
		byDistance := func(a, b ring.Peer) int { return cmp.Compare(a.Hash()^to, b.Hash()^to) }
		want := slices.SortedFunc(slices.Values(v.members), byDistance)[:min(candidates, len(v.members))]
		if got := slices.SortedFunc(slices.Values(v.closest(to)), byDistance); !slices.Equal(got, want) {
			t.Fatalf("among %d members the closest are %v, want %v", len(v.members), got, want)
		}
	}
}
