package mirror

import (
	"context"
	"encoding/hex"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/query"
	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/store"
)

const (
	// saveEvery is how often a quiet mirror stores when it was last in step.
	saveEvery = time.Minute
	// sweepEvery separates two looks at whether a prefix that is no longer mirrored can go.
	sweepEvery = 30 * time.Second
)

func spanOf(prefix string) ring.Span { return query.Prefixed(prefix).Intersect(ring.AllNames) }

func nameOf(prefix string) string { return hex.EncodeToString([]byte(prefix)) }

func outermost(prefixes []string) (kept []string) {
	for _, prefix := range slices.Sorted(slices.Values(prefixes)) {
		if len(kept) == 0 || !strings.HasPrefix(prefix, kept[len(kept)-1]) {
			kept = append(kept, prefix)
		}
	}
	return kept
}

// reshape takes note of the prefixes that are mirrored now. If those have changed, no position in
// a host's log speaks for its window any more.
func (c *Copy) reshape(ctx context.Context, prefixes []string, changed bool) error {
	e := c.Edit()
	for name, was := range e.state.Prefixes {
		was.Dropped = true
		e.state.Prefixes[name] = was
	}
	for _, prefix := range prefixes {
		var inStep time.Time
		for name, was := range c.current().Prefixes {
			if strings.HasPrefix(nameOf(prefix), name) {
				inStep = later(inStep, was.InStep)
			}
		}
		e.state.Prefixes[nameOf(prefix)] = prefixState{InStep: inStep}
	}
	if !changed && maps.Equal(e.state.Prefixes, c.current().Prefixes) {
		return nil
	}
	positions, err := c.store.Notes(ctx, store.Positions)
	if err != nil {
		return err
	}
	for _, n := range positions {
		e.Note(store.Note{In: store.Positions, Key: n.Key})
	}
	return e.write(ctx)
}

// rewound reports whether the clock has been set back behind an expiry, so that rows may have ended too soon.
func (c *Copy) rewound(ctx context.Context) (bool, error) {
	if c.current().Expired.Sub(c.base.Local.Env.Now()) < time.Second {
		return false, nil
	}
	e := c.Edit()
	e.state.Expired = time.Time{}
	return true, e.write(ctx)
}

// upkeep reports whether it has more to do at once.
func (m *Mirror) upkeep(ctx context.Context) (more bool, err error) {
	now := m.base.Local.Env.Now()
	if more, err = m.copy.tidy(ctx); err != nil {
		return false, err
	}
	if err := m.save(ctx, now.Sub(m.savedAt).Abs() >= saveEvery || m.base.Local.Stopped()); err != nil {
		return false, err
	}
	if now.Sub(m.sweptAt).Abs() >= sweepEvery {
		m.sweptAt, err = now, m.sweep(ctx)
	}
	return more, err
}

// save stores when each mirror was last in step, if that is due or if it never was before.
func (m *Mirror) save(ctx context.Context, due bool) error {
	e, changed := m.copy.Edit(), false
	for _, s := range m.Status() {
		was := e.state.Prefixes[nameOf(s.Prefix)]
		changed = changed || !s.InStep.Equal(was.InStep) && (due || was.InStep.IsZero())
		e.state.Prefixes[nameOf(s.Prefix)] = prefixState{InStep: s.InStep.Round(0)}
	}
	if !changed {
		return nil
	}
	m.savedAt = e.now
	return e.write(ctx)
}

// sweep removes the rows of the prefixes that are no longer mirrored. They may be the only
// copy, so they stay until the index has been seen to have them too.
func (m *Mirror) sweep(ctx context.Context) error {
	var mirrored []ring.Span
	for _, w := range m.windows {
		mirrored = append(mirrored, w.Span)
	}
	prefixes := m.copy.current().Prefixes
	for _, name := range slices.Sorted(maps.Keys(prefixes)) {
		prefix, _ := hex.DecodeString(name) // nameOf made it
		spans := spanOf(string(prefix)).Without(mirrored)
		if !prefixes[name].Dropped || slices.ContainsFunc(spans, func(span ring.Span) bool { return !m.spare(ctx, span) }) {
			continue
		}
		for _, span := range spans {
			if err := m.copy.clear(ctx, span); err != nil {
				return err
			}
		}
		e := m.copy.Edit()
		delete(e.state.Prefixes, name)
		if err := e.write(ctx); err != nil {
			return err
		}
	}
	return nil
}

func (m *Mirror) spare(ctx context.Context, span ring.Span) bool {
	if rows, _, err := m.copy.first(ctx, span, 1); err != nil || len(rows) == 0 {
		return err == nil
	}
	return m.layout.Spare(ctx, span)
}

func (c *Copy) clear(ctx context.Context, span ring.Span) error {
	tiles, err := c.store.Notes(ctx, store.Tiles)
	for rest := span; err == nil && !rest.IsEmpty(); {
		var rows []*row
		var covered ring.Span
		if rows, covered, err = c.first(ctx, rest, records.ChunkSize); err != nil {
			return err
		}
		e := c.Edit()
		for name, was := range e.state.Prefixes {
			if was.Dropped { // if it is mirrored again, it is not whole
				e.state.Prefixes[name] = prefixState{Dropped: true}
			}
		}
		for _, r := range rows {
			e.remove(r)
			e.state.Horizon = e.nextNumber() // no cursor hears of its end
		}
		for _, n := range tiles {
			if covered.Contains(n.Key) {
				e.Note(store.Note{In: store.Tiles, Key: n.Key})
			}
		}
		rest.From, err = covered.To, e.Commit(ctx)
	}
	return err
}
