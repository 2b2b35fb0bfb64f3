package bench

import (
	"context"
	"strconv"
	"testing"
)

// scaleSection publishes ten times the names.
func scaleSection(t *testing.T, r *report) {
	figures := r.table("Ten times the names, on %d hosts", *peerCount)
	eachSystem(t, placements, func(ctx context.Context, t *testing.T, s system) {
		size := *nameCount
		var runs [2]rates
		for i, size := range []int{size, 10 * size} {
			if !t.Run(strconv.Itoa(size), func(t *testing.T) {
				l := publishOnLoopback(ctx, t, s, realNames(t, size))
				runs[i] = rates{bulk: l.bulk, heap: l.heap}
				runs[i].get = l.gets(ctx, t)
				must(t, l.fetch(ctx, 0, l.names))
			}) {
				return
			}
		}
		few, many := runs[0], runs[1]
		figures.set("Names", s.title, count(size)+" and "+count(10*size))
		figures.set("Seconds to publish", s.title, figure(few.bulk.wall.Seconds())+" and "+figure(many.bulk.wall.Seconds()))
		figures.set("Time to publish", s.title, atMost(many.bulk.wall.Seconds()/few.bulk.wall.Seconds(), 12, "×"))
		figures.set("Heap", s.title, atMost(10*many.heap/few.heap, 12, "×"))
		figures.set("Time for a get", s.title, atMost(few.get.rate()/many.get.rate(), 1.3, "×"))
	})
}
