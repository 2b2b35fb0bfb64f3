package owner

import (
	"slices"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/timing"
)

// retries are the spans that a watch must read again though nobody has reported a change.
type retries struct {
	spans spanSet
	// count is how many retries have come in a row, and last when the last one began.
	count int
	last  time.Time
	// holes are those among spans, and reading those among the retry that is under way.
	holes, reading []agedHole
}

// agedHole is a hole, and the time since which a change there may have gone unread.
type agedHole struct {
	ring.Span
	since time.Time
}

func (r *retries) addHole(span ring.Span, since time.Time) {
	r.spans.add(span)
	hole := agedHole{span, since}
	for _, old := range r.reading {
		if old.since.Before(hole.since) && !old.Intersect(span).IsEmpty() {
			hole.since = old.since
		}
	}
	if len(r.holes) < maxChanged {
		r.holes = append(r.holes, hole)
	} else if last := &r.holes[maxChanged-1]; hole.since.Before(last.since) {
		*last = agedHole{last.Hull(span), hole.since}
	} else {
		last.Span = last.Hull(span)
	}
}

// take ends the retry that was under way, and returns the spans of the next if it is due.
func (r *retries) take(now time.Time) (due spanSet) {
	if r.reading = nil; len(r.spans) == 0 {
		r.count, r.last = 0, now
	} else if now.Sub(r.last).Abs() >= timing.WatchRetry.After(r.count) {
		due = r.spans
		*r = retries{count: r.count + 1, last: now, reading: r.holes}
	}
	return due
}

// gaps returns the holes that are known.
func (r *retries) gaps() (spans []ring.Span) {
	for _, hole := range slices.Concat(r.holes, r.reading) {
		spans = append(spans, hole.Span)
	}
	return spans
}

// ages returns the time of each hole that is known.
func (r *retries) ages() (times []time.Time) {
	for _, hole := range slices.Concat(r.holes, r.reading) {
		times = append(times, hole.since)
	}
	return times
}
