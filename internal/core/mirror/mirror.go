// Package mirror keeps a copy of some prefixes on this peer's disk. It votes in nothing.
//
// The [Copy] has the rows, and numbers each change to them. A [Follower], which comes from the
// layout, keeps one prefix in step. One task runs them all, so the copy has one writer.
// A mirror drops a record for a tombstone, an expiry or a complete read, and never for a hole.
package mirror

import (
	"context"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/changelog"
	"github.com/skipgraph/skipgraph/internal/core/env"
	"github.com/skipgraph/skipgraph/internal/core/query"
	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/timing"
	"github.com/skipgraph/skipgraph/internal/core/watch"
)

// Layout is the part of a layout that a mirror uses.
type Layout interface {
	records.Source
	// Follow returns what keeps one window of a copy in step.
	Follow(ctx context.Context, target Target) (Follower, error)
	// Spare reports whether the rows of a copy in a span are not the only ones.
	Spare(ctx context.Context, span ring.Span) bool
	// Own returns where this peer keeps its own writes, if its reads may lack those.
	Own() []Shelf
}

// Target is what a follower works on.
type Target struct {
	Copy   *Copy
	Window ring.Span
	// InStep is a time at which the rows were no further behind than they are now.
	InStep   time.Time
	Watchers *watch.Watchers
	// NewTail returns a tail that wakes the mirror's task.
	NewTail func(query.Query) *changelog.Tail
}

// Follower keeps one window in step, by the rules of a layout. Only the mirror's task uses it.
type Follower interface {
	// Step does some of its work, and returns how long it can rest if no host sends anything.
	Step(ctx context.Context) (rest time.Duration, err error)
	// Review has it look at once at the rows that it keeps, or with all at every row.
	Review(all bool)
	Standing() Standing
}

// Standing is how far a follower has got.
type Standing struct {
	// Checked is set once a pass that began after the last Review has met no hole.
	Checked bool
	// InStep is a time before which every acknowledged change is in the copy, or is zero.
	InStep time.Time
	// Kept counts the records that the index has lost, and that the copy holds on to.
	Kept int
	// Short is how many more bytes it needs than it may store.
	Short int64
}

// Status is how one mirror stands.
type Status struct {
	Prefix string
	Standing
	// Err is what keeps it from going on, such as a full disk.
	Err error
}

// Mirror is all of a peer's mirrors. With no prefixes it only fills holes with own writes. It is safe for concurrent use.
type Mirror struct {
	base   *records.Base
	layout Layout
	// copy is nil if this peer has never had a mirror.
	copy    *Copy
	windows []*window
	wake    env.Signal
	// savedAt and sweptAt are the task's own.
	savedAt, sweptAt time.Time

	mu sync.Mutex
	// reviews counts the calls of CatchUp, and reviewed those that the followers have been told of.
	reviews, reviewed int
}

// window is one prefix that is mirrored.
type window struct {
	ring.Span
	follower Follower
	// status is guarded by the mirror's lock.
	status Status
}

// Open loads the copy. Of two prefixes of which one begins with the other, the longer adds nothing.
func Open(ctx context.Context, base *records.Base, layout Layout, watchers *watch.Watchers, prefixes []string) (*Mirror, error) {
	m := &Mirror{base: base, layout: layout, wake: base.Local.Env.NewSignal()}
	if err := m.open(ctx, watchers, outermost(prefixes)); err != nil {
		return nil, fmt.Errorf("opening the mirror: %w", err)
	}
	return m, nil
}

func (m *Mirror) open(ctx context.Context, watchers *watch.Watchers, prefixes []string) error {
	stored, found, err := loadState(ctx, m.base.DB.Store)
	if err != nil || len(prefixes) == 0 && len(stored.Prefixes) == 0 {
		return err
	}
	if m.copy, err = openCopy(ctx, m.base, stored); err != nil {
		return err
	}
	if err := m.copy.reshape(ctx, prefixes, !found); err != nil {
		return err
	}
	st := m.copy.current()
	for _, prefix := range prefixes {
		w := &window{Span: spanOf(prefix), status: Status{Prefix: prefix, Standing: Standing{InStep: st.Prefixes[nameOf(prefix)].InStep}}}
		w.follower, err = m.layout.Follow(ctx, Target{
			Copy: m.copy, Window: w.Span, InStep: later(w.status.InStep, st.Began), Watchers: watchers,
			NewTail: func(q query.Query) *changelog.Tail { return watchers.Tails.NewTail(q, m.wake) },
		})
		if err != nil {
			return err
		}
		w.report(nil)
		m.windows = append(m.windows, w)
	}
	return nil
}

