package experiment

import (
	"context"
	"errors"
	"time"
)

// Growth measures what a get costs a peer that has cached nothing, and what an idle host sends,
// among a tenth of the hosts and among all. Both networks hold the same number of names.
func Growth(ctx context.Context, c Config) (Table, error) {
	table := Table{
		Columns: []string{"replicas", "peers", "host_rounds", "host_ms", "client_rounds", "client_ms", "idle_bytes"},
		plots:   []plot{{title: "Round trips of a new client's first get", x: "peers", y: []string{"client_rounds"}, by: "replicas", logX: true}},
	}
	sizes := []int{c.Peers / 10, c.Peers}
	for _, replicas := range c.ReplicaCounts {
		for _, c.Peers = range sizes {
			row, err := measureAtRest(ctx, c, replicas)
			if err != nil {
				return table, err
			}
			table.Rows = append(table.Rows, row)
		}
	}
	return table, nil
}

func measureAtRest(ctx context.Context, c Config, replicas int) ([]float64, error) {
	// rest lets the buckets settle, and a host time the peers that it knows.
	const rest, reading = 2 * time.Minute, 10 * time.Second
	g := newGlobe(c, replicas)
	defer g.Close()
	if err := g.build(ctx); err != nil {
		return nil, err
	}
	if err := g.pass(ctx, "settling", rest); err != nil {
		return nil, err
	}
	g.CountBytes = true
	if err := g.pass(ctx, "idling", c.Window); err != nil {
		return nil, err
	}
	idle := g.perHostAndSecond(g.Traffic.Bytes)

	var ofHosts, ofClients gets
	hosts := g.Live()[:min(c.Samples, c.Peers)]
	g.spread(len(hosts), reading, func(i int) {
		hosts[i].Go(func(ctx context.Context) { g.get(ctx, hosts[i], &ofHosts) })
	})
	g.spread(c.Samples, reading, func(int) { g.getAsNewClient(&ofClients) })
	g.RunUntil(patience, func() bool { return ofHosts.ended+ofClients.ended == len(hosts)+c.Samples })
	if err := errors.Join(ofHosts.wrong, ofClients.wrong); err != nil {
		return nil, err
	}
	if len(ofHosts.times) < len(hosts) || len(ofClients.times) < c.Samples {
		return nil, errMissed
	}
	return []float64{
		float64(replicas), float64(c.Peers), ofHosts.meanRoundTrips(), ofHosts.meanMilliseconds(), ofClients.meanRoundTrips(), ofClients.meanMilliseconds(), idle,
	}, nil
}
