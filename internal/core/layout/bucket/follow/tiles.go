package follow

import (
	"context"
	"encoding/json"
	"fmt"
	"slices"

	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/client"
	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/descriptor"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/store"
)

// tile is a part of a mirror's window, with the bucket from which it was last read, if any.
type tile struct {
	ring.Span
	bucket *descriptor.Descriptor
	tileState
	// unsaved is set while its note is out of date.
	unsaved bool
}

// tileState is stored, as JSON.
type tileState struct {
	// Voters has a bit for each voter whose rows the copy has, as of its position in that voter's log.
	Voters uint32 `json:"voters,omitempty"`
	// Short is the bytes that there was no room for.
	Short int64 `json:"short,omitempty"`
	// Kept counts the rows that the bucket lacks and that are from an Earlier generation.
	Kept    int              `json:"kept,omitempty"`
	Earlier *descriptor.Copy `json:"earlier,omitempty"`
}

type storedTile struct {
	tileState
	// Extent has the key at which the tile ends, and then its bucket.
	Extent []byte `json:"extent"`
}

func (t *tile) note() store.Note {
	text, _ := json.Marshal(storedTile{t.tileState, t.bucket.Append(descriptor.AppendKey(nil, t.To))}) // numbers, bytes and a time that a clock gave
	return store.Note{In: store.Tiles, Key: t.From, Value: text}
}

// doubt takes away the bits of some voters.
func (t *tile) doubt(voters uint32) {
	if t.Voters&voters != 0 {
		t.Voters, t.unsaved = t.Voters&^voters, true
	}
}

// tiles cover a window, in order.
type tiles []*tile

// loadTiles also uses those that were stored for other windows, since they say which generation rows are from.
func loadTiles(ctx context.Context, s *store.Store, window ring.Span) (tiles, error) {
	notes, err := s.Notes(ctx, store.Tiles)
	if err != nil {
		return nil, err
	}
	all := tiles{{Span: window}}
	for _, n := range notes {
		var stored storedTile
		if err := json.Unmarshal(n.Value, &stored); err != nil {
			return nil, damagedTile(err)
		}
		decoder := descriptor.NewDecoder(stored.Extent)
		to, bucket := decoder.Key(), decoder.Descriptor()
		if err := decoder.Close(); err != nil {
			return nil, damagedTile(err)
		}
		if span := window.Intersect(ring.Span{From: n.Key, To: to}); !span.IsEmpty() {
			all = all.with(&tile{Span: span, bucket: bucket, tileState: stored.tileState, unsaved: span.From != n.Key})
		}
	}
	return all, nil
}

func damagedTile(cause error) error {
	return fmt.Errorf("%w in a tile of the mirror (%w); restore it from a backup", store.ErrDamaged, cause)
}

func (ts tiles) bounds(span ring.Span) (from, to int) {
	from, _ = slices.BinarySearchFunc(ts, span.From, func(t *tile, k ring.Key) int {
		if k.Less(t.To) {
			return 1
		}
		return -1
	})
	to, _ = slices.BinarySearchFunc(ts, span.To, func(t *tile, k ring.Key) int { return t.From.Compare(k) })
	return from, to
}

func (ts tiles) overlapping(span ring.Span) tiles {
	from, to := ts.bounds(span)
	return ts[from:to]
}

// replacements returns a run of tiles, with what is left of the old ones at its ends.
func (ts tiles) replacements(run ...*tile) tiles {
	span := ring.Span{From: run[0].From, To: run[len(run)-1].To}
	old := ts.overlapping(span)
	if left := *old[0]; left.From != span.From {
		left.To = span.From
		run = append(tiles{&left}, run...)
	}
	if right := *old[len(old)-1]; right.To != span.To {
		right.From, right.unsaved = span.To, right.bucket != nil
		run = append(run, &right)
	}
	return run
}

// with puts a run of tiles in place.
func (ts tiles) with(run ...*tile) tiles {
	from, to := ts.bounds(ring.Span{From: run[0].From, To: run[len(run)-1].To})
	return slices.Replace(ts, from, to, ts.replacements(run...)...)
}

// notesFor returns the notes that storing a run of tiles takes.
func (ts tiles) notesFor(run tiles) (notes []store.Note) {
	for _, old := range ts.overlapping(ring.Span{From: run[0].From, To: run[len(run)-1].To}) {
		if old.bucket != nil {
			notes = append(notes, store.Note{In: store.Tiles, Key: old.From})
		}
	}
	for _, t := range ts.replacements(run...) {
		if t.bucket != nil {
			notes = append(notes, t.note())
		}
	}
	return notes
}

// Spare reports whether the index has all that the copy has in a span: each tile's generation still
// serves there, and lacked nothing when it was read.
func Spare(ctx context.Context, c *client.Client, span ring.Span) bool {
	stored, err := loadTiles(ctx, c.Base.DB.Store, span)
	if err != nil || slices.ContainsFunc(stored, func(t *tile) bool { return t.Kept > 0 }) {
		return false
	}
	for span.From != span.To {
		buckets, _, err := c.Serving(ctx, span)
		if err != nil || len(buckets) == 0 {
			return false
		}
		for _, b := range buckets {
			part := b.Intersect(span)
			foreign := func(t *tile) bool { return t.bucket != nil && t.bucket.Generation != b.Generation }
			if part.From != span.From || slices.ContainsFunc(stored.overlapping(part), foreign) {
				return false
			}
			span.From = part.To
		}
	}
	return true
}
