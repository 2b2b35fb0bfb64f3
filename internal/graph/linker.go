package graph

import (
	"context"
	"time"
)

const (
	// roundSize is how many nodes one round inserts or deletes. It is also how
	// long a single write may have to wait behind a bulk one.
	roundSize = 2048
	// choresPerRound and choreRest bound the rate of repair.
	choresPerRound = 1024
	choreRest      = 20 * time.Millisecond
	// maxRetryRest is the longest pause between rounds that get nowhere.
	maxRetryRest = 500 * time.Millisecond
)

// link is the linker: it works through the agenda and the chores in rounds.
// Writes that arrive during one round share the waves of the next.
func (g *Graph) link(ctx context.Context) {
	retry := time.Millisecond
	for ctx.Err() == nil && !g.stopped.Load() {
		progress := g.runRound(ctx)

		g.mu.RLock()
		wishes, chores := len(g.queue) > 0, g.choresWaiting()
		g.mu.RUnlock()
		if progress || !wishes {
			retry = time.Millisecond
		}
		rest := time.Hour
		switch {
		case wishes && progress:
			continue
		case wishes:
			// Jitter keeps rivals for one interval from meeting again.
			rest = retry + time.Duration(g.env.Uint64()%uint64(retry))
			retry = min(2*retry, maxRetryRest/2)
		}
		if chores {
			rest = min(rest, choreRest)
		}
		if g.work.Wait(ctx, rest) != nil {
			return
		}
	}
}
