package hashed

import (
	"context"
	"slices"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/member"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/timing"
	"github.com/skipgraph/skipgraph/internal/core/wire"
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
// share processors or a link. It times probes of a host that is not linking.
type gauge struct {
	local *member.Local
	// bystander is zero while the gauge is stopped.
	bystander ring.Peer
	best      time.Duration
	// trips are those of the current turn.
	trips []time.Duration
}

// start picks the other host whose turn comes last, and times it before any turn.
func (g *gauge) start(ctx context.Context, hosts []ring.Peer) {
	for _, host := range hosts {
		if host != g.local.Self {
			g.bystander = host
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
	began := g.local.Env.Now()
	reply := g.local.Ask(ctx, g.bystander, &wire.Probe{})
	trip := g.local.Env.Now().Sub(began)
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
