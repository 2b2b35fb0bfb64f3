package bucket

import (
	"context"
	"maps"
	"slices"
	"sync"

	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/client"
	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/store"
)

// sharedOutbox is the pending writes under signing keys: the latest of each record, whole.
type sharedOutbox struct {
	db *records.DB

	mu sync.Mutex
	// pending has their numbers. It changes as a commit is filled, which puts the changes in order.
	pending map[ring.Key]uint64
}

func openSharedOutbox(ctx context.Context, base *records.Base) (*sharedOutbox, error) {
	o := &sharedOutbox{db: base.DB, pending: map[ring.Key]uint64{}}
	for e, err := range base.DB.Store.Entries(ctx, store.Shared) {
		if err != nil {
			return nil, err
		}
		o.pending[records.KeyOf(e.Record)] = e.Seq
		base.Seq.Advance(e.Seq)
	}
	return o, nil
}

func (o *sharedOutbox) add(ctx context.Context, items []*client.Item) error {
	return o.update(ctx, items, func(batch *records.Batch, it *client.Item) {
		if o.pending[it.Key] < it.Seq {
			o.pending[it.Key] = it.Seq
			batch.Note(store.EntryNote(store.Shared, store.Entry{Record: it.Record}))
		}
	})
}

// remove forgets the writes that are no newer than these.
func (o *sharedOutbox) remove(ctx context.Context, items []*client.Item) error {
	return o.update(ctx, items, func(batch *records.Batch, it *client.Item) {
		if seq, found := o.pending[it.Key]; found && seq <= it.Seq {
			delete(o.pending, it.Key)
			batch.Note(store.Note{In: store.Shared, Key: it.Key})
		}
	})
}

// update undoes its changes to pending if a commit fails. change runs with the lock held.
func (o *sharedOutbox) update(ctx context.Context, items []*client.Item, change func(*records.Batch, *client.Item)) error {
	for chunk := range slices.Chunk(items, records.ChunkSize) {
		before := map[ring.Key]uint64{}
		err := o.db.Update(ctx, func(batch *records.Batch) error {
			o.mu.Lock()
			defer o.mu.Unlock()
			for _, it := range chunk {
				before[it.Key] = o.pending[it.Key]
				change(batch, it)
			}
			return nil
		}, func([]records.Change) {})
		if err != nil {
			o.mu.Lock()
			defer o.mu.Unlock()
			maps.Copy(o.pending, before)
			maps.DeleteFunc(o.pending, func(_ ring.Key, seq uint64) bool { return seq == 0 })
			return err
		}
	}
	return nil
}

// keys returns those of the pending writes, in order.
func (o *sharedOutbox) keys() []ring.Key {
	o.mu.Lock()
	defer o.mu.Unlock()
	return slices.SortedFunc(maps.Keys(o.pending), ring.Key.Compare)
}

// firstNames returns the least few names of the pending writes. It does not sort them all, since it serves the status.
func (o *sharedOutbox) firstNames() (names []string) {
	o.mu.Lock()
	defer o.mu.Unlock()
	for key := range o.pending {
		if i, _ := slices.BinarySearch(names, key.Name); i < namedWrites {
			names = slices.Insert(names[:min(len(names), namedWrites-1)], i, key.Name)
		}
	}
	return names
}

// load passes over a write whose commit is still under way. Its writer wakes the task again.
func (o *sharedOutbox) load(ctx context.Context, keys []ring.Key) (items []*client.Item, err error) {
	for _, key := range keys {
		e, found, err := o.db.Store.Entry(ctx, store.Shared, key)
		if err != nil {
			return nil, err
		}
		if found {
			items = append(items, client.NewItem(e.Record, 0))
		}
	}
	return items, nil
}

func (o *sharedOutbox) count() int {
	o.mu.Lock()
	defer o.mu.Unlock()
	return len(o.pending)
}
