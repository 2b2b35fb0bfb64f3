package sim

import (
	"context"
	"slices"
	"testing"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/query"
	"github.com/skipgraph/skipgraph/internal/core/watch"
)

func TestHostsPickOutTheNamesThatMatch(t *testing.T) {
	eachPlacement(t, func(t *testing.T, layout Config) {
		w := grown(t, Config{Seed: 1, Replicas: layout.Replicas, BucketSize: 256}, 5)
		names, q := randomNames(w, 30_000), query.All()
		for i := range 61 {
			names[i] += "ssl-dev"
		}
		put(t, w.Peers[0], "a value of some thirty bytes or so", names...)
		settle(t, w)
		succeed(t, q.Match("*ssl-*"))
		reader := joinedClient(t, w)
		w.CountBytes = true
		_, err := list(reader, q)
		succeed(t, err)
		t.Logf("the first search took %d bytes, %d of them to scan the graph", reader.Bytes, w.Traffic.BytesByKind["scan"])
		reader.Bytes = 0
		rows, err := list(reader, q) // now with the buckets cached
		if t.Logf("%d names took %d bytes", len(rows), reader.Bytes); err != nil || len(rows) != 61 || reader.Bytes > 50_000 {
			t.Errorf("want 61 in 50 kB; the error is %v", err)
		}

		var events []string
		reader.Go(func(ctx context.Context) {
			for e := range reader.Index.Watch(ctx, q, nil) {
				if e.Type == watch.Put {
					events = append(events, e.Record.Name)
				}
			}
		})
		w.Run(5 * time.Second)
		put(t, w.Peers[1], "v", "libc", "libssl-3")
		if w.Run(watchBound); !slices.Equal(events, []string{"libssl-3"}) {
			t.Errorf("the watch gave %q", events)
		}
	})
}
