// Package experiment repeats the measurements of the skip graph paper on the
// product's own graph code. A seed decides every figure.
//
// Search, Failures, Congestion and Expansion build their graph directly, which
// reaches the paper's 131,072 nodes. Costs, Churn, Growth and Scale run whole
// peers in the simulator.
package experiment

import (
	"context"
	"io"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

// Config sizes an experiment. The caller checks the ranges.
type Config struct {
	// Nodes is how many each of the Peers hosts, its anchor included.
	Peers, Nodes int
	Successors   int
	// Alphabets has one element, except for Search, which compares them.
	Alphabets []int
	Seed      uint64
	// Samples is how many searches, operations or runs stand behind a data point.
	Samples int

	// Replicas and Log are for Churn: see sim.Scenario.
	Replicas int
	Log      io.Writer

	// These are for Growth and Scale. Window is the virtual time over which a data point is measured.
	ReplicaCounts     []int
	Names, BucketSize int
	Window            time.Duration
	// Sessions are the mean times for which a host of Scale stays.
	Sessions []time.Duration

	// Progress, if set, is told how much of a stage is done. Calls do not overlap.
	Progress func(stage string, done, total int)
}

func (c Config) report(stage string, done, total int) {
	if c.Progress != nil {
		c.Progress(stage, done, total)
	}
}

// sizes returns the numbers of peers to measure: c.Peers, and quarters of it.
func (c Config) sizes() []int {
	const smallest = 16
	sizes := []int{c.Peers}
	for n := c.Peers / 4; n >= smallest; n /= 4 {
		sizes = append(sizes, n)
	}
	slices.Reverse(sizes)
	return sizes
}

// gather returns sample(i) for each i below count, computed on every core.
func gather[T any](ctx context.Context, c Config, stage string, count int, sample func(i int) T) ([]T, error) {
	var (
		results = make([]T, count)
		next    atomic.Int64
		workers sync.WaitGroup
		mu      sync.Mutex
		done    int
	)
	for range runtime.GOMAXPROCS(0) {
		workers.Go(func() {
			for i := int(next.Add(1)) - 1; i < count && ctx.Err() == nil; i = int(next.Add(1)) - 1 {
				results[i] = sample(i)
				mu.Lock()
				done++
				c.report(stage, done, count)
				mu.Unlock()
			}
		})
	}
	workers.Wait()
	return results, ctx.Err()
}

// ratio is zero when there is nothing to divide by.
func ratio(part, whole int) float64 {
	if whole == 0 {
		return 0
	}
	return float64(part) / float64(whole)
}