func later(a, b time.Time) time.Time { return slices.MaxFunc([]time.Time{a, b}, time.Time.Compare) }

// Start runs the mirror's task.
func (m *Mirror) Start() {
	if m.copy != nil {
		m.base.Local.Env.Go(m.run)
	}
}

func (m *Mirror) run(ctx context.Context) {
	for failures := 0; !m.base.Local.Stopped() && ctx.Err() == nil; {
		rest, err := m.step(ctx)
		if err == nil {
			failures = 0
		} else if !m.base.Local.Stopped() && ctx.Err() == nil {
			m.base.Local.Log.Warn("a mirror cannot go on for now", "err", err)
			rest, failures = timing.UpkeepRetry.After(failures), failures+1
			_ = m.base.Local.Env.Sleep(ctx, rest) // the loop looks at ctx
			continue
		}
		if rest > 0 {
			_ = m.wake.Wait(ctx, rest)
		}
	}
}

func (m *Mirror) step(ctx context.Context) (rest time.Duration, first error) {
	m.mu.Lock()
	reviews := m.reviews
	urged := reviews != m.reviewed
	m.mu.Unlock()
	rewound, first := m.copy.rewound(ctx)
	rest = timing.Tick
	for _, w := range m.windows {
		if urged || rewound {
			w.follower.Review(rewound)
		}
		pause, err := w.follower.Step(ctx)
		if rest = min(rest, pause); first == nil {
			first = err
		}
		m.mu.Lock()
		w.report(err)
		m.mu.Unlock()
	}
	m.mu.Lock()
	m.reviewed = reviews
	m.mu.Unlock()
	more, err := m.upkeep(ctx)
	if more {
		rest = 0
	}
	if first == nil {
		first = err
	}
	return rest, first
}

func (w *window) report(err error) {
	standing := w.follower.Standing()
	if standing.InStep.IsZero() {
		standing.InStep = w.status.InStep
	}
	w.status.Standing, w.status.Err = standing, err
}

// CatchUp returns once every mirror has been compared with the index, and has offered what that lacks.
func (m *Mirror) CatchUp(ctx context.Context) error {
	m.mu.Lock()
	m.reviews++
	review := m.reviews
	m.mu.Unlock()
	m.wake.Raise()
	return m.base.Local.Await(ctx, func() bool {
		m.mu.Lock()
		defer m.mu.Unlock()
		return !slices.ContainsFunc(m.windows, func(w *window) bool { return m.reviewed < review || !w.status.Checked })
	})
}

// Status returns that of each mirror, in order.
func (m *Mirror) Status() (all []Status) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, w := range m.windows {
		all = append(all, w.status)
	}
	return all
}

// Size returns how many records the copy has, and what all of its rows cost.
func (m *Mirror) Size() (count int, bytes int64) {
	if m.copy == nil {
		return 0, 0
	}
	st := m.copy.current()
	return st.Records, st.Bytes
}

// vouch comes before a query is answered from the copy. Its window is a hole if the mirror has
// never been whole, or lacks room.
func (m *Mirror) vouch(q query.Query) (holes []ring.Span, err error) {
	all := m.Status()
	i := slices.IndexFunc(m.windows, func(w *window) bool { return q.Window.IsEmpty() || w.Covers(q.Window) })
	if i < 0 {
		return nil, notMirrored(all)
	}
	// Of a listing's pages the first counts, which may be the furthest behind.
	if q.InStep != nil && q.InStep.IsZero() {
		*q.InStep = all[i].InStep
	}
	if all[i].InStep.IsZero() || all[i].Short > 0 {
		holes = []ring.Span{q.Window}
	}
	return holes, nil
}

func notMirrored(all []Status) error {
	if len(all) == 0 {
		return fmt.Errorf("%w: it has no mirror", ErrNotMirrored)
	}
	prefixes := make([]string, len(all))
	for i, s := range all {
		prefixes[i] = strconv.Quote(s.Prefix)
	}
	return fmt.Errorf("%w: ask within %s", ErrNotMirrored, strings.Join(prefixes, " or "))
}
