package records

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"sync"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/store"
	"github.com/skipgraph/skipgraph/internal/core/timing"
)

const (
	defaultTombstoneLife = 30 * 24 * time.Hour
	clockMeta            = "clock"
	saveClockEvery       = time.Minute
	// marksPerLife is how finely the horizon is known.
	marksPerLife = 30
	// wrongClockTime is how long a wall clock that has gone back is disbelieved.
	wrongClockTime = 7 * 24 * time.Hour
)

// Clock counts the time for which a peer has run, over all its restarts.
// Tombstones age by it, so a network that is switched off forgets nothing.
type Clock struct {
	// Life is for how much running time a deletion is remembered.
	Life  time.Duration
	store *store.Store

	mu    sync.Mutex
	state clockState
	// behind is for how long the wall clock has stood before state.Alive.
	behind time.Duration
}

// clockState is stored, as JSON.
type clockState struct {
	Ran   time.Duration `json:"ran"`
	Alive time.Time     `json:"alive"`
	// Marks tie running time to the wall clock, back to one tombstone life ago.
	Marks []mark `json:"marks"`
	// AwaySince is set after an absence longer than a tombstone life, until other
	// members have said whether they ran meanwhile.
	AwaySince time.Time `json:"away_since,omitzero"`
}

type mark struct {
	Ran  time.Duration `json:"ran"`
	Wall time.Time     `json:"wall"`
}

// LoadClock returns the stored clock. A tombstone life of zero means 30 days.
func LoadClock(ctx context.Context, s *store.Store, life time.Duration, now time.Time) (*Clock, error) {
	c := &Clock{store: s, Life: cmp.Or(life, defaultTombstoneLife)}
	saved, err := s.Meta(ctx, clockMeta)
	if err == nil && saved != nil {
		err = json.Unmarshal(saved, &c.state)
	}
	if err != nil {
		return nil, fmt.Errorf("loading the running time: %w", err)
	}
	c.wake(now)
	return c, nil
}

// Save stores the clock.
func (c *Clock) Save(ctx context.Context) error {
	c.mu.Lock()
	saved, err := json.Marshal(c.state)
	c.mu.Unlock()
	if err != nil {
		return err
	}
	return c.store.SetMeta(ctx, clockMeta, saved)
}

func (c *Clock) wake(now time.Time) {
	now = now.Round(0) // the monotonic clock stops while a machine sleeps
	if s := &c.state; !s.Alive.IsZero() && now.Sub(s.Alive) > c.Life && s.AwaySince.IsZero() {
		s.AwaySince = s.Alive
	}
	// A machine may boot in the past. Setting its clock right must not look like an absence.
	if !now.Before(c.state.Alive) || c.behind >= wrongClockTime {
		c.state.Alive, c.behind = now, 0
	}
}

// Advance counts a tick, and reports whether the clock is due to be saved.
func (c *Clock) Advance(now time.Time) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.wake(now)
	s := &c.state
	if s.Ran += timing.Tick; now.Before(s.Alive) {
		c.behind += timing.Tick
	}
	marked := len(s.Marks) == 0 || s.Ran-s.Marks[len(s.Marks)-1].Ran >= c.Life/marksPerLife
	if marked {
		s.Marks = append(s.Marks, mark{s.Ran, s.Alive})
	}
	for len(s.Marks) > 1 && s.Ran-s.Marks[0].Ran > c.Life {
		s.Marks = s.Marks[1:]
	}
	return marked || s.Ran%saveClockEvery == 0
}

// Running returns the time for which the peer has run.
func (c *Clock) Running() time.Duration {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.state.Ran
}

// Horizon returns the time before which this peer may have forgotten deletions.
func (c *Clock) Horizon(now time.Time) time.Time {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.state.Ran <= c.Life || len(c.state.Marks) == 0 {
		return time.Time{}
	}
	// A mark from a clock that ran fast would make fresh deletions look forgotten.
	if latest := now.Add(-c.Life + c.Life/marksPerLife); latest.Before(c.state.Marks[0].Wall) {
		return latest
	}
	return c.state.Marks[0].Wall
}

// AwaySince returns the start of an absence longer than Life, until ClearAbsence.
func (c *Clock) AwaySince(now time.Time) (time.Time, bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.wake(now)
	return c.state.AwaySince, !c.state.AwaySince.IsZero()
}

// ClearAbsence records that the absence has been dealt with.
func (c *Clock) ClearAbsence() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.state.AwaySince = time.Time{}
}
