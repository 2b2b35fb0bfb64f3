package bench

import (
	"context"
	"testing"
)

// scaleSection publishes ten times the names.
func scaleSection(t *testing.T, r *report) {
	figures := r.table("Ten times the names, on %d hosts", *peerCount)
	eachSystem(t, placements, func(ctx context.Context, t *testing.T, s system) {
		few := publishOnLoopback(ctx, t, s, realNames(t, *nameCount))
		many := publishOnLoopback(ctx, t, s, realNames(t, 10**nameCount))
		// The two take turns, since a machine's speed drifts by more than they differ.
		var fewRate, manyRate float64
		for range 4 {
			fewRate += few.gets(ctx, t).rate()
			manyRate += many.gets(ctx, t).rate()
		}
		must(t, few.fetch(ctx, 0, few.names))
		must(t, many.fetch(ctx, 0, many.names))

		figures.set("Names", s.title, count(len(few.names))+" and "+count(len(many.names)))
		figures.set("Seconds to publish", s.title, figure(few.bulk.wall.Seconds())+" and "+figure(many.bulk.wall.Seconds()))
		figures.set("Time to publish", s.title, atMost(many.bulk.wall.Seconds()/few.bulk.wall.Seconds(), 12, "×"))
		figures.set("Heap", s.title, atMost(10*many.heap/few.heap, 12, "×"))
		figures.set("Time for a get", s.title, atMost(fewRate/manyRate, 1.3, "×"))
	})
}
