package bench

import (
	"cmp"
	"context"
	"os"
	"path/filepath"
	"runtime"
	"runtime/pprof"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"
)

// cost is what some operations took, all peers together.
type cost struct {
	operations int
	wall, cpu  time.Duration
	requests   uint64
}

func (c cost) rate() float64         { return float64(c.operations) / c.wall.Seconds() }
func (c cost) cpuEach() float64      { return c.cpu.Seconds() / float64(c.operations) }
func (c cost) requestsEach() float64 { return float64(c.requests) / float64(c.operations) }

// measure runs one phase, which returns how many operations it made.
func measure(t *testing.T, net network, phase string, run func() int) cost {
	t.Helper()
	runtime.GC()
	if *profileDir != "" {
		file := createProfile(t, phase+".cpu")
		must(t, pprof.StartCPUProfile(file))
		defer pprof.StopCPUProfile()
	}
	requests, cpu, began := net.requests(), cpuTime(), time.Now()
	operations := run()
	c := cost{operations, time.Since(began), cpuTime() - cpu, net.requests() - requests}
	t.Logf("%s: %d in %.1f s, each with %.0f µs of CPU and %.2f requests", phase, operations, c.wall.Seconds(), 1e6*c.cpuEach(), c.requestsEach())
	return c
}

func createProfile(t *testing.T, name string) *os.File {
	file, err := os.Create(filepath.Join(*profileDir, strings.ReplaceAll(t.Name(), "/", "-")+"-"+name))
	must(t, err)
	t.Cleanup(func() { must(t, file.Close()) })
	return file
}

// repeat keeps so many calls of do under way for the length of a phase, and
// returns how many were made.
func repeat(t *testing.T, ctx context.Context, atOnce int, do func(context.Context) error) int {
	t.Helper()
	var calls atomic.Int64
	end := time.Now().Add(*phaseLength)
	must(t, each(ctx, atOnce, atOnce, func(ctx context.Context, _ int) error {
		for time.Now().Before(end) {
			if err := do(ctx); err != nil {
				return err
			}
			calls.Add(1)
		}
		return nil
	}))
	return int(calls.Load())
}

func liveHeap() int64 {
	runtime.GC()
	runtime.GC() // The second empties the pools.
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	return int64(stats.HeapAlloc)
}

func median[T cmp.Ordered](samples []T) T {
	return slices.Sorted(slices.Values(samples))[len(samples)/2]
}

// timed returns how long a call took.
func timed(t *testing.T, call func() error) time.Duration {
	t.Helper()
	began := time.Now()
	must(t, call())
	return time.Since(began)
}
