package bucket

import (
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/skipgraph/skipgraph/internal/core/member"
	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/store"
	"github.com/skipgraph/skipgraph/internal/core/timing"
)

// spansPerStep bounds the spans that the mover takes at once.
const spansPerStep = 256

// straySpan is where there may be strays: hosted records that no replica here covers.
type straySpan struct {
	ring.Span
	due int // a tick
	// atBoundary is set if a bucket is known to begin where the span does.
	atBoundary bool
	// converting is set for records that were stored outside buckets. Those are handed over
	// even if they are covered, since the siblings may never have had them.
	converting bool
	// refusals counts how often in a row all that was left there was refused by its hosts.
	refusals int
}

// strayQueue is the spans that the mover has yet to clear. It is not stored: after a start,
// each replica adds the span from its end to the next one.
type strayQueue struct {
	local *member.Local

	mu sync.Mutex
	// taken are those that the mover is working on.
	spans, taken []straySpan
}

func (q *strayQueue) add(span ring.Span, ticks int) {
	q.push(straySpan{Span: span, due: q.local.Members.Now() + ticks})
}

func (q *strayQueue) push(s straySpan) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if !s.IsEmpty() {
		q.spans = append(q.spans, s)
	}
}

// take ends the work on the spans taken last, and returns the next that are due.
func (q *strayQueue) take() []straySpan {
	q.mu.Lock()
	defer q.mu.Unlock()
	now := q.local.Members.Now()
	q.taken = nil
	q.spans = slices.DeleteFunc(q.spans, func(s straySpan) bool {
		due := s.due <= now && len(q.taken) < spansPerStep
		if due {
			q.taken = append(q.taken, s)
		}
		return due
	})
	return q.taken
}

func (q *strayQueue) count(counts func(straySpan) bool) (n int) {
	q.mu.Lock()
	defer q.mu.Unlock()
	for _, spans := range [][]straySpan{q.spans, q.taken} {
		for _, s := range spans {
			if counts(s) {
				n++
			}
		}
	}
	return n
}

func (q *strayQueue) empty() bool  { return q.count(func(straySpan) bool { return true }) == 0 }
func (q *strayQueue) backlog() int { return q.count(func(s straySpan) bool { return s.refusals == 0 }) }

// mover is the task that hands strays over to all of their hosts, and then drops them.
type mover struct {
	held holdings
	post courier
	// left is about how many rows a conversion has yet to get through, or zero if there is none.
	left atomic.Int64
}

// convert has every hosted record handed over.
func (m *mover) convert() {
	m.left.Store(int64(max(m.held.keeper.base.DB.Rows(), 1)))
	m.held.table.strays.push(straySpan{Span: ring.AllNames, converting: true})
}

func (m *mover) unconverted() int { return int(m.left.Load()) }

func (m *mover) run(ctx context.Context) {
	base, queue := m.held.keeper.base, m.held.table.strays
	for pause := timing.Tick; base.Local.Env.Sleep(ctx, pause) == nil && !base.Local.Stopped(); {
		if pause = timing.Tick; !base.Graph.Ready() || m.held.keeper.pending() {
			continue
		}
		if spans := queue.take(); len(spans) > 0 {
			pause = timing.RepairPause
			if err := m.step(ctx, spans); err != nil && ctx.Err() == nil {
				base.Local.Log.Warn("cannot hand records over", "err", err)
			}
		} else if m.left.Load() > 0 && queue.count(func(s straySpan) bool { return s.converting }) == 0 {
			base.Local.Log.Info("all stored records are in buckets")
			m.left.Store(0)
		}
	}
}

// step clears the first strays of some spans, and queues what is left of those again.
func (m *mover) step(ctx context.Context, spans []straySpan) (err error) {
	table, now := m.held.table, m.post.caller.local.Members.Now()
	found := make([][]*item, len(spans))
	var all []*item
	scanned := 0
	for i, s := range spans {
		rest := s
		if len(all) < records.ChunkSize && scanned < maxScan && err == nil {
			var rows int
			found[i], rows, rest.Span, err = m.held.gather(ctx, s.Span, func(key ring.Key, _ *store.Entry) bool { return s.converting || !table.covers(key) })
			if s.atBoundary && len(found[i]) > 0 {
				m.post.dir.guess(s.Span)
			}
			if all, scanned = append(all, found[i]...), scanned+rows; s.converting {
				m.left.Store(max(m.left.Load()-int64(rows), 1))
			}
		}
		if err != nil {
			rest.Span, rest.due = s.Span, now+timing.ReplicaRetryTicks
		}
		rest.atBoundary = rest.atBoundary && rest.From == s.From
		table.strays.push(rest)
	}
	m.post.copy(ctx, sortedItems(all))
	dropErr := m.drop(ctx, slices.DeleteFunc(all, func(it *item) bool { return !it.done }))
	for i, s := range spans {
		left := slices.DeleteFunc(found[i], func(it *item) bool { return it.done && dropErr == nil })
		if len(left) == 0 {
			continue
		}
		s.atBoundary = false
		s.Span, s.due = ring.Span{From: left[0].key, To: left[len(left)-1].key.After()}, now+timing.ReplicaRetryTicks
		if slices.ContainsFunc(left, func(it *item) bool { return it.refusal == "" }) {
			s.refusals = 0
		} else {
			m.post.caller.local.Log.Warn("records stay here because their hosts refuse them", "first", left[0].Name, "reason", left[0].refusal)
			s.due, s.refusals = now+reofferTicks(s.refusals), s.refusals+1
		}
		if table.strays.push(s); s.converting {
			m.left.Add(int64(len(left)))
		}
	}
	return errors.Join(err, dropErr)
}

// drop evicts records that have been handed over, unless a replica here has come to cover them.
func (m *mover) drop(ctx context.Context, items []*item) error {
	if len(items) == 0 {
		return nil
	}
	return m.held.keeper.base.DB.EditVersions(ctx, headsOf(items), func(key ring.Key, e store.Entry) (*store.Entry, bool) {
		entry, _ := m.held.keeper.evict(key, e)
		return entry, e.Hosted && !m.held.table.covers(key)
	}, m.held.committed)
}
