package records

import (
	"context"
	"fmt"
	"testing"

	"github.com/ipfs/go-datastore"

	"github.com/skipgraph/skipgraph/internal/core/env/envtest"
	"github.com/skipgraph/skipgraph/internal/core/store"
	"github.com/skipgraph/skipgraph/protocol"
)

type compacting struct {
	datastore.Batching
	compactions int
}

func (c *compacting) CollectGarbage(context.Context) error {
	c.compactions++
	return nil
}

func TestSpaceIsReclaimedOnceAQuarterHasGone(t *testing.T) {
	disk := &compacting{Batching: datastore.NewMapDatastore()}
	s, err := store.Open(t.Context(), disk, "test")
	if err != nil {
		t.Fatal(err)
	}
	db := NewDB(s, envtest.New(nil), Quota{}, Settings{})
	set := func(from, to, size int) {
		for i := from; i < to; i++ {
			write(t, db, store.Entry{Record: protocol.Record{Name: fmt.Sprint(i), Publisher: "p", Value: make([]byte, size), Deleted: size == 0}})
		}
	}
	r := reclaimer{db: db}
	want := func(compactions int) {
		t.Helper()
		if err := r.step(t.Context()); err != nil || disk.compactions != compactions {
			t.Fatalf("%d compactions (%v), want %d", disk.compactions, err, compactions)
		}
	}
	set(0, 100, protocol.MaxValue)
	set(0, 20, 0)
	want(0)

	db.peak = 0 // as after a restart
	r = newReclaimer(t.Context(), db)
	set(20, 30, 0)
	want(1)
	want(1)
	set(30, 100, 0)
	want(2)
}
