package bench

import (
	"context"
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"github.com/skipgraph/skipgraph/overlay"
)

const (
	roundTrip = 50 * time.Millisecond
	// readers is how many of the hosts ask, each with a connection to every other.
	readers = 10
)

// trip is the median round trips of an operation, and its mean requests.
type trip struct{ rounds, requests float64 }

type trips struct {
	get, put, fetch trip
	// page is a range with a start and a limit, which only skipgraph has.
	page trip
	// bulkRequests is the requests a name that publishing took.
	bulkRequests float64
}

// countTrips runs in virtual time, where computing is free and bandwidth has no
// bound, so the time that a call takes is a count of round trips.
func countTrips(t *testing.T, s system, peers, size int) (result trips) {
	synctest.Test(t, func(t *testing.T) {
		ctx, cancel := context.WithTimeout(t.Context(), time.Hour)
		defer cancel()
		hosts, delay := mockHosts(t, peers)
		net := s.open(t, hosts)
		connect(t, hosts[peers-readers:], hosts)
		names, later := holdOut(realNames(t, size+2*readers), 2*readers)
		settle(t, net)
		before := net.requests()
		must(t, net.publish(ctx, scatter(names, peers)))
		result.bulkRequests = float64(net.requests()-before) / float64(size)
		settle(t, net)

		// All calls run at once, so that upkeep has no time to add to their requests.
		sample := func(calls int, call func(ctx context.Context, peer, i int) error) trip {
			took, before := make([]time.Duration, calls), net.requests()
			must(t, each(ctx, calls, readers, func(ctx context.Context, i int) error {
				began := time.Now()
				err := exceptMiss(call(ctx, peers-1-i%readers, i))
				took[i] = time.Since(began)
				return err
			}))
			return trip{float64(median(took)) / float64(roundTrip), float64(net.requests()-before) / float64(calls)}
		}
		get := func(ctx context.Context, peer, _ int) error { return net.get(ctx, peer, anyOf(names)) }
		sample(20*readers, get)
		delay(roundTrip)
		defer delay(0)

		result.get = sample(20*readers, get)
		ranges := readers
		if s.baseline {
			ranges = 1 // It is a thousand gets.
		}
		result.fetch = sample(ranges, func(ctx context.Context, peer, _ int) error { return net.fetch(ctx, peer, anyRun(names, rangeSize)) })
		if ours, ok := net.(*skipgraph); ok {
			result.page = sample(ranges, func(ctx context.Context, peer, _ int) error {
				run := anyRun(names, 20)
				return ours.list(ctx, peer, run, overlay.GTE(run[0]), overlay.Limit(len(run)))
			})
		}
		result.put = sample(len(later), func(ctx context.Context, peer, i int) error { return net.put(ctx, peer, later[i]) })
	})
	return result
}

func tripsSection(t *testing.T, r *report) {
	size := max(*nameCount/10, sampleSize)
	figures := r.table("Median round trips, in virtual time, with %s names", count(size))
	for _, peers := range []int{50, 200} {
		t.Run(fmt.Sprint(peers), func(t *testing.T) {
			eachSystem(t, systems, func(_ context.Context, t *testing.T, s system) {
				size := size
				if s.baseline {
					size = rangeSize
				}
				got := countTrips(t, s, peers, size)
				set := func(row, text string) { figures.set(fmt.Sprintf("%s, %d hosts", row, peers), s.title, text) }
				if target, ok := tripTargets[s.flag]; ok && peers == 50 {
					set("Get", atMost(got.get.rounds, target.get.rounds, ""))
					set("Range of 1,000", atMost(got.fetch.rounds, target.fetch.rounds, ""))
				} else {
					set("Get", figure(got.get.rounds))
					set("Range of 1,000", figure(got.fetch.rounds))
				}
				if !s.baseline {
					set("Page of 20", figure(got.page.rounds))
				}
				set("Put", figure(got.put.rounds))
				t.Logf("%+v", got)
			})
		})
	}
}

// tripTargets hold at 50 hosts.
var tripTargets = map[string]trips{
	owner.flag:      {get: trip{3, 4}, fetch: trip{7, 150}},
	replicated.flag: {get: trip{1, 3}, fetch: trip{7, 150}},
}
