package mirror

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/store"
	"github.com/skipgraph/skipgraph/internal/core/watch"
	"github.com/skipgraph/skipgraph/protocol"
)

// goneLife is how long a row stays after its record has gone, and so how long a cursor lasts.
const goneLife = 30 * 24 * time.Hour

// row is what a copy has of one record.
type row struct {
	protocol.Record
	// live is set if the row's last change was a put. Otherwise Record is a tombstone, or the version that went.
	live bool
	// number is that of its last change. It is about the Unix time of that, in nanoseconds.
	number uint64
}

func rowOf(e store.Entry) *row { return &row{e.Record, e.Hosted, uint64(e.Since)} }

func (r *row) note() store.Note {
	return store.EntryNote(store.Mirror, store.Entry{Record: r.Record, Hosted: r.live, Since: time.Duration(r.number)})
}

// cost is what a row counts for in the storage limit. Its entry in an index repeats its name.
func (r *row) cost() int64 {
	if r == nil {
		return 0
	}
	return records.CostOf(r.Record) + int64(len(r.Name))
}

func (r *row) isLive() bool { return r != nil && r.live }

// stands reports whether the row is the index's last word, as far as the copy knows. One that a
// read has merely lacked is not: it has lost its value, and must neither hide nor spread anything.
func (r *row) stands(now time.Time) bool {
	return r.live || r.Deleted || records.Expired(r.Record, now)
}

// renewedBy reports whether a version only prolongs a live row.
func (r *row) renewedBy(next protocol.Record) bool {
	return r.live && records.IsRenewal(next) && !r.Expires.IsZero() && bytes.Equal(r.Value, next.Value)
}

// deadline returns when a live row expires, or another is collected. With zero, that is never.
func (r *row) deadline() uint64 {
	switch {
	case !r.live:
		return r.number + uint64(goneLife)
	case r.Expires.IsZero():
		return 0
	}
	return nanosOf(r.Expires)
}

func (r *row) event() watch.Event {
	reason := watch.Unavailable
	switch {
	case r.live:
		return watch.Event{Type: watch.Put, Record: r.Record}
	case r.Deleted:
		reason = watch.Withdrawn
	case !r.Expires.IsZero() && nanosOf(r.Expires) <= r.number:
		reason = watch.Lapsed
	}
	return watch.Deletion(records.KeyOf(r.Record), r.Seq, reason)
}

func nanosOf(t time.Time) uint64 { return uint64(max(t.Sub(time.Unix(0, 0)), 1)) }

// An entry of either index has numbers for its key, and the row's key for its value.

func indexKey(numbers ...uint64) ring.Key {
	var name []byte
	for _, n := range numbers {
		name = binary.BigEndian.AppendUint64(name, n)
	}
	return ring.Key{Name: string(name)}
}

func pointerTo(key ring.Key) []byte {
	publisher := key.Publisher.ID()
	return append(append([]byte{byte(len(publisher))}, publisher...), key.Name...)
}

// parseIndex returns the first number of an entry, and the key of its row.
func parseIndex(n store.Note) (uint64, ring.Key, error) {
	if len(n.Key.Name) < 8 || len(n.Value) == 0 || len(n.Value) <= 1+int(n.Value[0]) {
		return 0, ring.Key{}, fmt.Errorf("%w in an index of the mirror; restore it from a backup", store.ErrDamaged)
	}
	publisher, name := n.Value[1:1+n.Value[0]], n.Value[1+n.Value[0]:]
	return binary.BigEndian.Uint64([]byte(n.Key.Name)), ring.Key{Name: string(name), Publisher: ring.PeerOf(string(publisher))}, nil
}
