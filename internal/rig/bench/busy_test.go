package bench

import (
	"context"
	"slices"
	"testing"
	"time"
)

const (
	// queryPause keeps the queries from being a load of their own.
	queryPause = 5 * time.Millisecond
	// queryTimeout fails the run.
	queryTimeout = 5 * time.Second
)

// latencies makes one query after another until work returns.
func latencies(ctx context.Context, t *testing.T, query func(context.Context) error, work func() error) (took []time.Duration) {
	t.Helper()
	done := make(chan error, 1)
	go func() { done <- work() }()
	for {
		ctx, cancel := context.WithTimeout(ctx, queryTimeout)
		began := time.Now()
		if err := query(ctx); err != nil {
			t.Errorf("a query failed: %v", err)
		}
		took = append(took, time.Since(began))
		cancel()
		select {
		case err := <-done:
			must(t, err)
			return took
		case <-time.After(queryPause):
		}
	}
}

// compareLatencies measures a query when nothing else goes on and then during an
// import, fills a column with both, and returns how long the import took.
func compareLatencies(ctx context.Context, t *testing.T, figures *table, column string, query func(context.Context) error, importing func() error) (imported time.Duration) {
	t.Helper()
	idle := latencies(ctx, t, query, func() error {
		time.Sleep(*phaseLength)
		return nil
	})
	busy := latencies(ctx, t, query, func() error {
		began := time.Now()
		defer func() { imported = time.Since(began) }()
		return importing()
	})
	figures.set("Median get when idle, ms", column, figure(1000*median(idle).Seconds()))
	figures.set("Median get during the import", column, atMost(median(busy).Seconds()/median(idle).Seconds(), 10, "×"))
	slices.Sort(busy)
	figures.set("Nine in ten of those take at most, ms", column, figure(1000*busy[len(busy)*9/10].Seconds()))
	figures.set("Slowest get during the import, ms", column, figure(1000*busy[len(busy)-1].Seconds()))
	return imported
}

// busySection has one peer import names between those that others are reading.
func busySection(t *testing.T, r *report) {
	size := *nameCount / 5
	figures := r.table("Gets while one of %d hosts imports %s names among as many", *peerCount, count(size))
	eachSystem(t, placements, func(ctx context.Context, t *testing.T, s system) {
		names := realNames(t, 2*size)
		old, fresh := holdOut(names, size)
		l := publishOnLoopback(ctx, t, s, old)
		asked := 0
		query := func(ctx context.Context) error {
			asked++
			return l.get(ctx, asked%*peerCount, anyOf(old))
		}
		imported := compareLatencies(ctx, t, figures, s.title, query, func() error { return l.publish(ctx, [][]string{fresh}) })
		figures.set("Import, s", s.title, figure(imported.Seconds()))
		must(t, l.fetch(ctx, 1, names))
	})
}
