package bench

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	"github.com/libp2p/go-libp2p/core/host"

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
	get, put trip
	// fetch is a range of 1,000 between bounds, and page one of 20 from a start.
	fetch, page trip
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
		names, later := holdOut(realNames(t, size+4*readers), 4*readers)
		shares := scatter(names, peers)
		if s.flag != owner.flag && !s.baseline {
			shares = [][]string{names} // The placement scatters them, and one batch is quickest.
		}
		must(t, net.publish(ctx, shares))
		settle(t, net)
		cacheDirectory(ctx, t, net)

		// Requests are counted with no delay, so that no time passes for upkeep to add any.
		sample := func(calls int, call func(ctx context.Context, peer, i int) error) (result trip) {
			took := make([]time.Duration, calls)
			run := func(first int) {
				must(t, each(ctx, calls, readers, func(ctx context.Context, i int) error {
					began := time.Now()
					err := exceptMiss(call(ctx, peers-1-i%readers, first+i))
					took[i] = time.Since(began)
					return err
				}))
			}
			before := net.requests()
			run(0)
			result.requests = float64(net.requests()-before) / float64(calls)
			delay(roundTrip)
			defer delay(0)
			run(calls)
			result.rounds = float64(median(took)) / float64(roundTrip)
			return result
		}
		result.get = sample(20*readers, func(ctx context.Context, peer, _ int) error { return net.get(ctx, peer, anyOf(names)) })
		// For a DHT a range is a thousand gets, whose round trips its caller can overlap at will.
		if ours, ok := net.(*skipgraph); ok {
			result.fetch = sample(readers, func(ctx context.Context, peer, _ int) error { return net.fetch(ctx, peer, anyRun(names, rangeSize)) })
			result.page = sample(readers, func(ctx context.Context, peer, _ int) error {
				run := anyRun(names, 20)
				return checkListing(ctx, ours.nodes[peer], run, overlay.GTE(run[0]), overlay.Limit(len(run)))
			})
		}
		result.put = sample(len(later)/2, func(ctx context.Context, peer, i int) error { return net.put(ctx, peer, later[i]) })
	})
	return result
}

// countFirstTrips counts the round trips of a client that has just joined, and so has
// nothing cached. Its connections are open.
func countFirstTrips(t *testing.T, s system, peers, size int) (result trips) {
	synctest.Test(t, func(t *testing.T) {
		ctx, cancel := context.WithTimeout(t.Context(), time.Hour)
		defer cancel()
		hosts, delay := mockHosts(t, peers+readers)
		members, visitors := hosts[:peers], hosts[peers:]
		net := s.open(t, members).(*skipgraph)
		connect(t, visitors, members)
		names, later := holdOut(realNames(t, size+readers), readers)
		must(t, net.publish(ctx, [][]string{names}))
		settle(t, net)

		sample := func(call func(client *skipgraph, i int) error) trip {
			took := make([]time.Duration, readers)
			for i, h := range visitors {
				node := net.open(t, h, overlay.WithClientMode())
				must(t, node.Join(ctx, *host.InfoFromHost(members[i%peers])))
				delay(roundTrip)
				took[i] = timed(t, func() error { return call(&skipgraph{nodes: []*overlay.Node{node}}, i) })
				delay(0)
				must(t, node.Close())
			}
			return trip{rounds: float64(median(took)) / float64(roundTrip)}
		}
		result.get = sample(func(client *skipgraph, _ int) error { return client.get(ctx, 0, anyOf(names)) })
		result.page = sample(func(client *skipgraph, _ int) error {
			run := anyRun(names, 20)
			return checkListing(ctx, client.nodes[0], run, overlay.GTE(run[0]), overlay.Limit(len(run)))
		})
		result.put = sample(func(client *skipgraph, i int) error { return client.put(ctx, 0, later[i]) })
	})
	return result
}

func tripsSection(peers int) func(*testing.T, *report) {
	return func(t *testing.T, r *report) {
		size := max(*nameCount/20, sampleSize)
		figures := r.table("Median round trips among %d hosts, in virtual time, with %s names", peers, count(size))
		eachSystem(t, systems, func(_ context.Context, t *testing.T, s system) {
			size, target := size, tripTargets[s.flag]
			if s.baseline {
				size = 20 * readers
			}
			got := countTrips(t, s, peers, size)
			t.Logf("%+v", got)
			judge := func(got, target trip) string {
				if peers != 50 || s.baseline {
					return figure(got.rounds)
				}
				return atMost(got.rounds, target.rounds, "")
			}
			figures.set("Get", s.title, judge(got.get, target.get))
			figures.set("Put", s.title, judge(got.put, target.put))
			if !s.baseline {
				figures.set("Range of 1,000", s.title, judge(got.fetch, target.fetch))
				figures.set("Page of 20", s.title, judge(got.page, target.page))
			}
			if s.flag == bucketed.flag {
				const most = 5
				got := countFirstTrips(t, s, peers, size)
				figures.set("A new client's first get", s.title, judge(got.get, trip{rounds: most}))
				figures.set("A new client's first put", s.title, judge(got.put, trip{rounds: most}))
				figures.set("A new client's first page of 20", s.title, judge(got.page, trip{rounds: most}))
			}
		})
	}
}

// tripTargets hold at 50 hosts. Under owner placement, those for a put, a page and a range's
// requests are what they take today, with room for the luck of the peer IDs.
var tripTargets = map[string]trips{
	owner.flag:    {get: trip{3, 4}, put: trip{8, 25}, fetch: trip{7, 100}, page: trip{7, 50}},
	bucketed.flag: {get: trip{1, 2.2}, put: trip{1, 4}, fetch: trip{7, 20}, page: trip{1, 6}},
}
