package experiment

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/query"
	"github.com/skipgraph/skipgraph/internal/core/timing"
	"github.com/skipgraph/skipgraph/internal/core/wire"
	"github.com/skipgraph/skipgraph/internal/rig/sim"
)

// meanAbsence is how long a host that has gone stays away.
const meanAbsence = 10 * time.Minute

// Scale measures gets and repair while hosts come and go. One network for each number of replicas
// goes through all the mean sessions, the longest first.
func Scale(ctx context.Context, c Config) (Table, error) {
	bySession := func(title, y string) plot {
		return plot{title: title, x: "session_minutes", y: []string{y}, by: "replicas", logX: true}
	}
	table := Table{
		Columns: []string{"replicas", "session_minutes", "departures", "complete", "warm_ms", "warm_p99_ms", "cold_ms", "cold_p99_ms", "probe_bytes", "repair_bytes"},
		plots: []plot{
			bySession("Share of gets that are complete", "complete"),
			bySession("Median milliseconds of a get, with the buckets cached", "warm_ms"),
			bySession("Median milliseconds of a new client's first get", "cold_ms"),
			bySession("Bytes of repair that a host sends in a second", "repair_bytes"),
		},
	}
	for _, replicas := range c.ReplicaCounts {
		rows, err := measureSessions(ctx, c, replicas)
		if table.Rows = append(table.Rows, rows...); err != nil {
			return table, err
		}
	}
	return table, nil
}

func measureSessions(ctx context.Context, c Config, replicas int) (rows [][]float64, err error) {
	g := newGlobe(c, replicas)
	defer g.Close()
	if err := g.build(ctx); err != nil {
		return nil, err
	}
	t := &turnover{globe: g}
	for range regionRoundTrips {
		if err := t.addReader(); err != nil {
			return nil, err
		}
	}
	for _, session := range slices.Backward(slices.Sorted(slices.Values(c.Sessions))) {
		row, err := t.measure(ctx, session)
		if err != nil {
			return rows, err
		}
		rows = append(rows, row)
	}
	return rows, nil
}

// turnover has hosts vanish without a word, and return with their disks. New ones join to keep
// up the number. Sessions and absences are exponential.
type turnover struct {
	globe *globe
	// readers are clients that stay.
	readers    []*sim.Peer
	session    time.Duration
	departures int
}

// addReader starts a client, and has it cache every bucket.
func (t *turnover) addReader() error {
	reader := t.globe.AddClient()
	t.readers = append(t.readers, reader)
	return t.globe.Do(reader, patience, func(ctx context.Context) error {
		if err := t.globe.joining(reader)(ctx); err != nil {
			return fmt.Errorf("a reader joining: %w", err)
		}
		switch count, err := reader.Index.Count(ctx, query.All()); {
		case err != nil:
			return fmt.Errorf("counting the names: %w", err)
		case count != len(t.globe.names):
			return fmt.Errorf("counted %d names of %d", count, len(t.globe.names))
		}
		return nil
	})
}

func (t *turnover) draw(mean time.Duration) time.Duration {
	return time.Duration(t.globe.Rand.ExpFloat64() * float64(mean))
}

// scheduleDeparture keeps hosts going for as long as the mean session is the given one.
func (t *turnover) scheduleDeparture(session time.Duration) {
	t.globe.After(t.draw(session/time.Duration(len(t.globe.Live()))), func() {
		if t.session == session {
			t.depart()
			t.scheduleDeparture(session)
		}
	})
}

func (t *turnover) depart() {
	host := t.globe.randomHost()
	host.Crash(true)
	t.departures++
	t.globe.After(t.draw(meanAbsence), func() {
		host.Restart()
		t.join(host)
	})
	if len(t.globe.Live()) < t.globe.cfg.Peers {
		t.join(t.globe.Add())
	}
}

func (t *turnover) join(host *sim.Peer) {
	host.Go(func(ctx context.Context) { _ = t.globe.joining(host)(ctx) }) // it ends only with the host
}

func (t *turnover) measure(ctx context.Context, session time.Duration) ([]float64, error) {
	t.session = session
	t.scheduleDeparture(session)
	stage := fmt.Sprintf("%d replicas, sessions of %v, ", t.globe.Replicas, session)
	// No host is replaced sooner.
	if err := t.globe.pass(ctx, stage+"warming up", timing.RebalanceAfter); err != nil {
		return nil, err
	}

	var warm, cold gets
	t.globe.spread(t.globe.cfg.Samples, t.globe.cfg.Window, func(i int) {
		reader := t.readers[i%len(t.readers)]
		reader.Go(func(ctx context.Context) { t.globe.get(ctx, reader, &warm) })
		t.globe.getAsNewClient(&cold)
	})
	t.departures, t.globe.CountBytes = 0, true
	clear(t.globe.Traffic.BytesByKind)
	if err := t.globe.pass(ctx, stage+"measuring", t.globe.cfg.Window); err != nil {
		return nil, err
	}
	departures := t.departures
	probes, repair := upkeepOf(t.globe.Traffic)
	t.globe.CountBytes = false
	t.globe.RunUntil(patience, func() bool { return warm.ended+cold.ended == 2*t.globe.cfg.Samples })
	if err := errors.Join(warm.wrong, cold.wrong); err != nil {
		return nil, err
	}
	return []float64{
		float64(t.globe.Replicas), session.Minutes(), float64(departures), ratio(len(warm.times)+len(cold.times), 2*t.globe.cfg.Samples),
		warm.milliseconds(0.5), warm.milliseconds(0.99), cold.milliseconds(0.5), cold.milliseconds(0.99),
		t.globe.perHostAndSecond(probes), t.globe.perHostAndSecond(repair),
	}, nil
}

// upkeepOf divides the bytes of all requests but those that gets are made of.
func upkeepOf(traffic sim.Traffic) (probes, repair int) {
	for kind, bytes := range traffic.BytesByKind {
		switch kind {
		case new(wire.Scan).Kind(), new(wire.Fetch).Kind():
		case new(wire.Probe).Kind():
			probes += bytes
		default:
			repair += bytes
		}
	}
	return probes, repair
}
