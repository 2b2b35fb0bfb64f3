package records

import (
	"context"
	"sync"
	"time"

	"github.com/tidwall/btree"

	"github.com/skipgraph/skipgraph/internal/env"
	"github.com/skipgraph/skipgraph/internal/ring"
	"github.com/skipgraph/skipgraph/internal/store"
)

// DB is the stored records, and the totals that are kept in memory about them. Anyone
// may read Store, but all changes to records go through Update.
type DB struct {
	Store *store.Store
	env   env.Env
	quota Quota

	mu sync.Mutex
	// waiting are the updates that are not done. The first one's task commits for all.
	waiting []*update
	usage   usage
	expiry  expiryIndex
}

// NewDB returns a DB that knows nothing of what is stored until [Base.Load].
func NewDB(s *store.Store, world env.Env, quota Quota) *DB {
	return &DB{Store: s, env: world, quota: quota, usage: newUsage(), expiry: newExpiryIndex()}
}

// Change takes one record from one stored state to another. A nil entry is no record.
type Change struct {
	Key      ring.Key
	Old, New *store.Entry
}

func (db *DB) count(changes []Change) {
	db.mu.Lock()
	defer db.mu.Unlock()
	for _, c := range changes {
		db.usage.apply(c)
		db.expiry.apply(c)
	}
}

// Editor returns what a stored record is to become, which is nil to delete it.
type Editor func(ring.Key, store.Entry) (entry *store.Entry, changed bool)

// Edit is an Update of those of the keys that are stored.
func (db *DB) Edit(ctx context.Context, keys []ring.Key, edit Editor, committed func([]Change)) error {
	return db.Update(ctx, func(b *Batch) error {
		for _, key := range keys {
			old, err := b.Get(key)
			if err != nil {
				return err
			}
			if old == nil {
				continue
			}
			if entry, changed := edit(key, *old); changed {
				b.Set(key, old, entry)
			}
		}
		return nil
	}, committed)
}

// Expire replaces each record whose TTL has run out by what remains makes of it, which
// is nil or a tombstone.
func (db *DB) Expire(ctx context.Context, now time.Time, remains func(store.Entry) *store.Entry, committed func([]Change)) error {
	return db.sweep(ctx, db.expiry.expiring, now.UnixMilli()+1, func(_ ring.Key, e store.Entry) (*store.Entry, bool) {
		return remains(e), !IsTombstone(e.Record) && Expired(e.Record, now)
	}, committed)
}

// Collect deletes the tombstones that were stored before a running time.
func (db *DB) Collect(ctx context.Context, storedBefore time.Duration, committed func([]Change)) error {
	return db.sweep(ctx, db.expiry.tombstones, int64(storedBefore), func(_ ring.Key, e store.Entry) (*store.Entry, bool) {
		return nil, IsTombstone(e.Record) && e.Since < storedBefore
	}, committed)
}

// sweep edits the records whose deadlines are before until. edit must look at each again,
// since it may have been replaced.
func (db *DB) sweep(ctx context.Context, deadlines *btree.BTreeG[deadline], until int64, edit Editor, committed func([]Change)) error {
	for {
		var due []ring.Key
		db.mu.Lock()
		deadlines.Scan(func(d deadline) bool {
			if d.at < until {
				due = append(due, d.key)
			}
			return d.at < until && len(due) < ChunkSize
		})
		db.mu.Unlock()
		if len(due) == 0 {
			return nil
		}
		if err := db.Edit(ctx, due, edit, committed); err != nil || len(due) < ChunkSize || ctx.Err() != nil {
			return err
		}
	}
}

// Totals returns how many records have a node here and how many the publisher signed,
// tombstones aside, and the size of all stored names and values.
func (db *DB) Totals(publisher ring.Peer) (hosted, published int, bytes int64) {
	db.mu.Lock()
	defer db.mu.Unlock()
	return db.usage.hosted, db.usage.byPublisher[publisher].records, db.usage.bytes
}
