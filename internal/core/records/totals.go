package records

import (
	"context"
	"encoding/binary"
	"fmt"
	"maps"
	"slices"

	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/store"
)

// savedTotals is what a DB needs to store its usage with each commit, so that a start
// need not read the records. This peer's own note also has its last sequence number.
type savedTotals struct {
	self ring.Peer
	seq  *Sequence
}

// LoadTotals is Load for a layout that keeps nothing in memory for each record, and
// expires them by itself. Unless the totals are current it reads all records once.
func (b *Base) LoadTotals(ctx context.Context, current bool) error {
	db := b.DB
	db.saved = &savedTotals{b.Local.Self, &b.Seq}
	notes, err := db.Store.Notes(ctx, store.Usage)
	if err != nil {
		return fmt.Errorf("loading the totals of the stored records: %w", err)
	}
	for i, note := range notes {
		if !current {
			notes[i].Value = nil
			continue
		}
		h, seq, ok := parseHolding(note.Value)
		if !ok {
			return fmt.Errorf("%w in the totals of %v; restore it from a backup", store.ErrDamaged, note.Key.Publisher)
		}
		db.usage.addHolding(note.Key.Publisher, h, +1)
		b.Seq.Advance(seq)
	}
	if current {
		return nil
	}
	if err := b.Load(ctx, func(ring.Key, store.Entry) error { return nil }); err != nil {
		return err
	}
	for _, p := range slices.SortedFunc(maps.Keys(db.usage.byPublisher), ring.Peer.Compare) {
		notes = append(notes, db.saved.note(p, db.usage.byPublisher[p]))
	}
	return db.Store.Write(ctx, nil, nil, notes...)
}

// usageNotes returns the totals that the batch changes, as they will be after it.
func (b *Batch) usageNotes() (notes []store.Note) {
	db := b.db
	if db.saved == nil {
		return nil
	}
	db.mu.Lock()
	defer db.mu.Unlock()
	noted := map[ring.Peer]bool{}
	for _, c := range b.changes {
		if p := c.Key.Publisher; !noted[p] {
			noted[p], notes = true, append(notes, db.saved.note(p, db.usage.byPublisher[p].plus(b.growth.byPublisher[p], +1)))
		}
	}
	return notes
}

func (s *savedTotals) note(publisher ring.Peer, h holding) store.Note {
	note, seq := store.Note{In: store.Usage, Key: ring.Key{Publisher: publisher}}, uint64(0)
	if publisher == s.self {
		seq = s.seq.Last()
	} else if h == (holding{}) {
		return note
	}
	for _, n := range [...]uint64{uint64(h.records), uint64(h.hosted), uint64(h.tombstones), uint64(h.bytes), uint64(h.hostedBytes), seq} {
		note.Value = binary.AppendUvarint(note.Value, n)
	}
	return note
}

func parseHolding(b []byte) (h holding, seq uint64, ok bool) {
	var n [6]uint64
	for i := range n {
		var size int
		if n[i], size = binary.Uvarint(b); size <= 0 {
			return h, 0, false
		}
		b = b[size:]
	}
	return holding{int(n[0]), int(n[1]), int(n[2]), int64(n[3]), int64(n[4])}, n[5], true
}
