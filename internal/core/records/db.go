package records

import (
	"cmp"
	"context"
	"maps"
	"math"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/env"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/store"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

// DB is the stored records, and the totals that are kept in memory about them. Anyone
// may read Store, but all changes to records go through Update.
type DB struct {
	Store *store.Store
	// Uncertain, if set before the first update, is shown the changes of a commit that failed. They may be on disk all the same.
	Uncertain func([]Change)

	env      env.Env
	quota    Quota
	settings atomic.Pointer[Settings]
	// frozen is set by Freeze. Only the task that commits uses it.
	frozen bool

	mu sync.Mutex
	// waiting are the updates that are not done. The first one's task commits for all.
	waiting []*update
	usage   usage
	expiry  expiryIndex
	// peak is the most bytes that have been stored since the reclaimer last asked.
	peak int64
	// saved is set by [Base.LoadTotals]: usage is stored, and there is no expiry index.
	saved *savedTotals
}

// NewDB returns a DB that knows nothing of what is stored until [Base.Load].
func NewDB(s *store.Store, world env.Env, quota Quota, settings Settings) *DB {
	db := &DB{Store: s, env: world, quota: quota, usage: newUsage(), expiry: newExpiryIndex()}
	db.settings.Store(&settings)
	return db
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
		if db.usage.apply(c); db.saved == nil {
			db.expiry.apply(c)
		}
	}
	db.notePeak()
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

// EditVersions is Edit of those of the given versions that are still the stored ones.
func (db *DB) EditVersions(ctx context.Context, heads []wire.Head, edit Editor, committed func([]Change)) error {
	keys, seqs := make([]ring.Key, len(heads)), make(map[ring.Key]uint64, len(heads))
	for i, head := range heads {
		keys[i], seqs[head.Key] = head.Key, head.Seq
	}
	return db.Edit(ctx, keys, func(key ring.Key, e store.Entry) (*store.Entry, bool) {
		entry, changed := edit(key, e)
		return entry, changed && e.Seq == seqs[key]
	}, committed)
}

// Expire deletes each record whose TTL has run out. It is for a layout that used [Base.Load].
func (db *DB) Expire(ctx context.Context, now time.Time, committed func([]Change)) error {
	// A record may have been replaced since it was found due.
	remove := func(_ ring.Key, e store.Entry) (*store.Entry, bool) { return nil, Expired(e.Record, now) }
	for {
		db.mu.Lock()
		due := db.expiry.due(now, ChunkSize)
		db.mu.Unlock()
		if len(due) == 0 {
			return nil
		}
		if err := db.Edit(ctx, due, remove, committed); err != nil || len(due) < ChunkSize || ctx.Err() != nil {
			return err
		}
	}
}

// Rows returns how many records and tombstones are stored.
func (db *DB) Rows() int {
	db.mu.Lock()
	defer db.mu.Unlock()
	return db.usage.records + db.usage.tombstones
}

// Totals returns how many records are hosted here and how many the publisher signed,
// tombstones aside, and the cost of all that is stored.
func (db *DB) Totals(publisher ring.Peer) (hosted, published int, bytes int64) {
	db.mu.Lock()
	defer db.mu.Unlock()
	return db.usage.hosted, db.usage.byPublisher[publisher].records, db.usage.bytes + db.usage.mirrored
}

// SetMirrored says what the mirror's rows cost.
func (db *DB) SetMirrored(bytes int64) {
	db.mu.Lock()
	defer db.mu.Unlock()
	db.usage.mirrored = bytes
	db.notePeak()
}

// Room returns how many more bytes the mirror may store.
func (db *DB) Room() int64 {
	db.mu.Lock()
	defer db.mu.Unlock()
	switch q := db.quota; {
	case q.MaxBytes > 0:
		return max(q.MaxBytes-db.usage.bytes-db.usage.mirrored, 0)
	case q.MaxOthersBytes > 0:
		return max(q.MaxOthersBytes-db.usage.othersBytes(q.Self), 0)
	}
	return math.MaxInt64 / 2 // so that what is freed can be added
}

// Share is what one publisher has stored here.
type Share struct {
	Publisher           ring.Peer
	Records, Tombstones int
	Bytes               int64
}

// ShareOf returns a publisher's share.
func (db *DB) ShareOf(publisher ring.Peer) Share {
	db.mu.Lock()
	defer db.mu.Unlock()
	h := db.usage.byPublisher[publisher]
	return Share{publisher, h.records, h.tombstones, h.bytes}
}

// Shares returns those of all publishers, the largest first.
func (db *DB) Shares() []Share {
	var shares []Share
	for _, p := range db.publishers() {
		shares = append(shares, db.ShareOf(p))
	}
	slices.SortFunc(shares, func(a, b Share) int { return cmp.Or(cmp.Compare(b.Bytes, a.Bytes), a.Publisher.Compare(b.Publisher)) })
	return shares
}

func (db *DB) publishers() []ring.Peer {
	db.mu.Lock()
	defer db.mu.Unlock()
	return slices.Collect(maps.Keys(db.usage.byPublisher))
}
