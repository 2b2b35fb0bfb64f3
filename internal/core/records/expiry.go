package records

import (
	"time"

	"github.com/tidwall/btree"

	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/protocol"
)

// Expired reports whether a record's TTL has run out.
func Expired(r protocol.Record, now time.Time) bool {
	return !r.Expires.IsZero() && !now.Before(r.Expires)
}

// expiryIndex orders the records that have a TTL by the time at which it runs out.
type expiryIndex struct{ deadlines *btree.BTreeG[deadline] }

type deadline struct {
	// at is in Unix milliseconds.
	at  int64
	key ring.Key
}

func newExpiryIndex() expiryIndex {
	less := func(a, b deadline) bool { return a.at < b.at || a.at == b.at && a.key.Less(b.key) }
	return expiryIndex{btree.NewBTreeGOptions(less, btree.Options{NoLocks: true})}
}

func (x expiryIndex) apply(c Change) {
	if c.Old != nil && !c.Old.Expires.IsZero() {
		x.deadlines.Delete(deadline{c.Old.Expires.UnixMilli(), c.Key})
	}
	if c.New != nil && !c.New.Expires.IsZero() {
		x.deadlines.Set(deadline{c.New.Expires.UnixMilli(), c.Key})
	}
}

// due returns up to limit records whose TTL has run out.
func (x expiryIndex) due(now time.Time, limit int) (keys []ring.Key) {
	x.deadlines.Scan(func(d deadline) bool {
		if d.at > now.UnixMilli() {
			return false
		}
		keys = append(keys, d.key)
		return len(keys) < limit
	})
	return keys
}
