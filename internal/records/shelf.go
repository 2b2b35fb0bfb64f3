package records

import (
	"context"
	"time"

	"github.com/tidwall/btree"

	"github.com/skipgraph/skipgraph/internal/ring"
	"github.com/skipgraph/skipgraph/internal/store"
	"github.com/skipgraph/skipgraph/protocol"
)

// shelf is what is kept in memory about the stored records.
type shelf struct {
	hosted       int
	bytes        int64
	perPublisher map[ring.Peer]holding
	// expiring goes by the wall clock, and tombstones by running time.
	expiring, tombstones *btree.BTreeG[deadline]
}

type holding struct{ records, tombstones int }

type deadline struct {
	at  int64
	key ring.Key
}

func newShelf() shelf {
	less := func(a, b deadline) bool { return a.at < b.at || a.at == b.at && a.key.Less(b.key) }
	options := btree.Options{NoLocks: true}
	return shelf{
		perPublisher: map[ring.Peer]holding{},
		expiring:     btree.NewBTreeGOptions(less, options),
		tombstones:   btree.NewBTreeGOptions(less, options),
	}
}

func sizeOf(r protocol.Record) int64 { return int64(len(r.Name) + len(r.Value)) }

// count adds an entry to the totals, or with a sign of -1 takes it off them.
func (s *shelf) count(key ring.Key, entry store.Entry, sign int) {
	s.bytes += int64(sign) * sizeOf(entry.Record)
	held := s.perPublisher[key.Publisher]
	switch {
	case entry.Deleted:
		held.tombstones += sign
	case entry.Hosted:
		s.hosted += sign
		fallthrough
	default:
		held.records += sign
	}
	if s.perPublisher[key.Publisher] = held; held == (holding{}) {
		delete(s.perPublisher, key.Publisher)
	}

	tree, due := s.expiring, deadline{entry.Expires.UnixMilli(), key}
	if entry.Deleted {
		tree, due.at = s.tombstones, int64(entry.Since)
	} else if entry.Expires.IsZero() {
		return
	}
	if sign > 0 {
		tree.Set(due)
	} else {
		tree.Delete(due)
	}
}

func (ix *Index) shelve(key ring.Key, entry store.Entry, rest int32) {
	ix.count(key, entry, +1)
	if ix.hybrid() {
		ix.track(key, entry, rest)
	}
}

// expire removes what has outlived its time. Where there are replicas an expired
// record is kept as long as a tombstone, since it too hides older versions.
func (ix *Index) expire(ctx context.Context) error {
	now, ran := ix.env.Now(), ix.clock.running()
	if ix.hybrid() {
		now = now.Add(-ix.clock.life)
	}
	for {
		var due []ring.Key
		gather := func(until int64) func(deadline) bool {
			return func(d deadline) bool {
				if d.at < until {
					due = append(due, d.key)
				}
				return d.at < until && len(due) < chunkSize
			}
		}
		ix.mu.Lock()
		ix.tombstones.Scan(gather(int64(ran - ix.clock.life)))
		ix.expiring.Scan(gather(now.UnixMilli()))
		ix.mu.Unlock()
		if len(due) == 0 {
			return nil
		}
		removed := 0
		_, err := ix.edit(ctx, due, func(_ ring.Key, e store.Entry) (*store.Entry, bool) {
			aged := ran-e.Since > ix.clock.life
			over := e.Deleted && aged || expired(e.Record, now) && (aged || !ix.hybrid())
			if over {
				removed++
			}
			return nil, over
		})
		if err != nil || removed < chunkSize {
			return err
		}
	}
}

func expired(r protocol.Record, now time.Time) bool {
	return !r.Expires.IsZero() && !now.Before(r.Expires)
}
