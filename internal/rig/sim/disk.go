package sim

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/ipfs/go-datastore"
	"github.com/ipfs/go-datastore/query"

	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/protocol"
)

// ErrDisk is what a failing disk returns.
var ErrDisk = errors.New("input/output error")

// Disk is a datastore that can be slow or fail. Whoever uses it waits in virtual time.
type Disk struct {
	ReadTime, SyncTime time.Duration
	// FailReads and FailWrites make each such call fail, with no effect.
	FailReads, FailWrites bool
	// FailSyncs makes each sync fail, though the writes before it can be read.
	FailSyncs    bool
	Reads, Syncs int

	datastore.Batching
	world *World
}

// stored returns the newest version of each record that a running peer has.
func (w *World) stored() map[ring.Key]protocol.Record {
	newest := map[ring.Key]protocol.Record{}
	for _, p := range w.Peers {
		for entry, err := range p.store.All(context.Background()) {
			if key := keyOf(entry.Record); err == nil && p.Up() && entry.Seq > newest[key].Seq {
				newest[key] = entry.Record
			}
		}
	}
	return newest
}

// keepsWhatSurvived holds a whole listing against the disks. Only a write that was under
// way when the faults ended may have replaced what they had.
func (w *World) keepsWhatSurvived(survived map[ring.Key]protocol.Record, a answer) error {
	listed, now := map[ring.Key]uint64{}, w.stored()
	for _, record := range a.records {
		listed[keyOf(record)] = record.Seq
	}
	for _, key := range slices.SortedFunc(maps.Keys(survived), ring.Key.Compare) {
		then, last := survived[key], now[key]
		if last.Seq < then.Seq || last.Deleted && listed[key] != 0 || !last.Deleted && listed[key] != last.Seq {
			return fmt.Errorf("%v is listed at version %d, though a disk had %d and one has %d (deleted: %t)", key, listed[key], then.Seq, last.Seq, last.Deleted)
		}
	}
	return nil
}

func (d *Disk) take(duration time.Duration) {
	if task := d.world.current; duration > 0 && task != nil {
		_ = task.process.Sleep(context.Background(), duration) // it has no deadline to miss
	}
}

func (d *Disk) Get(ctx context.Context, key datastore.Key) ([]byte, error) {
	d.Reads++
	if d.take(d.ReadTime); d.FailReads {
		return nil, ErrDisk
	}
	return d.Batching.Get(ctx, key)
}

// Query sorts, since the order of a map would keep a seed from replaying.
func (d *Disk) Query(ctx context.Context, q query.Query) (query.Results, error) {
	q.Orders = []query.Order{query.OrderByKey{}}
	return d.Batching.Query(ctx, q)
}

func (d *Disk) Batch(ctx context.Context) (datastore.Batch, error) {
	if d.FailWrites {
		return nil, ErrDisk
	}
	return d.Batching.Batch(ctx)
}

func (d *Disk) Sync(context.Context, datastore.Key) error {
	d.Syncs++
	if d.take(d.SyncTime); d.FailSyncs {
		return ErrDisk
	}
	return nil
}
