package graph

import (
	"context"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/timing"
)

const (
	// roundSize is how many nodes one round inserts or deletes. It is also how
	// long a single write may have to wait behind a bulk one.
	roundSize = 2048
	// repairsPerRound, with timing.RepairPause, bounds the rate of repair.
	repairsPerRound = 1024
)

// Run is the linker. It works through the queued operations and repairs in rounds, until
// the peer stops. Writes that arrive during one round share the waves of the next.
func (g *Graph) Run(ctx context.Context) {
	t := g.topo
	for failures := 0; ctx.Err() == nil && !g.local.Stopped(); {
		progress := runRound(ctx, t)

		t.mu.RLock()
		ops, repairs := len(t.ops.queue) > 0, t.repairs.hasWork() || t.repairs.hasVacancies(t.restarting())
		t.mu.RUnlock()
		if progress || !ops {
			failures = 0
		}
		pause := time.Hour
		switch {
		case ops && progress:
			continue
		case ops:
			// Jitter keeps rivals for one interval from meeting again.
			pause = timing.LinkRetry.After(failures)
			pause += time.Duration(g.local.Env.Uint64() % uint64(pause))
			failures++
		}
		if repairs {
			pause = min(pause, timing.RepairPause)
		}
		if t.work.Wait(ctx, pause) != nil {
			return
		}
	}
}
