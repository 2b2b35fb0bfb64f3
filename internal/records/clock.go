package records

import (
	"context"
	"encoding/json"
	"fmt"
	"sync"
	"time"
)

const (
	tick                 = time.Second
	defaultTombstoneLife = 30 * 24 * time.Hour
	clockMeta            = "clock"
	saveClockEvery       = time.Minute
	// marksPerLife is how finely the horizon is known.
	marksPerLife = 30
	// wrongClockTime is how long a wall clock that has gone back is disbelieved.
	wrongClockTime = 7 * 24 * time.Hour
)

// clock counts the time for which a peer has run, over all its restarts.
// Tombstones age by it, so a network that is switched off forgets nothing.
type clock struct {
	life  time.Duration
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

func (c *clock) load(ctx context.Context, cfg Config, now time.Time) error {
	if c.life = cfg.TombstoneLife; c.life == 0 {
		c.life = defaultTombstoneLife
	}
	saved, err := cfg.Store.Meta(ctx, clockMeta)
	if err == nil && saved != nil {
		err = json.Unmarshal(saved, &c.state)
	}
	if err != nil {
		return fmt.Errorf("loading the running time: %w", err)
	}
	c.wake(now)
	return nil
}

// saveClock is needed only where there are tombstones.
func (ix *Index) saveClock(ctx context.Context) {
	if !ix.hybrid() {
		return
	}
	ix.clock.mu.Lock()
	saved, err := json.Marshal(ix.clock.state)
	ix.clock.mu.Unlock()
	if err == nil {
		err = ix.cfg.Store.SetMeta(ctx, clockMeta, saved)
	}
	if err != nil && ctx.Err() == nil {
		ix.cfg.Log.Error("cannot save the running time", "err", err)
	}
}

func (c *clock) wake(now time.Time) {
	now = now.Round(0) // the monotonic clock stops while a machine sleeps
	if s := &c.state; !s.Alive.IsZero() && now.Sub(s.Alive) > c.life && s.AwaySince.IsZero() {
		s.AwaySince = s.Alive
	}
	// A machine may boot in the past. Setting its clock right must not look like an absence.
	if !now.Before(c.state.Alive) || c.behind >= wrongClockTime {
		c.state.Alive, c.behind = now, 0
	}
}

// advance counts a tick, and reports whether the clock is due to be saved.
func (c *clock) advance(now time.Time) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.wake(now)
	s := &c.state
	if s.Ran += tick; now.Before(s.Alive) {
		c.behind += tick
	}
	marked := len(s.Marks) == 0 || s.Ran-s.Marks[len(s.Marks)-1].Ran >= c.life/marksPerLife
	if marked {
		s.Marks = append(s.Marks, mark{s.Ran, s.Alive})
	}
	for len(s.Marks) > 1 && s.Ran-s.Marks[0].Ran > c.life {
		s.Marks = s.Marks[1:]
	}
	return marked || s.Ran%saveClockEvery == 0
}

func (c *clock) running() time.Duration {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.state.Ran
}

// horizon returns the time before which this peer may have forgotten deletions.
func (c *clock) horizon(now time.Time) time.Time {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.state.Ran <= c.life || len(c.state.Marks) == 0 {
		return time.Time{}
	}
	// A mark from a clock that ran fast would condemn deletions that are fresh.
	if latest := now.Add(-c.life + c.life/marksPerLife); latest.Before(c.state.Marks[0].Wall) {
		return latest
	}
	return c.state.Marks[0].Wall
}

// awaySince returns the start of a long absence that is still unaccounted for.
func (c *clock) awaySince(now time.Time) (time.Time, bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.wake(now)
	return c.state.AwaySince, !c.state.AwaySince.IsZero()
}

func (c *clock) accountedFor() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.state.AwaySince = time.Time{}
}
