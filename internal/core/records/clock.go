package records

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/store"
	"github.com/skipgraph/skipgraph/internal/core/timing"
)

const (
	defaultTombstoneLife = 30 * 24 * time.Hour
	clockMeta            = "clock"
	saveClockEvery       = time.Minute
	// marksPerLife is how finely running time is tied to the wall clock.
	marksPerLife = 30
)

// Clock counts the time for which a peer has run, over all its restarts.
// Tombstones age by it, so a network that is switched off forgets nothing.
type Clock struct {
	// Life is for how much running time a deletion is remembered.
	Life  time.Duration
	store *store.Store

	mu    sync.Mutex
	state clockState
}

// clockState is stored, as JSON.
type clockState struct {
	Ran time.Duration `json:"ran"`
	// Alive is the wall time of the last tick.
	Alive time.Time `json:"alive"`
	// Marks tie running time to the wall clock, back to one tombstone life ago.
	Marks []mark `json:"marks"`
}

type mark struct {
	Ran  time.Duration `json:"ran"`
	Wall time.Time     `json:"wall"`
}

// LoadClock returns the stored clock. A tombstone life of zero means 30 days.
func LoadClock(ctx context.Context, s *store.Store, life time.Duration) (*Clock, error) {
	state, _, err := store.LoadJSON[clockState](ctx, s, clockMeta)
	if err != nil {
		return nil, fmt.Errorf("loading the running time: %w", err)
	}
	return &Clock{store: s, Life: cmp.Or(life, defaultTombstoneLife), state: state}, nil
}

// Save stores the clock.
func (c *Clock) Save(ctx context.Context) error {
	c.mu.Lock()
	state := c.state
	c.mu.Unlock()
	return store.SaveJSON(ctx, c.store, clockMeta, state)
}

// Advance counts a tick, and reports whether the clock is due to be saved.
func (c *Clock) Advance(now time.Time) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	s := &c.state
	s.Ran, s.Alive = s.Ran+timing.Tick, now.Round(0)
	marked := len(s.Marks) == 0 || s.Ran-s.Marks[len(s.Marks)-1].Ran >= c.Precision()
	if marked {
		s.Marks = append(s.Marks, mark{s.Ran, s.Alive})
	}
	for len(s.Marks) > 1 && s.Ran-s.Marks[0].Ran > c.Life {
		s.Marks = s.Marks[1:]
	}
	return marked || s.Ran%saveClockEvery == 0
}

// Precision is how exact a time need be that is held against the horizon.
func (c *Clock) Precision() time.Duration { return c.Life / marksPerLife }

// LastRan returns the wall time of the last tick. Before the first, that is of the last run,
// or else now.
func (c *Clock) LastRan(now time.Time) time.Time {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.state.Alive.IsZero() || c.state.Alive.After(now) {
		return now
	}
	return c.state.Alive
}

// At returns the present in both kinds of time.
func (c *Clock) At(now time.Time) Moment {
	c.mu.Lock()
	defer c.mu.Unlock()
	return Moment{Wall: now, Running: c.state.Ran, life: c.Life}
}

// Remembered returns how far back no tombstone can have been collected. That is less than
// its life by a margin, since a copy's clock may be a little wrong about when it was in step.
func (c *Clock) Remembered() time.Duration {
	return c.Life - min(max(c.Precision(), time.Minute), c.Life/2)
}

// Period is how often a host sees to it that tombstones do not age out of step. They may gain
// two periods before that, which the margin of Remembered has room for.
func (c *Clock) Period() time.Duration { return (c.Life - c.Remembered()) / 4 }

// Horizon returns a wall time before which a tombstone was made that is collected now, and that
// arrived here by some running time. Its age on arrival is counted back from then, and not
// through this peer's own running time, since the peer may have been off while it aged elsewhere.
func (c *Clock) Horizon(now time.Time, arrived time.Duration) time.Time {
	c.mu.Lock()
	defer c.mu.Unlock()
	// The peer may have been off between any two marks, and a later answer is the safe one.
	latest := now.Round(0).Add(-c.Remembered())
	for _, m := range c.state.Marks {
		if m.Ran > arrived {
			return slices.MinFunc([]time.Time{latest, m.Wall.Add(c.state.Ran - c.Remembered() - m.Ran)}, time.Time.Compare)
		}
	}
	return latest
}
