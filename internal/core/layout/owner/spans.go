package owner

import (
	"slices"

	"github.com/skipgraph/skipgraph/internal/core/ring"
)

// maxChanged is how many changed spans are kept apart before they are joined.
const maxChanged = 64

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
	if len(*s) == maxChanged {
		for _, other := range *s {
			span = span.Hull(other)
		}
		*s = nil
	}
	*s = append(*s, span)
}
