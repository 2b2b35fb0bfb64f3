package records

import (
	"context"
	"fmt"
	"strings"
	"sync"
	"time"

	"github.com/skipgraph/skipgraph/internal/ring"
	"github.com/skipgraph/skipgraph/internal/store"
	"github.com/skipgraph/skipgraph/protocol"
)

// DB is the stored records, and the totals that are kept in memory about them. Anyone
// may read Store, but all changes to records go through Update.
type DB struct {
	Store *store.Store
	quota Quota

	// writing is held from an update's first look at the store until the layout has
	// been told of its changes. It is the outermost lock of the core.
	writing sync.Mutex
	mu      sync.Mutex
	usage   usage
	expiry  expiryIndex
}

// NewDB returns a DB that knows nothing of what is stored until [Base.Load].
func NewDB(s *store.Store, quota Quota) *DB {
	return &DB{Store: s, quota: quota, usage: usage{byPublisher: map[ring.Peer]holding{}}, expiry: newExpiryIndex()}
}

// Change takes one record from one stored state to another. A nil entry is no record.
type Change struct {
	Key      ring.Key
	Old, New *store.Entry
}

// Batch gathers the changes of one update.
type Batch struct {
	db      *DB
	ctx     context.Context
	changes []Change
	slots   map[ring.Key]int
	growth  usage
}

// Get returns a record as it will be after the changes so far, or nil.
func (b *Batch) Get(key ring.Key) (*store.Entry, error) {
	if slot, changed := b.slots[key]; changed {
		return b.changes[slot].New, nil
	}
	entry, found, err := b.db.Store.Get(b.ctx, key)
	if err != nil || !found {
		return nil, err
	}
	return &entry, nil
}

// Set replaces old, which Get returned, by entry.
func (b *Batch) Set(key ring.Key, old, entry *store.Entry) {
	b.growth.apply(Change{key, old, entry})
	if slot, changed := b.slots[key]; changed {
		b.changes[slot].New = entry
		return
	}
	key.Name = strings.Clone(key.Name) // or it may keep a whole message alive
	b.slots[key], b.changes = len(b.changes), append(b.changes, Change{key, old, entry})
}

// OverQuota says which quota would be broken by storing r in place of old, if any.
func (b *Batch) OverQuota(old *store.Entry, r protocol.Record) string {
	publisher := KeyOf(r).Publisher
	b.db.mu.Lock()
	defer b.db.mu.Unlock()
	held, more := b.db.usage.byPublisher[publisher], b.growth.byPublisher[publisher]
	return b.db.quota.refusal(holding{held.records + more.records, held.tombstones + more.tombstones}, b.db.usage.bytes+b.growth.bytes, old, r)
}

// Update writes the changes that fill makes, all or none, and shows them to committed
// once they are on disk. Updates run one at a time, so the graph hears of changes in
// the order in which they were stored. One that has begun does not end with ctx.
func (db *DB) Update(ctx context.Context, fill func(*Batch) error, committed func([]Change)) error {
	db.writing.Lock()
	defer db.writing.Unlock()
	b := &Batch{db: db, ctx: context.WithoutCancel(ctx), slots: map[ring.Key]int{}, growth: usage{byPublisher: map[ring.Peer]holding{}}}
	if err := fill(b); err != nil {
		return err
	}
	var puts []store.Entry
	var deletes []ring.Key
	for _, c := range b.changes {
		if c.New == nil {
			deletes = append(deletes, c.Key)
			continue
		}
		puts = append(puts, *c.New)
		puts[len(puts)-1].Name = c.Key.Name // a store in memory then shares it with the graph
	}
	if err := db.Store.Write(b.ctx, puts, deletes); err != nil {
		return fmt.Errorf("storing records: %w", err)
	}
	db.count(b.changes)
	committed(b.changes)
	return nil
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

// Expire deletes the tombstones, and the records that had expired by expiredBy, that
// were stored before the running time storedBefore.
func (db *DB) Expire(ctx context.Context, expiredBy time.Time, storedBefore time.Duration, committed func([]Change)) error {
	for removed := ChunkSize; removed >= ChunkSize; {
		db.mu.Lock()
		due := db.expiry.due(expiredBy, storedBefore)
		db.mu.Unlock()
		if removed = 0; len(due) == 0 {
			break
		}
		err := db.Edit(ctx, due, func(_ ring.Key, e store.Entry) (*store.Entry, bool) {
			over := e.Since < storedBefore && (e.Deleted || Expired(e.Record, expiredBy))
			if over {
				removed++
			}
			return nil, over
		}, committed)
		if err != nil {
			return err
		}
	}
	return nil
}

// Totals returns how many records have a node here and how many the publisher signed,
// tombstones aside, and the size of all stored names and values.
func (db *DB) Totals(publisher ring.Peer) (hosted, published int, bytes int64) {
	db.mu.Lock()
	defer db.mu.Unlock()
	return db.usage.hosted, db.usage.byPublisher[publisher].records, db.usage.bytes
}
