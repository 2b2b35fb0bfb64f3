package records

import (
	"fmt"
	"time"

	"github.com/tidwall/btree"

	"github.com/skipgraph/skipgraph/internal/ring"
	"github.com/skipgraph/skipgraph/internal/store"
	"github.com/skipgraph/skipgraph/protocol"
)

// Quota bounds what a host stores. Zero means no bound.
type Quota struct {
	MaxPerPublisher int
	MaxBytes        int64
}

// refusal says which bound would be broken by storing r in place of old, given what
// the host holds of r's publisher and its bytes in all.
func (q Quota) refusal(held holding, bytes int64, old *store.Entry, r protocol.Record) string {
	count, growth := held.records, SizeOf(r)
	if old != nil {
		growth -= SizeOf(old.Record)
	}
	adds := !r.Deleted && (old == nil || old.Deleted)
	if r.Deleted && old == nil {
		count, adds = held.tombstones, true // or tombstones would be a way round the bound
	}
	if q.MaxPerPublisher > 0 && adds && count >= q.MaxPerPublisher {
		return fmt.Sprintf("a host keeps at most %d records of one publisher", q.MaxPerPublisher)
	}
	if q.MaxBytes > 0 && growth > 0 && bytes+growth > q.MaxBytes {
		return fmt.Sprintf("a host has reached its storage limit of %d bytes", q.MaxBytes)
	}
	return ""
}

// SizeOf returns the bytes that a record counts for in a quota.
func SizeOf(r protocol.Record) int64 { return int64(len(r.Name) + len(r.Value)) }

// usage adds up stored records.
type usage struct {
	hosted      int
	bytes       int64
	byPublisher map[ring.Peer]holding
}

type holding struct{ records, tombstones int }

func (u *usage) apply(c Change) {
	u.add(c.Key.Publisher, c.Old, -1)
	u.add(c.Key.Publisher, c.New, +1)
}

func (u *usage) add(publisher ring.Peer, entry *store.Entry, sign int) {
	if entry == nil {
		return
	}
	u.bytes += int64(sign) * SizeOf(entry.Record)
	held := u.byPublisher[publisher]
	if entry.Deleted {
		held.tombstones += sign
	} else if held.records += sign; entry.Hosted {
		u.hosted += sign
	}
	if u.byPublisher[publisher] = held; held == (holding{}) {
		delete(u.byPublisher, publisher)
	}
}

// expiryIndex orders the records that end. Those with a TTL go by the wall clock, and
// tombstones by the running time at which they were stored.
type expiryIndex struct{ expiring, tombstones *btree.BTreeG[deadline] }

type deadline struct {
	at  int64
	key ring.Key
}

func newExpiryIndex() expiryIndex {
	less := func(a, b deadline) bool { return a.at < b.at || a.at == b.at && a.key.Less(b.key) }
	options := btree.Options{NoLocks: true}
	return expiryIndex{btree.NewBTreeGOptions(less, options), btree.NewBTreeGOptions(less, options)}
}

func (x expiryIndex) apply(c Change) {
	if tree, d := x.deadlineOf(c.Key, c.Old); tree != nil {
		tree.Delete(d)
	}
	if tree, d := x.deadlineOf(c.Key, c.New); tree != nil {
		tree.Set(d)
	}
}

func (x expiryIndex) deadlineOf(key ring.Key, entry *store.Entry) (*btree.BTreeG[deadline], deadline) {
	switch {
	case entry != nil && entry.Deleted:
		return x.tombstones, deadline{int64(entry.Since), key}
	case entry != nil && !entry.Expires.IsZero():
		return x.expiring, deadline{entry.Expires.UnixMilli(), key}
	}
	return nil, deadline{}
}

// due returns about a chunk of the keys that [DB.Expire] should look at.
func (x expiryIndex) due(expiredBy time.Time, storedBefore time.Duration) (keys []ring.Key) {
	gather := func(until int64) func(deadline) bool {
		return func(d deadline) bool {
			if d.at < until {
				keys = append(keys, d.key)
			}
			return d.at < until && len(keys) < ChunkSize
		}
	}
	x.tombstones.Scan(gather(int64(storedBefore)))
	x.expiring.Scan(gather(expiredBy.UnixMilli()))
	return keys
}

// Expired reports whether a record's TTL has run out.
func Expired(r protocol.Record, now time.Time) bool {
	return !r.Expires.IsZero() && !now.Before(r.Expires)
}
