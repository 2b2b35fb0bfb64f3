package experiment

import (
	"context"
	"errors"
	"fmt"

	"github.com/skipgraph/skipgraph/internal/rig/sim"
)

// Churn plays runs of writes and reads among faults, one for each seed from
// c.Seed on. The error names every seed at which a promise was broken.
func Churn(ctx context.Context, c Config) (Table, error) {
	table := Table{
		Columns: []string{"seed", "peers", "faults", "writes", "reads", "partial_reads", "seconds_to_heal", "broken"},
		plots:   []plot{{title: "Seconds from the last fault to a clean check", x: "seed", y: []string{"seconds_to_heal"}, scatter: true}},
	}
	var broken []error
	for i := range c.Samples {
		if ctx.Err() != nil {
			return table, ctx.Err()
		}
		seed, before := c.Seed+uint64(i), len(broken)
		s := sim.Scenario{
			Seed: seed, Peers: c.Peers, Alphabet: c.Alphabets[0], Successors: c.Successors,
			Replicas: c.Replicas, Faults: sim.Mixed, Log: c.Log,
		}
		if c.Replicas > 0 {
			s.Faults = sim.Outages
		}
		r := s.Run()
		if r.Err != nil {
			broken = append(broken, fmt.Errorf("seed %d broke a promise %w", seed, r.Err))
		}
		table.Rows = append(table.Rows, []float64{
			float64(seed), float64(r.Peers), float64(r.Faults), float64(r.Writes), float64(r.Reads), float64(r.Partial),
			r.Settled.Seconds(), float64(len(broken) - before),
		})
		c.report("running", i+1, c.Samples)
	}
	return table, errors.Join(broken...)
}
