package host

import (
	"cmp"
	"math"
	"slices"

	"github.com/cespare/xxhash/v2"

	"github.com/skipgraph/skipgraph/internal/core/ring"
)

// A placement ranks hosts by their IDs alone. This file brings in their zones and weights. It is pure.

// wideRanking is how many hosts are looked at for a bucket where those differ.
const wideRanking = 64

// breadth returns how many hosts to ask the placement for, so that the best n are among them.
func (v *view) breadth(n int) int {
	if v.varied {
		return max(n, wideRanking)
	}
	return n
}

// best returns the first n of the placement's ranking for a name, by weight and then by zone.
func (v *view) best(name string, ranking []ring.Peer, n int) []ring.Peer {
	if v.varied {
		ranking = acrossZones(v.byWeight(name, ranking), func(host ring.Peer) string { return v.of(host).site.Zone })
	}
	return ranking[:min(len(ranking), n)]
}

// byWeight moves the heavy hosts forward. One of weight w draws w-1 more places, and takes the
// best that it has. The others keep their order, so a new weight moves only that host's buckets.
func (v *view) byWeight(name string, ranking []ring.Peer) []ring.Peer {
	places := make(map[ring.Peer]float64, len(ranking))
	for i, host := range ranking {
		places[host] = float64(i) + 0.5
		if draws := v.of(host).site.Weight - 1; draws > 0 {
			uniform := float64(xxhash.Sum64String(name+host.ID())) / (1 << 64)
			leastOfDraws := 1 - math.Pow(uniform, 1/float64(draws))
			places[host] = min(places[host], leastOfDraws*float64(len(ranking)))
		}
	}
	return slices.SortedStableFunc(slices.Values(ranking), func(a, b ring.Peer) int { return cmp.Compare(places[a], places[b]) })
}

// acrossZones puts the first host of each zone before the second of any, and so on. Hosts with no zone are each a first.
func acrossZones[H any](hosts []H, zoneOf func(H) string) []H {
	var rounds [][]H
	met := map[string]int{}
	for _, h := range hosts {
		zone := zoneOf(h)
		round := met[zone]
		if zone != "" {
			met[zone]++
		}
		if round == len(rounds) {
			rounds = append(rounds, nil)
		}
		rounds[round] = append(rounds[round], h)
	}
	return slices.Concat(rounds...)
}
