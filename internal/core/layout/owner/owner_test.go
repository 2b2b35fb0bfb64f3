package owner_test

import (
	"context"
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/query"
	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/rig/sim"
)

func TestARecordIsANodeFromItsPutUntilItsDeleteOrExpiry(t *testing.T) {
	w := sim.New(sim.Config{Net: sim.NetConditions{Delay: time.Millisecond}})
	defer w.Close()
	if err := w.Grow(2); err != nil {
		t.Fatal(err)
	}
	writer, reader := w.Peers[0], w.Peers[1]
	after := func(step string, write func(context.Context) error, want ...string) {
		t.Helper()
		var got []string
		err := errors.Join(w.Do(writer, time.Minute, write), w.Do(reader, time.Minute, func(ctx context.Context) error {
			for r, err := range reader.Index.Range(ctx, query.Query{Window: ring.Span{To: ring.End}}) {
				if got = append(got, r.Name); err != nil {
					return err
				}
			}
			return nil
		}))
		if nodes := writer.Index.Stats().Nodes - 1; err != nil || fmt.Sprint(got) != fmt.Sprint(want) || nodes != len(want) {
			t.Fatalf("after %s: listed %v (%v) from %d nodes, want %v", step, got, err, nodes, want)
		}
	}
	after("a put", func(ctx context.Context) error {
		return writer.Index.Put(ctx, []records.Write{{Name: "a"}, {Name: "b", TTL: 5 * time.Second}, {Name: "c"}})
	}, "a", "b", "c")
	after("a delete", func(ctx context.Context) error {
		_, err := writer.Index.Delete(ctx, []string{"a"})
		return err
	}, "b", "c")
	after("the TTL", func(ctx context.Context) error { return sim.Sleep(ctx, 7*time.Second) }, "c")
}

func TestAClientCannotPublish(t *testing.T) {
	w := sim.New(sim.Config{})
	defer w.Close()
	client := w.AddClient()
	err := w.Do(client, time.Second, func(ctx context.Context) error { return client.Index.Put(ctx, []records.Write{{Name: "a"}}) })
	if !errors.Is(err, records.ErrReadOnly) {
		t.Errorf("got %v", err)
	}
}
