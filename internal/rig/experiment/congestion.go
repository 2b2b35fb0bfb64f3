package experiment

import (
	"context"
	"math/bits"
)

// searchesPerTarget shares the cost of ranking the peers round a target.
const searchesPerTarget = 10

// band sums up the peers that lie between the ends of searches, at distances from
// one power of two up to the next.
type band struct {
	passed, asked int
	// allowed is how many of the passed peers the paper's bound lets be asked.
	allowed float64
}

// Congestion measures how likely a search is to ask a peer that lies between its
// ends, by that peer's distance d from the target. The paper's bound is 2/(d+1).
func Congestion(ctx context.Context, c Config) (Table, error) {
	table := Table{
		Columns: []string{"distance", "last_distance", "load", "bound"},
		plots:   []plot{{title: "Share of searches that ask a peer", x: "distance", y: []string{"load", "bound"}, logX: true, logY: true}},
	}
	n := newNetwork(c, c.Alphabets[0])
	allowedBelow := make([]float64, c.Peers+1)
	for d := 1; d < c.Peers; d++ {
		allowedBelow[d+1] = allowedBelow[d] + 2/float64(d+1)
	}
	targets := (c.Samples + searchesPerTarget - 1) / searchesPerTarget
	samples, err := gather(ctx, c, "searching", targets, func(i int) []band { return n.crowd(ctx, i, allowedBelow) })
	if err != nil {
		return table, err
	}
	bands := make([]band, bits.Len(uint(c.Peers)))
	for _, sample := range samples {
		if sample == nil {
			return table, errMissed
		}
		for i, b := range sample {
			bands[i] = band{bands[i].passed + b.passed, bands[i].asked + b.asked, bands[i].allowed + b.allowed}
		}
	}
	for i, b := range bands {
		if b.passed > 0 {
			last := min(2<<i, c.Peers) - 1
			table.Rows = append(table.Rows, []float64{float64(int(1) << i), float64(last), ratio(b.asked, b.passed), b.allowed / float64(b.passed)})
		}
	}
	return table, nil
}

// crowd sends searches to one random target. It returns nil if one of them misses.
func (n *network) crowd(ctx context.Context, sample int, allowedBelow []float64) []band {
	random := n.random(sample)
	target := random.Int32N(int32(len(n.layout.nodes)))
	distance := n.layout.distances(target)
	bands := make([]band, bits.Len(uint(n.Peers)))
	for range searchesPerTarget {
		from := random.Int32N(int32(n.Peers))
		path, ok := n.search(ctx, n.peer(from), target)
		if !ok {
			return nil
		}
		for _, p := range path {
			if d := distance[n.layout.number[p]]; d > 0 {
				bands[bits.Len(uint(d))-1].asked++
			}
		}
		for i := 0; 1<<i < distance[from]; i++ {
			first, end := 1<<i, min(2<<i, int(distance[from]))
			bands[i].passed += end - first
			bands[i].allowed += allowedBelow[end] - allowedBelow[first]
		}
	}
	return bands
}

// distances ranks the peers by their nearest node at or before target, going left
// round the ring, because searches close in from that side.
func (l *layout) distances(target int32) []int32 {
	distance := make([]int32, l.peers())
	for node, rank := target, int32(1); int(rank) < len(distance); node = l.lists[0][left][node] {
		if p := l.host[node]; distance[p] == 0 && p != l.host[target] {
			distance[p] = rank
			rank++
		}
	}
	return distance
}
