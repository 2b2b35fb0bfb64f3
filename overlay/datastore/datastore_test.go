package datastore_test

import (
	"bytes"
	"crypto/rand"
	"errors"
	"sync"
	"testing"
	"testing/synctest"

	ds "github.com/ipfs/go-datastore"
	"github.com/ipfs/go-datastore/query"
	dstest "github.com/ipfs/go-datastore/test"

	"github.com/skipgraph/skipgraph/overlay"
	"github.com/skipgraph/skipgraph/overlay/datastore"
	"github.com/skipgraph/skipgraph/overlay/overlaytest"
	"github.com/skipgraph/skipgraph/protocol"
)

func TestItIsADatastore(t *testing.T) {
	network := overlaytest.New(t, 2, overlaytest.WithHybrid(2))
	// The suite would trip over either of these, which are not the datastore's.
	if err := errors.Join(network.Peers[1].Put(t.Context(), "app/foo", nil), network.Peers[0].Put(t.Context(), "apple", nil)); err != nil {
		t.Fatal(err)
	}
	dstest.ElemCount = 20 // its own number under the race detector; each of a thousand queries writes so many
	dstest.SubtestAll(t, datastore.New(network.Peers[0].Node, "app/"))
}

func TestAPartialReadIsAnError(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		network := overlaytest.New(t, 3, overlaytest.WithHybrid(3))
		store := datastore.New(network.Peers[0].Node, "")
		network.Peers[1].Crash()
		network.Peers[2].Crash()
		_, hasErr := store.Has(t.Context(), ds.NewKey("a"))
		results, err := store.Query(t.Context(), query.Query{})
		if err == nil {
			_, err = results.Rest()
			err = errors.Join(err, results.Close())
		}
		for _, err := range []error{hasErr, err} {
			if _, partial := errors.AsType[*overlay.PartialError](err); !partial {
				t.Errorf("got %v", err)
			}
		}
	})
}

func TestALongValueLeavesNoPartsBehind(t *testing.T) {
	node, ctx, key := overlaytest.New(t, 1).Peers[0].Node, t.Context(), ds.NewKey("a")
	store := datastore.New(node, "app")
	for _, step := range []struct{ size, records int }{{200_000, 4}, {protocol.MaxValue, 2}, {protocol.MaxValue - 1, 1}, {131_052, 2}, {0, 1}} {
		value := make([]byte, step.size)
		rand.Read(value)
		putErr := store.Put(ctx, key, value)
		got, getErr := store.Get(ctx, key)
		size, sizeErr := store.GetSize(ctx, key)
		records, err := node.Count(ctx)
		if err = errors.Join(putErr, getErr, sizeErr, err); err != nil || !bytes.Equal(got, value) || size != step.size || records != step.records {
			t.Errorf("%d bytes came back as %d, with the size %d, from %d records: %v", step.size, len(got), size, records, err)
		}
	}
}

func TestOverlappingWritesLeaveNoPartsBehind(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		node, ctx := overlaytest.New(t, 2, overlaytest.WithHybrid(2)).Peers[0].Node, t.Context()
		store, keys := datastore.New(node, "app"), []ds.Key{ds.NewKey("a"), ds.NewKey("b")}
		const size, recordsEach = 100_000, 2
		var writers sync.WaitGroup
		for i := range 6 {
			writers.Go(func() {
				value := bytes.Repeat([]byte{byte(i)}, size)
				batch, err := store.Batch(ctx)
				if err == nil {
					err = errors.Join(batch.Put(ctx, keys[0], value), batch.Put(ctx, keys[1], value), batch.Commit(ctx), store.Put(ctx, keys[i%2], value))
				}
				if err != nil {
					t.Error(err)
				}
			})
		}
		writers.Wait()
		for _, key := range keys {
			if got, err := store.Get(ctx, key); err != nil || len(got) != size || bytes.Count(got, got[:1]) != size {
				t.Errorf("%s has %d bytes, which are not one whole value: %v", key, len(got), err)
			}
		}
		if records, err := node.Count(ctx); err != nil || records != recordsEach*len(keys) {
			t.Errorf("%d records are left: %v", records, err)
		}
	})
}
