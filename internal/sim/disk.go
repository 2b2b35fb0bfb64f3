package sim

import (
	"context"
	"errors"
	"time"

	"github.com/ipfs/go-datastore"
	"github.com/ipfs/go-datastore/query"
)

// ErrDisk is what a failing disk returns.
var ErrDisk = errors.New("input/output error")

// Disk is a datastore that can be slow or fail. Whoever uses it waits in virtual time.
type Disk struct {
	ReadTime, SyncTime time.Duration
	// FailReads and FailWrites make each such call fail, with no effect.
	FailReads, FailWrites bool
	Reads, Syncs          int

	datastore.Batching
	world *World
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
	d.take(d.SyncTime)
	return nil
}
