package experiment

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/query"
	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/scan"
	"github.com/skipgraph/skipgraph/internal/core/timing"
	"github.com/skipgraph/skipgraph/internal/rig/sim"
)

// regionRoundTrips are in milliseconds, between the east and the west of North America, Europe,
// East Asia and South America. They are round figures of the right size, and no measurement.
var regionRoundTrips = [...][5]int{
	{10, 70, 90, 170, 120},
	{70, 10, 150, 110, 180},
	{90, 150, 10, 230, 200},
	{170, 110, 230, 10, 280},
	{120, 180, 200, 280, 10},
}

const (
	// jitter is the most that a message takes beyond its regions' delay.
	jitter    = 10 * time.Millisecond
	valueSize = 64
	// getTimeout is how long a reader waits.
	getTimeout = 30 * time.Second
	// patience bounds each step of building a network.
	patience = 10 * time.Minute
)

// globe is a network of hosts in five regions, under hybrid placement with the daemon's timings.
type globe struct {
	*sim.World
	cfg   Config
	names []string
}

// newGlobe returns a network with no hosts. It must be closed.
func newGlobe(c Config, replicas int) *globe {
	return &globe{cfg: c, World: sim.New(sim.Config{
		Seed: c.Seed, Alphabet: c.Alphabets[0], Successors: c.Successors, Net: sim.NetConditions{Delay: roundTrip / 2},
		Replicas: replicas, BucketSize: c.BucketSize, RebalanceAfter: timing.RebalanceAfter,
	})}
}

// build adds the hosts and the names, and only then distance. Until then hardly any time
// passes, and so the hosts' upkeep costs little.
func (g *globe) build(ctx context.Context) error {
	c := g.cfg
	for len(g.Peers) < c.Peers {
		if err := errors.Join(g.Grow(1), ctx.Err()); err != nil {
			return err
		}
		c.report("joining", len(g.Peers), c.Peers)
	}
	g.Run(timing.Request) // for every placement to hear of the last hosts
	if err := g.publish(ctx); err != nil {
		return err
	}
	g.Net = sim.NetConditions{Jitter: jitter}
	for _, row := range regionRoundTrips {
		var delays []time.Duration
		for _, ms := range row {
			delays = append(delays, time.Duration(ms)*time.Millisecond/2)
		}
		g.Net.Regions = append(g.Net.Regions, delays)
	}
	return nil
}

// publish has a client store the names, and go.
func (g *globe) publish(ctx context.Context) error {
	const batch = 50_000
	for range g.cfg.Names {
		g.names = append(g.names, randomName(g.Rand))
	}
	slices.Sort(g.names)
	publisher, value, done := g.AddClient(), make([]byte, valueSize), 0
	if err := g.Do(publisher, patience, g.joining(publisher)); err != nil {
		return fmt.Errorf("the publisher joining: %w", err)
	}
	for names := range slices.Chunk(g.names, batch) {
		writes := make([]records.Write, len(names))
		for i, name := range names {
			writes[i] = records.Write{Name: name, Value: value}
		}
		put := func(ctx context.Context) error { return publisher.Index.Put(ctx, writes) }
		if err := errors.Join(g.Do(publisher, patience, put), ctx.Err()); err != nil {
			return fmt.Errorf("publishing: %w", err)
		}
		done += len(names)
		g.cfg.report("publishing", done, len(g.names))
	}
	g.Run(timing.Request) // for the copies that no quorum waited for
	publisher.Discard()
	return nil
}

func (g *globe) randomHost() *sim.Peer {
	live := g.Live()
	return live[g.Rand.IntN(len(live))]
}

// joining returns a task that joins a peer through a random host, and tries others if that one goes.
func (g *globe) joining(p *sim.Peer) func(context.Context) error {
	return func(ctx context.Context) error {
		for ctx.Err() == nil {
			via := g.randomHost()
			if via != p && via.Index.Graph().Ready() && p.Join(sim.WithTimeout(ctx, time.Minute), via) == nil {
				return nil
			}
			_ = sim.Sleep(ctx, timing.Tick) // the loop looks at ctx
		}
		return ctx.Err()
	}
}

// pass lets some time go by.
func (g *globe) pass(ctx context.Context, stage string, d time.Duration) error {
	seconds := int(d / time.Second)
	for i := 0; i < seconds && ctx.Err() == nil; i++ {
		g.Run(time.Second)
		g.cfg.report(stage, i+1, seconds)
	}
	return ctx.Err()
}

// spread calls f so many times, evenly over the time to come.
func (g *globe) spread(count int, over time.Duration, f func(i int)) {
	for i := range count {
		g.After(over/time.Duration(count)*time.Duration(i), func() { f(i) })
	}
}

// gets is the outcome of some gets of names that exist.
type gets struct {
	ended int
	// times and roundTrips are of the complete ones.
	times      []time.Duration
	roundTrips int
	// wrong is set if an answer lacked its record and did not say so.
	wrong error
}

// get reads a random name. It must be called from a task of the reader.
func (g *globe) get(ctx context.Context, reader *sim.Peer, outcome *gets) {
	name, q, began := g.names[g.Rand.IntN(len(g.names))], query.All(), g.Now()
	q.Trace = new(query.Trace)
	found, err := reader.Index.Get(sim.WithTimeout(ctx, getTimeout), name, q)
	outcome.ended++
	_, partial := errors.AsType[*scan.PartialError](err)
	switch {
	case partial || errors.Is(err, context.DeadlineExceeded):
	case err != nil:
		outcome.wrong = fmt.Errorf("%v getting %s: %w", reader, name, err)
	case len(found) != 1:
		outcome.wrong = fmt.Errorf("%v found %d records of %s in a complete answer", reader, len(found), name)
	default:
		outcome.times, outcome.roundTrips = append(outcome.times, g.Now()-began), outcome.roundTrips+q.Trace.Waves
	}
}

// getAsNewClient starts a client that joins, gets one name and goes. The join is not timed.
func (g *globe) getAsNewClient(outcome *gets) {
	client := g.AddClient()
	client.Go(func(ctx context.Context) {
		if g.joining(client)(ctx) == nil {
			g.get(ctx, client, outcome)
		}
		g.After(0, client.Discard)
	})
}

func (o *gets) meanRoundTrips() float64 { return ratio(o.roundTrips, len(o.times)) }

func (o *gets) meanMilliseconds() float64 {
	var sum time.Duration
	for _, d := range o.times {
		sum += d
	}
	return ratio(int(sum.Milliseconds()), len(o.times))
}

// milliseconds returns the time within which a share of the complete gets ended.
func (o *gets) milliseconds(share float64) float64 {
	if len(o.times) == 0 {
		return 0
	}
	slices.Sort(o.times)
	return float64(o.times[int(share*float64(len(o.times)-1))].Milliseconds())
}

// perHostAndSecond turns the bytes of a window into a rate.
func (g *globe) perHostAndSecond(bytes int) float64 {
	return ratio(bytes, g.cfg.Peers) / g.cfg.Window.Seconds()
}
