package records

import (
	"slices"

	"github.com/skipgraph/skipgraph/internal/ring"
)

// spanSet is a bounded superset of the spans added to it.
type spanSet []ring.Span

func (s *spanSet) add(span ring.Span) {
	if span.IsEmpty() {
		return
	}
	*s = slices.DeleteFunc(*s, func(other ring.Span) bool {
		touches := !other.To.Less(span.From) && !span.To.Less(other.From)
		if touches {
			span = merged(span, other)
		}
		return touches
	})
	if len(*s) == maxChanged {
		for _, other := range *s {
			span = merged(span, other)
		}
		*s = nil
	}
	*s = append(*s, span)
}

// merged is the hull of two spans. Where they begin apart, it begins at no record, so
// that a watch does not take the report of several changes for that of the first alone.
func merged(a, b ring.Span) ring.Span {
	hull := a.Hull(b)
	if a.From != b.From {
		hull.From = ring.Key{Name: hull.From.Name}
	}
	return hull
}

// wholeRecords widens a span to hold all or none of each record's nodes.
func wholeRecords(span ring.Span) ring.Span {
	if span.From = span.From.Before(); span.To.IsNode() {
		span.To = span.To.After()
	}
	return span
}
