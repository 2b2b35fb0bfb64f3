package host

import (
	"slices"

	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/descriptor"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/timing"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

const (
	// maxClaims bounds the fills and reservations that others can make a host hold.
	maxClaims = 4096
	// maxEmpty bounds the replicas with no rows past which a host takes no range that it
	// has no part in yet.
	maxEmpty = 8192
)

// claim keeps the rows of a span for a replica that is being filled, or may soon be.
type claim struct {
	ring.Span
	id descriptor.ID
	// opening is set for a fill, and nil for a reservation.
	opening *wire.Opening
	// progress is Working while a task copies rows for it. After that it lapses at the tick until.
	progress wire.Progress
	until    int
}

func (c *claim) filling() bool { return c.opening != nil && c.progress == wire.Working }

func (c *claim) justReserved(now int) bool {
	return c.opening == nil && c.until > now+timing.ReserveTicks-timing.TurnTicks
}

// claims is guarded by the table's lock.
type claims struct {
	byID  map[descriptor.ID]*claim
	index ring.SpanIndex[*claim]
	// crowded is set while the host has maxEmpty empty replicas.
	crowded bool
	// closed is set once the host has left.
	closed bool
}

func (cs *claims) add(c *claim) {
	cs.byID[c.id] = c
	cs.index.Add(c.Span, c)
}

func (cs *claims) remove(c *claim) {
	delete(cs.byID, c.id)
	cs.index.Remove(c.Span, c)
}

// releaseWithin ends a replica's own fill, and the claims that it has made needless.
func (cs *claims) releaseWithin(d *descriptor.Descriptor) {
	for _, c := range cs.index.Overlapping(d.Span) {
		if c.id == d.ID() || d.Covers(c.Span) && c.progress != wire.Working {
			cs.remove(c)
		}
	}
}

func (cs *claims) filling(span ring.Span) bool {
	return slices.ContainsFunc(cs.index.Overlapping(span), (*claim).filling)
}

// claimFill reports how far a fill has got, and whether the caller is to begin it. Fills
// that overlap go one at a time, since each may discard rows.
func (t *table) claimFill(o wire.Opening) (_ wire.Progress, begin bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	d := o.Bucket
	c := t.claims.byID[d.ID()]
	stranger := t.claims.crowded && len(t.claims.index.First(d.Span, false, 1))+len(t.index.First(d.Span, false, 1)) == 0
	switch {
	case t.byID[d.ID()] != nil:
		return wire.Done, false
	case c != nil && (len(o.Sources) > 0 || o.Recovery):
		c.opening = &o
	}
	switch {
	case c != nil && c.filling():
		return wire.Working, false
	case t.claims.closed || t.outranked(d, d.Span) || t.claims.filling(d.Span) || stranger || c == nil && len(t.claims.byID) >= maxClaims:
		return wire.Declined, false
	case c == nil:
		c = &claim{Span: d.Span, id: d.ID(), opening: &o}
		t.claims.add(c)
	}
	c.progress = wire.Working
	return wire.Working, true
}

// claimRoom is claimFill for a reservation.
func (t *table) claimRoom(id descriptor.ID, r wire.Reservation) (_ wire.Progress, begin bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	until := t.parts.now() + timing.ReserveTicks
	switch c := t.claims.byID[id]; {
	case c != nil && c.progress == wire.Declined:
		t.claims.remove(c) // the proposer is told once, and may ask again
		rows{t.parts}.sweepLater(c.Span)
		return wire.Declined, false
	case c != nil:
		c.until = until
		return c.progress, false
	case t.outranked(r.Source, r.Span) || t.claims.crowded || len(t.claims.byID) >= maxClaims/2:
		return wire.Declined, false
	case t.claims.filling(r.Span):
		return wire.Working, false
	case r.Empty:
		t.claims.add(&claim{Span: r.Span, id: id, progress: wire.Done, until: until})
		return wire.Done, false
	}
	t.claims.add(&claim{Span: r.Span, id: id, progress: wire.Working})
	return wire.Working, true
}

// opening returns the latest word on a fill that is under way.
func (t *table) opening(id descriptor.ID) wire.Opening {
	t.mu.Lock()
	defer t.mu.Unlock()
	return *t.claims.byID[id].opening
}

// conclude ends the work on a claim that has not become a replica. Its rows stay for a while.
func (t *table) conclude(id descriptor.ID, progress wire.Progress, ticks int) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if c := t.claims.byID[id]; c != nil {
		c.progress, c.until = progress, t.parts.now()+ticks
	}
}

// lapse ends the claims whose time is up, and returns their spans.
func (t *table) lapse(emptyReplicas int) (spans []ring.Span) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.claims.crowded = emptyReplicas >= maxEmpty
	for _, c := range t.claims.index.All() {
		if c.progress != wire.Working && t.parts.now() >= c.until {
			t.claims.remove(c)
			spans = append(spans, c.Span)
		}
	}
	return spans
}

// expects reports whether a bucket is being filled, or has just had room reserved in a window.
func (t *table) expects(id descriptor.ID, window ring.Span) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	if c := t.claims.byID[id]; c != nil {
		return c.filling()
	}
	return slices.ContainsFunc(t.claims.index.Overlapping(window), func(c *claim) bool { return c.justReserved(t.parts.now()) })
}

// closeIfIdle has the host take no more replicas, unless it has one or is about to.
func (t *table) closeIfIdle() (closed bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	coming := func(c *claim) bool {
		return c.opening != nil || c.progress == wire.Working || c.justReserved(t.parts.now())
	}
	t.claims.closed = len(t.byID) == 0 && !slices.ContainsFunc(t.claims.index.All(), coming)
	return t.claims.closed
}

func (t *table) reopen() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.claims.closed = false
}

// filling reports whether a fill is under way in a span.
func (t *table) filling(span ring.Span) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.claims.filling(span)
}

// mayCopy reports whether rows of a bucket may be stored in a span, other than by a fill. They
// must not slip in under a higher bucket, which may have deleted them and forgotten.
func (t *table) mayCopy(d *descriptor.Descriptor, span ring.Span) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return !t.claims.filling(span) && !t.outranked(d, span)
}

func (t *table) claimCount() int {
	t.mu.Lock()
	defer t.mu.Unlock()
	return len(t.claims.byID)
}
