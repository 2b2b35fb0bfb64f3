package experiment

import (
	"context"
	"errors"
	"math/rand/v2"
)

// failureSteps are the shares of failed peers, in ascending order.
var failureSteps = []float64{0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9}

// Failures fails peers at random, and measures what is left before any repair.
func Failures(ctx context.Context, c Config) (Table, error) {
	table := Table{
		Columns: []string{"p", "primary", "isolated", "failed_searches"},
		plots:   []plot{{title: "Random failures, before any repair", x: "p", y: []string{"primary", "isolated", "failed_searches"}}},
	}
	n := newNetwork(c, c.Alphabets[0])
	failed, err := n.failedSearches(ctx, failureSteps)
	if err != nil {
		return table, err
	}
	edges, err := n.edges(ctx)
	if err != nil {
		return table, err
	}
	for step, p := range failureSteps {
		rest := survive(edges, func(peer int32) bool { return n.fate[peer] >= p })
		table.Rows = append(table.Rows, []float64{p, ratio(rest.primary, rest.alive), ratio(rest.isolated, rest.alive), ratio(failed[step], c.Samples)})
	}
	return table, nil
}

// failedSearches counts the failures at each step. Every step tries the same
// searches, between peers that survive them all, and so finds most peers built.
func (n *network) failedSearches(ctx context.Context, steps []float64) ([]int, error) {
	var hardy []int32
	for p, fate := range n.fate {
		if fate >= steps[len(steps)-1] {
			hardy = append(hardy, int32(p))
		}
	}
	if len(hardy) < 2 {
		return nil, errors.New("fewer than two peers survive to search for each other; use more peers")
	}
	samples, err := gather(ctx, n.Config, "searching among failed peers", n.Samples, func(i int) []bool {
		random, found := n.random(i), make([]bool, len(steps))
		from, to := twoOf(random, len(hardy))
		target := n.layout.hosted[hardy[to]][random.IntN(n.Nodes)]
		for step, p := range steps {
			_, found[step] = n.search(ctx, n.build(hardy[from], p), target)
		}
		return found
	})
	failed := make([]int, len(steps))
	for _, found := range samples {
		for step, ok := range found {
			if !ok {
				failed[step]++
			}
		}
	}
	return failed, err
}

// twoOf returns two different numbers below n.
func twoOf(random *rand.Rand, n int) (a, b int) {
	a = random.IntN(n)
	return a, (a + 1 + random.IntN(n-1)) % n
}

// survivors counts the live peers: all, those of the largest connected component,
// and those with no live neighbour.
type survivors struct{ alive, primary, isolated int }

func survive(edges [][]int32, alive func(peer int32) bool) (s survivors) {
	seen := make([]bool, len(edges))
	var component []int32
	visit := func(p int32) {
		if !seen[p] && alive(p) {
			seen[p], component = true, append(component, p)
		}
	}
	for p := range int32(len(edges)) {
		component = component[:0]
		visit(p)
		for i := 0; i < len(component); i++ {
			for _, neighbour := range edges[component[i]] {
				visit(neighbour)
			}
		}
		s.alive, s.primary = s.alive+len(component), max(s.primary, len(component))
		if len(component) == 1 {
			s.isolated++
		}
	}
	return s
}
