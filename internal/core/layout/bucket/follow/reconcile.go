package follow

import (
	"cmp"
	"context"

	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/client"
	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/descriptor"
	"github.com/skipgraph/skipgraph/internal/core/mirror"
	"github.com/skipgraph/skipgraph/protocol"
)

// read brings the first part of a mirror's todo in step, or passes over a hole there.
func (f *follower) read(ctx context.Context) error {
	readings, err := f.client.Compare(ctx, f.todo[0], f)
	if err != nil {
		return err
	}
	if readings[0].Bucket != nil {
		if err := f.apply(ctx, readings); err != nil {
			return err
		}
	}
	if f.todo[0].From = readings[len(readings)-1].Window.To; f.todo[0].IsEmpty() {
		f.todo = f.todo[1:]
	}
	return nil
}

func (f *follower) apply(ctx context.Context, readings []client.Reading) error {
	edit, run := f.Copy.Edit(), make(tiles, len(readings))
	for i, reading := range readings {
		// A host that has no position might have changed since, unnoticed.
		run[i] = &tile{Span: reading.Window, bucket: reading.Bucket}
		run[i].Voters = reading.Voters & f.positions.answering(reading.Bucket.Voters)
		if err := f.reconcile(ctx, edit, run[i], reading.Records); err != nil {
			return err
		}
	}
	for _, note := range f.tiles.notesFor(run) {
		edit.Note(note)
	}
	if err := edit.Commit(ctx); err != nil {
		return err
	}
	f.tiles, f.unsaved = f.tiles.with(run...), true
	return nil
}

// reconcile takes in the rows of a new tile. Its bucket has every acknowledged write of its own
// generation, and may lack those of another. The copy keeps these, and offers them.
func (f *follower) reconcile(ctx context.Context, edit *mirror.Edit, t *tile, found []protocol.Record) error {
	earlier, short := f.earlier(t), edit.Short
	var ahead []*client.Item
	err := edit.Reconcile(ctx, t.Span, found, func(r protocol.Record, matters bool) mirror.Verdict {
		if earlier == nil {
			return mirror.Yield
		}
		if ahead = append(ahead, client.NewItem(r, 0)); matters {
			t.Kept, t.Earlier = t.Kept+1, earlier
		}
		return mirror.Keep
	})
	if t.Short = edit.Short - short; err != nil || len(ahead) == 0 || !f.client.Base.Rules.Carries(f.local.Self) {
		return err
	}
	// They count as kept until a read shows that the bucket has them.
	f.client.Presplit(ctx, ahead)
	if f.client.Deliver(ctx, ahead, client.Manner{AskFirst: true, Copied: true, Copy: earlier}) != nil || len(client.With(ahead, client.Unwritable)) > 0 {
		t.Voters = 0 // so that it is tried again
	}
	return f.setAside(ctx, edit, t, client.With(ahead, client.Stale))
}

// earlier returns where the rows in a new tile's span are from, unless that is its own generation.
func (f *follower) earlier(t *tile) (from *descriptor.Copy) {
	for _, old := range f.tiles.overlapping(t.Span) {
		origin := old.Earlier
		if origin == nil && old.bucket != nil && old.bucket.Generation != t.bucket.Generation {
			origin = &descriptor.Copy{Generation: old.bucket.Generation, InStep: f.InStep}
		}
		if from = cmp.Or(from, origin); origin != nil && origin.InStep.Before(from.InStep) {
			from = origin
		}
	}
	return from
}

// setAside is for rows so old that the bucket may have deleted them, and forgotten that.
func (f *follower) setAside(ctx context.Context, edit *mirror.Edit, t *tile, stale []*client.Item) error {
	if len(stale) == 0 {
		return nil
	}
	f.local.Log.Warn("a mirror's records are too old to be spread, and are set aside", "records", len(stale))
	if err := f.aside.Keep(ctx, client.Records(stale)); err != nil {
		return err
	}
	t.Voters = 0 // a read finds what the bucket has in their place
	for _, it := range stale {
		if err := edit.Drop(ctx, it.Key, mirror.Yield); err != nil {
			return err
		}
	}
	return nil
}
