package hybrid

import (
	"maps"
	"slices"
	"testing"

	"github.com/libp2p/go-libp2p/core/peer"
)

// balance is how a rule places names on a network, and again after one joins.
type balance struct {
	// busiest is the greatest load over the mean.
	busiest float64
	// moved is the share of names whose hosts changed.
	moved float64
}

func balanceOf(ids []peer.ID, pool int, names []point) (b balance) {
	before, after := view{}.withMembers(ids[1:], nil), view{}.withMembers(ids, nil)
	near := make([]member, 0, pool)
	hosts := func(v *view, name point) []peer.ID {
		near, _ := v.closest(near, name)
		return elect(near, name, DefaultReplicas, nil)
	}
	loads := map[peer.ID]float64{}
	for _, name := range names {
		old := hosts(before, name)
		for _, id := range old {
			loads[id] += float64(len(ids)-1) / float64(DefaultReplicas*len(names))
		}
		if !slices.Equal(old, hosts(after, name)) {
			b.moved += 1 / float64(len(names))
		}
	}
	b.busiest = slices.Max(slices.Collect(maps.Values(loads)))
	return b
}

// The smaller pools are here to be compared with: docs/hybrid.md quotes the log.
func TestEveryNetworkOfFiftyIsBalanced(t *testing.T) {
	networks, pools := 10, []int{candidates}
	if long {
		networks, pools = 200, []int{DefaultReplicas, bucketSize, candidates}
	}
	var names []point
	for _, name := range madeUpIDs(-1, 10_000) {
		names = append(names, pointOf(string(name)))
	}
	for _, pool := range pools {
		var worst balance
		uneven, disturbed := 0, 0
		for seed := range networks {
			b := balanceOf(madeUpIDs(seed, 51), pool, names)
			worst = balance{max(worst.busiest, b.busiest), max(worst.moved, b.moved)}
			if b.busiest > 1.35 {
				uneven++
			}
			if b.moved > 0.12 {
				disturbed++
			}
		}
		t.Logf("%d candidates: of %d networks, %d had a host above 1.35 times the mean (worst %.2f), and in %d a join moved over 12%% (worst %.1f%%)",
			pool, networks, uneven, worst.busiest, disturbed, 100*worst.moved)
		if pool == candidates && uneven+disturbed > 0 {
			t.Error("want none of either")
		}
	}
}
