package records

import (
	"context"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/store"
)

const (
	reclaimEvery = 15 * time.Second
	// leastFreed is the fewest bytes that are worth a compaction.
	leastFreed = 1 << 20
	// peakMeta names the most that has been stored since the last compaction.
	peakMeta = "peak"
)

// Reclaim is the task that gives the space of deleted records back to the disk. A store frees
// it only as more is written. This one compacts once a quarter of its bytes have gone, so it
// rewrites at most three bytes for each that it frees.
func (b *Base) Reclaim(ctx context.Context) {
	r := newReclaimer(ctx, b.DB)
	for b.Local.Env.Sleep(ctx, reclaimEvery) == nil && !b.Local.Stopped() {
		if err := r.step(ctx); err != nil && ctx.Err() == nil {
			b.Local.Log.Debug("cannot give space back to the disk for now", "err", err)
		}
	}
}

// reclaimer follows the bytes that are stored. saved is the peak that a restart would go by.
type reclaimer struct {
	db          *DB
	peak, saved int64
}

func newReclaimer(ctx context.Context, db *DB) reclaimer {
	saved, _, _ := store.LoadJSON[int64](ctx, db.Store, peakMeta) // at worst some space waits for the next deletes
	return reclaimer{db: db, peak: saved, saved: saved}
}

func (r *reclaimer) step(ctx context.Context) error {
	stored, peak := r.db.takePeak()
	r.peak = max(r.peak, peak)
	if r.peak-stored >= max(r.peak/4, leastFreed) {
		if err := r.db.Store.Reclaim(ctx); err != nil {
			return err
		}
		r.peak = stored
	}
	if r.saved <= r.peak && r.peak < r.saved+max(r.saved/8, leastFreed) {
		return nil
	}
	err := store.SaveJSON(ctx, r.db.Store, peakMeta, r.peak)
	if err == nil {
		r.saved = r.peak
	}
	return err
}

// takePeak returns the bytes that are stored, and the most that there have been since the last call.
func (db *DB) takePeak() (stored, peak int64) {
	db.mu.Lock()
	defer db.mu.Unlock()
	db.notePeak()
	stored, peak = db.usage.bytes+db.usage.mirrored, db.peak
	db.peak = stored
	return stored, peak
}

// notePeak needs the lock held.
func (db *DB) notePeak() { db.peak = max(db.peak, db.usage.bytes+db.usage.mirrored) }
