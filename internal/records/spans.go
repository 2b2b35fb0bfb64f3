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
			span = span.Hull(other)
		}
		return touches
	})
	if len(*s) >= maxChanged {
		for _, other := range *s {
			span = span.Hull(other)
		}
		*s = nil
	}
	*s = append(*s, span)
}

func (s spanSet) overlaps(span ring.Span) bool {
	return slices.ContainsFunc(s, func(other ring.Span) bool { return !other.Intersect(span).IsEmpty() })
}

func (s *spanSet) remove(span ring.Span) {
	var rest spanSet
	for _, other := range *s {
		rest = append(rest, other.Intersect(ring.Span{From: ring.Start, To: span.From}), other.Intersect(ring.Span{From: span.To, To: ring.End}))
	}
	*s = slices.DeleteFunc(rest, ring.Span.IsEmpty)
}

// wholeRecords widens a span to hold all or none of each record's nodes.
func wholeRecords(span ring.Span) ring.Span {
	if span.From = span.From.Before(); span.To.IsNode() {
		span.To = span.To.After()
	}
	return span
}
