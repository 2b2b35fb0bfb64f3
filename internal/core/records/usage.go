package records

import (
	"fmt"

	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/store"
	"github.com/skipgraph/skipgraph/protocol"
)

// Quota bounds what a host stores. Zero means no bound.
type Quota struct {
	MaxBytes int64
	// MaxOthersBytes is for the records of other publishers than Self, and all of the mirror's rows.
	MaxOthersBytes int64
	Self           ring.Peer
	// perPublisher comes from the Settings.
	perPublisher int
}

func (q Quota) times(factor int) Quota {
	return Quota{q.MaxBytes * int64(factor), q.MaxOthersBytes * int64(factor), q.Self, q.perPublisher * factor}
}

// refusal says which bound would be broken by hosting r in place of old, given what is
// stored and what the batch adds to that.
func (q Quota) refusal(stored, added *usage, old *store.Entry, r protocol.Record) string {
	publisher := KeyOf(r).Publisher
	held, more := stored.byPublisher[publisher], added.byPublisher[publisher]
	count, bytes, growth := held.hosted+more.hosted, stored.bytes+added.bytes, CostOf(r)
	adds := !IsTombstone(r) && (old == nil || !old.Hosted || IsTombstone(old.Record))
	switch {
	case old == nil && IsTombstone(r):
		count, adds = held.tombstones+more.tombstones, true // or tombstones would be a way round the bound
	case old != nil && IsTombstone(r):
		growth = 0
	case old != nil && old.Hosted:
		growth -= CostOf(old.Record)
	case old != nil:
		// A publisher stores a whole write before it offers any of it, also to itself.
		bytes = stored.hostedBytes + added.hostedBytes
	}
	if q.perPublisher > 0 && adds && count >= q.perPublisher {
		return fmt.Sprintf("a host keeps at most %d records of one publisher", q.perPublisher)
	}
	if q.MaxBytes > 0 && growth > 0 && bytes+stored.mirrored+growth > q.MaxBytes {
		return fmt.Sprintf("a host has reached its storage limit of %d bytes", q.MaxBytes)
	}
	others := stored.othersBytes(q.Self) + added.othersBytes(q.Self)
	if q.MaxOthersBytes > 0 && growth > 0 && publisher != q.Self && others+growth > q.MaxOthersBytes {
		return fmt.Sprintf("a host of an open network stores %d bytes of others' records, unless its operator gives --max-storage", q.MaxOthersBytes)
	}
	return ""
}

// SizeOf returns the bytes of a record's name and value.
func SizeOf(r protocol.Record) int64 { return int64(len(r.Name) + len(r.Value)) }

// rowOverhead is about what a row takes on disk for its version, its expiry, its
// publisher and the store's own bookkeeping, once that is compressed.
const rowOverhead = 32

// CostOf returns the bytes that a record counts for in a quota.
func CostOf(r protocol.Record) int64 {
	return SizeOf(r) + int64(len(r.ValueHash)+len(r.Signature)+len(r.PublicKey)) + rowOverhead
}

// IsTombstone reports whether a stored record only hides its older versions: it is a
// deletion, or what remains of a record that has expired.
func IsTombstone(r protocol.Record) bool { return r.Deleted || r.ValueHash != nil }

// usage adds up stored records.
type usage struct {
	holding
	byPublisher map[ring.Peer]holding
	// mirrored is the cost of the mirror's rows, which are not among the rest.
	mirrored int64
}

type holding struct {
	records, hosted, tombstones int
	bytes, hostedBytes          int64
}

func (h holding) plus(other holding, sign int) holding {
	return holding{
		h.records + sign*other.records, h.hosted + sign*other.hosted, h.tombstones + sign*other.tombstones,
		h.bytes + int64(sign)*other.bytes, h.hostedBytes + int64(sign)*other.hostedBytes,
	}
}

func newUsage() usage { return usage{byPublisher: map[ring.Peer]holding{}} }

func (u *usage) apply(c Change) {
	u.add(c.Key.Publisher, c.Old, -1)
	u.add(c.Key.Publisher, c.New, +1)
}

func (u *usage) add(publisher ring.Peer, entry *store.Entry, sign int) {
	if entry == nil {
		return
	}
	h := holding{bytes: CostOf(entry.Record)}
	if entry.Hosted {
		h.hostedBytes = h.bytes
	}
	if IsTombstone(entry.Record) {
		h.tombstones = 1
	} else if h.records = 1; entry.Hosted {
		h.hosted = 1
	}
	u.addHolding(publisher, h, sign)
}

func (u *usage) addHolding(publisher ring.Peer, h holding, sign int) {
	u.holding = u.plus(h, sign)
	if u.byPublisher[publisher] = u.byPublisher[publisher].plus(h, sign); u.byPublisher[publisher] == (holding{}) {
		delete(u.byPublisher, publisher)
	}
}

// othersBytes returns what counts towards [Quota.MaxOthersBytes].
func (u *usage) othersBytes(self ring.Peer) int64 {
	return u.bytes - u.byPublisher[self].bytes + u.mirrored
}
