package experiment

import (
	"context"
	"math"
)

// Expansion plays an adversary who sees the whole graph. For each number of
// victims it tries stretches of the lists of every level, and fails all the
// neighbours of the stretch that has fewest.
func Expansion(ctx context.Context, c Config) (Table, error) {
	table := Table{
		Columns: []string{"victims", "failed", "cut_off", "bound"},
		plots:   []plot{{title: "Peers cut off by aimed failures", x: "failed", y: []string{"cut_off", "bound"}, logX: true, logY: true}},
	}
	n := newNetwork(c, c.Alphabets[0])
	edges, err := n.edges(ctx)
	if err != nil {
		return table, err
	}
	// The paper's theorem on expansion, with the least constant that it allows.
	perFailure := 6 * math.Log(float64(c.Peers)) / math.Log(1.5)
	for victims := 1; victims <= max(c.Peers/8, 1); victims *= 4 {
		dead, failed, err := n.cheapestCut(ctx, edges, victims)
		if err != nil {
			return table, err
		}
		rest := survive(edges, func(p int32) bool { return !dead[p] })
		table.Rows = append(table.Rows, []float64{float64(victims), float64(failed), float64(rest.alive - rest.primary), float64(failed) * perFailure})
	}
	return table, nil
}

func (n *network) cheapestCut(ctx context.Context, edges [][]int32, victims int) (dead []bool, failed int, err error) {
	try := func(i int) ([]bool, int) {
		random := n.random(i)
		// Higher lists are too short, and level 0 always has a stretch.
		for level := i % len(n.layout.lists); ; level /= 2 {
			if stretch := n.layout.stretch(level, random.Int32N(int32(len(n.layout.nodes))), victims); len(stretch) == victims {
				return boundary(edges, stretch)
			}
		}
	}
	costs, err := gather(ctx, n.Config, "choosing victims", n.Samples, func(i int) int {
		_, failed := try(i)
		return failed
	})
	if err != nil {
		return nil, 0, err
	}
	cheapest := 0
	for i, cost := range costs {
		if cost < costs[cheapest] {
			cheapest = i
		}
	}
	dead, failed = try(cheapest)
	return dead, failed, nil
}

// stretch returns up to count peers that follow each other in a node's list.
func (l *layout) stretch(level int, start int32, count int) (peers []int32) {
	taken := make([]bool, l.peers())
	for node := start; len(peers) < count; {
		if p := l.host[node]; !taken[p] {
			taken[p], peers = true, append(peers, p)
		}
		if node = l.lists[level][right][node]; node == start {
			break
		}
	}
	return peers
}

// boundary marks and counts the neighbours of a set that lie outside it.
func boundary(edges [][]int32, set []int32) (marked []bool, count int) {
	marked = make([]bool, len(edges))
	for _, p := range set {
		marked[p] = true
	}
	for _, p := range set {
		for _, neighbour := range edges[p] {
			if !marked[neighbour] {
				marked[neighbour] = true
				count++
			}
		}
	}
	for _, p := range set {
		marked[p] = false
	}
	return marked, count
}
