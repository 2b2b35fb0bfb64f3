package records

import (
	"context"
	"slices"
	"time"

	"github.com/skipgraph/skipgraph/internal/ring"
	"github.com/skipgraph/skipgraph/internal/timing"
	"github.com/skipgraph/skipgraph/internal/wire"
)

const (
	// A bulk write may stretch the round trip to a bystander to tolerableStretch times
	// its best, plus tolerableDelay, which keeps the noise of a fast link from counting.
	tolerableStretch = 4
	tolerableDelay   = time.Millisecond
	// slowestSample is the round trip past which the samples themselves slow the turns.
	slowestSample = time.Second
)

// gauge tells whether a bulk write holds up other requests, as it does where hosts
// share processors or a link. It times empty surveys of a host that is not linking.
type gauge struct {
	ix *Index
	// bystander is zero while the gauge is stopped.
	bystander ring.Peer
	best      time.Duration
	// trips are those of the current turn.
	trips []time.Duration
}

// watch picks the other host whose turn comes last, and times it before any turn.
func (g *gauge) watch(ctx context.Context, polls []poll) {
	for _, p := range polls {
		if p.To != g.ix.cfg.Self {
			g.bystander = p.To
		}
	}
	g.best = timing.Request
	g.sample(ctx)
	g.trips = nil
}

func (g *gauge) stop() { g.bystander = ring.Peer{} }

// sample times one round trip, and returns it.
func (g *gauge) sample(ctx context.Context) time.Duration {
	if g.bystander.IsZero() {
		return 0
	}
	began := g.ix.env.Now()
	reply := g.ix.local.Wave(ctx, []wire.Call{{To: g.bystander, Request: &wire.Survey{}}})[0]
	trip := g.ix.env.Now().Sub(began)
	if reply == nil || trip < 0 { // the clock may be set back
		g.stop()
		return 0
	}
	if trip > slowestSample {
		g.stop()
	}
	g.best, g.trips = min(g.best, trip), append(g.trips, trip)
	return trip
}

// resize returns how many hosts may link after a turn of the given size: one more,
// or as many fewer as should bring the median round trip within what is tolerable.
// With no sample to go by, the size stays.
func (g *gauge) resize(size int) int {
	trips := slices.Sorted(slices.Values(g.trips))
	g.trips = nil
	if len(trips) == 0 {
		return size
	}
	median, tolerable := trips[(len(trips)-1)/2], tolerableStretch*g.best+tolerableDelay
	if median <= tolerable {
		return size + 1
	}
	return int(time.Duration(size) * tolerable / median)
}
