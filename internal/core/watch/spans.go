package watch

import (
	"slices"

	"github.com/skipgraph/skipgraph/internal/core/ring"
)

// spanSet is a bounded superset of the spans added to it.
type spanSet []ring.Span

func (s *spanSet) add(span ring.Span) { s.merge(span, ring.Span.Hull) }

// addReport adds a span that begins at a changed record. The merger of two that begin apart
// begins at no record, so that a watch does not take it for the first change alone.
func (s *spanSet) addReport(span ring.Span) {
	s.merge(span, func(a, b ring.Span) ring.Span {
		hull := a.Hull(b)
		if a.From != b.From {
			hull.From = ring.Key{Name: hull.From.Name}
		}
		return hull
	})
}

func (s *spanSet) merge(span ring.Span, hull func(a, b ring.Span) ring.Span) {
	if span.IsEmpty() {
		return
	}
	*s = slices.DeleteFunc(*s, func(other ring.Span) bool {
		touches := !other.To.Less(span.From) && !span.To.Less(other.From)
		if touches {
			span = hull(span, other)
		}
		return touches
	})
	if len(*s) == maxChanged {
		for _, other := range *s {
			span = hull(span, other)
		}
		*s = nil
	}
	*s = append(*s, span)
}

// wholeRecords widens a span to hold all or none of each record's nodes.
func wholeRecords(span ring.Span) ring.Span {
	if span.From = span.From.Before(); span.To.IsNode() {
		span.To = span.To.After()
	}
	return span
}
