package records

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/store"
	"github.com/skipgraph/skipgraph/protocol"
)

// Aside is the records that a peer keeps out of the index, for its operator to decide about.
// An entry's Since is the running time at which it lapses, or zero if it never does.
type Aside struct {
	DB    *DB
	Clock *Clock

	mu sync.Mutex
	// kept counts those that never lapse. tidyAt is when the entries must next be gone through.
	kept   int
	tidyAt time.Duration
}

// Keep sets records aside for good.
func (a *Aside) Keep(ctx context.Context, list []protocol.Record) error { return a.add(ctx, list, 0) }

// KeepForAWeek sets records aside that are in the index too, in case that turns out to be a liar's.
func (a *Aside) KeepForAWeek(ctx context.Context, list []protocol.Record) error {
	// Whole days, so that the entries need not be gone through for each.
	day := a.Clock.Precision()
	return a.add(ctx, list, a.Clock.At(a.DB.env.Now()).Running.Truncate(day)+8*day)
}

func (a *Aside) add(ctx context.Context, list []protocol.Record, lapses time.Duration) error {
	var notes []store.Note
	for _, r := range list {
		if Live(r, a.DB.env.Now()) {
			notes = append(notes, store.EntryNote(store.Aside, store.Entry{Record: r, Since: lapses}))
		}
	}
	if len(notes) == 0 {
		return nil
	}
	defer a.tidyBy(lapses)
	return a.DB.Store.Write(ctx, nil, nil, notes...)
}

func (a *Aside) tidyBy(running time.Duration) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.tidyAt = min(a.tidyAt, running)
}

// Count returns how many records were kept for good, at the last Tidy.
func (a *Aside) Count() int {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.kept
}

// Tidy deletes the entries that have lapsed and counts the rest, if either is due.
func (a *Aside) Tidy(ctx context.Context) error {
	now := a.Clock.At(a.DB.env.Now())
	a.mu.Lock()
	due := a.tidyAt <= now.Running
	if due {
		a.tidyAt = Never
	}
	a.mu.Unlock()
	if !due {
		return nil
	}
	kept := 0
	err := a.Drain(ctx, func(chunk []store.Entry) ([]store.Entry, error) {
		return slices.DeleteFunc(chunk, func(e store.Entry) bool {
			if e.Since == 0 {
				kept++
			} else if e.Since > now.Running {
				a.tidyBy(e.Since)
			}
			return e.Since == 0 || e.Since > now.Running
		}), nil
	})
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.kept = kept; err != nil {
		a.tidyAt = min(a.tidyAt, now.Running+time.Minute)
	}
	return err
}

// Drain shows take all entries, a chunk at a time, and deletes those that it returns.
func (a *Aside) Drain(ctx context.Context, take func(chunk []store.Entry) (taken []store.Entry, err error)) error {
	var chunk []store.Entry
	flush := func() error {
		taken, err := take(chunk)
		notes := make([]store.Note, len(taken))
		for i, e := range taken {
			notes[i] = store.Note{In: store.Aside, Key: KeyOf(e.Record)}
		}
		if slices.ContainsFunc(taken, func(e store.Entry) bool { return e.Since == 0 }) {
			defer a.tidyBy(0) // to count again
		}
		chunk = nil
		return errors.Join(err, a.DB.Store.Write(ctx, nil, nil, notes...))
	}
	for entry, err := range a.DB.Store.Entries(ctx, store.Aside) {
		if chunk = append(chunk, entry); err == nil && len(chunk) == ChunkSize/8 {
			err = flush()
		}
		if err != nil {
			return err
		}
	}
	return flush()
}
