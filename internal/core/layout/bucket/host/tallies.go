package host

import (
	"context"
	"encoding/binary"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/descriptor"
	"github.com/skipgraph/skipgraph/internal/core/store"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

// A restarted host compares each replica with its siblings, for which it needs the tallies. A clean
// stop stores them, so that the next start need not read every row. They hold only while no row
// changes, so a start deletes them before it writes.

// storedTally is a tally's note. Its MadeAt is in Unix milliseconds.
type storedTally struct {
	All, Live, Hidden                   wire.Digest
	Rows, Count, Weight, Records, Bytes int64
	Due                                 time.Duration
	MadeAt                              int64
}

// storable leaves out the tallies that time would change, and those with dead chunks, which are long.
func (t *tally) storable() bool {
	return t.nextExpiry.IsZero() && len(t.dead.list) == 0
}

func (t *tally) note(id descriptor.ID) store.Note {
	value, _ := binary.Append(nil, binary.BigEndian, storedTally{ // it fails only for a type of no fixed size
		All: t.all, Live: t.count.Digest, Hidden: t.count.Hidden,
		Rows: int64(t.rows), Count: int64(t.count.Count), Weight: int64(t.weight), Records: int64(t.load.Records), Bytes: int64(t.load.Bytes),
		Due: t.due, MadeAt: t.madeAt.UnixMilli(),
	})
	return store.Note{In: store.Tallies, Key: store.KeyOfID(id), Value: value}
}

func (s storedTally) tallyOf(d *descriptor.Descriptor) *tally {
	return &tally{
		all: s.All, count: wire.Slice{Window: d.Span, Count: int(s.Count), Digest: s.Live, Hidden: s.Hidden},
		rows: int(s.Rows), weight: int(s.Weight), load: wire.Load{Records: int(s.Records), Bytes: int(s.Bytes)},
		due: s.Due, madeAt: time.UnixMilli(s.MadeAt),
	}
}

// Stop ends all changes to the rows, and stores their tallies.
func (h *Host) Stop(ctx context.Context) error {
	db := h.parts.Base.DB
	if err := db.Freeze(ctx); err != nil {
		return err
	}
	var notes []store.Note
	h.parts.table.each(func(r *replica) {
		if r.tally != nil && r.tally.storable() {
			notes = append(notes, r.tally.note(r.ID()))
		}
	})
	return db.Store.Write(ctx, nil, nil, notes...)
}

// takeTallies gives the replicas those that the last run stored, and deletes all. A relic gets
// none, since its rows may have come from a backup.
func takeTallies(ctx context.Context, s *store.Store, replicas []*replica) error {
	notes, err := s.Notes(ctx, store.Tallies)
	if err != nil {
		return err
	}
	values := make(map[string][]byte, len(notes))
	for _, note := range notes {
		values[note.Key.Name] = note.Value
	}
	for _, r := range replicas {
		var stored storedTally
		if _, err := binary.Decode(values[store.KeyOfID(r.ID()).Name], binary.BigEndian, &stored); err == nil && !r.relic {
			r.measure(stored.tallyOf(r.Descriptor), r.version)
		}
	}
	return s.Write(ctx, nil, nil, deleting(notes)...)
}
