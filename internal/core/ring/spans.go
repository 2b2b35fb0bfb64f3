package ring

import (
	"slices"

	"github.com/tidwall/btree"
)

// Overlaps reports whether some key lies in both spans.
func (s Span) Overlaps(other Span) bool { return !s.Intersect(other).IsEmpty() }

// Covers reports whether every key of other lies in s.
func (s Span) Covers(other Span) bool { return s.Intersect(other) == other }

// Near returns the edge at which a read of s begins.
func (s Span) Near(reverse bool) Key { return s.Far(!reverse) }

// Far returns the edge at which a read of s ends.
func (s Span) Far(reverse bool) Key {
	if reverse {
		return s.From
	}
	return s.To
}

// CutAt splits s into its part up to an edge, in the order of reading, and the rest.
func (s Span) CutAt(edge Key, reverse bool) (head, rest Span) {
	below, above := s.Intersect(Span{To: edge}), s.Intersect(Span{From: edge, To: End})
	if reverse {
		return above, below
	}
	return below, above
}

// Without returns the parts of s that lie in none of the others, in order.
func (s Span) Without(others []Span) (left []Span) {
	others = slices.SortedFunc(slices.Values(others), func(a, b Span) int { return a.From.Compare(b.From) })
	for _, other := range others {
		if !other.Overlaps(s) {
			continue
		}
		if s.From.Less(other.From) {
			left = append(left, Span{From: s.From, To: other.From})
		}
		s.From = other.To
	}
	if !s.IsEmpty() {
		left = append(left, s)
	}
	return left
}

// WholeRecords widens s to hold all or none of each record's nodes.
func (s Span) WholeRecords() Span {
	if s.From = s.From.Before(); s.To.IsNode() {
		s.To = s.To.After()
	}
	return s
}

// SpanOfRecord returns the span that holds just the record of a key.
func SpanOfRecord(k Key) Span { return Span{From: k.Before(), To: k.After()} }

// Subtract returns the parts of some spans that lie in none of the others.
func Subtract(spans, others []Span) (left []Span) {
	for _, s := range spans {
		left = append(left, s.Without(others)...)
	}
	return left
}

// AnyContains reports whether a key lies in one of some spans.
func AnyContains(spans []Span, k Key) bool {
	return slices.ContainsFunc(spans, func(s Span) bool { return s.Contains(k) })
}

// SpanIndex finds values by the keys that they span. Spans may overlap, and lookups are
// quick while few of them share any one key. The zero index is empty. It has no lock.
type SpanIndex[T comparable] struct {
	// The spans of one layer do not overlap.
	layers []*btree.BTreeG[spanned[T]]
	count  int
}

type spanned[T comparable] struct {
	Span
	value T
}

// Len returns how many values there are.
func (x *SpanIndex[T]) Len() int { return x.count }

// Add puts a value in. Its span must not be empty.
func (x *SpanIndex[T]) Add(span Span, value T) {
	free := slices.IndexFunc(x.layers, func(layer *btree.BTreeG[spanned[T]]) bool {
		return len(appendOverlapping(nil, layer, span, false, 1)) == 0
	})
	if free < 0 {
		byStart := func(a, b spanned[T]) bool { return a.From.Less(b.From) }
		free, x.layers = len(x.layers), append(x.layers, btree.NewBTreeGOptions(byStart, btree.Options{NoLocks: true}))
	}
	x.layers[free].Set(spanned[T]{span, value})
	x.count++
}

// Remove takes out a value that was added with that span, if there is one.
func (x *SpanIndex[T]) Remove(span Span, value T) {
	for i, layer := range x.layers {
		found, ok := layer.Get(spanned[T]{Span: span})
		if !ok || found.value != value {
			continue
		}
		layer.Delete(found)
		x.count--
		if layer.Len() == 0 {
			x.layers = slices.Delete(x.layers, i, i+1)
		}
		return
	}
}

// At shows visit each value whose span holds a key.
func (x *SpanIndex[T]) At(key Key, visit func(T)) {
	for _, layer := range x.layers {
		layer.Descend(spanned[T]{Span: Span{From: key}}, func(s spanned[T]) bool {
			if key.Less(s.To) {
				visit(s.value)
			}
			return false
		})
	}
}

// Overlapping returns all the values whose spans overlap a window, in order.
func (x *SpanIndex[T]) Overlapping(window Span) []T { return x.First(window, false, x.count) }

// All returns every value, in the order of [SpanIndex.First]. Nearly all are in the first layer,
// which it neither copies nor sorts.
func (x *SpanIndex[T]) All() []T {
	if x.count == 0 {
		return nil
	}
	var others []spanned[T]
	for _, layer := range x.layers[1:] {
		others = append(others, layer.Items()...)
	}
	slices.SortStableFunc(others, func(a, b spanned[T]) int { return a.From.Compare(b.From) })
	values := make([]T, 0, x.count)
	x.layers[0].Scan(func(s spanned[T]) bool {
		for ; len(others) > 0 && others[0].From.Less(s.From); others = others[1:] {
			values = append(values, others[0].value)
		}
		values = append(values, s.value)
		return true
	})
	for _, s := range others {
		values = append(values, s.value)
	}
	return values
}

// First returns up to limit values whose spans overlap a window, in the order of reading.
func (x *SpanIndex[T]) First(window Span, reverse bool, limit int) []T {
	if window.IsEmpty() {
		return nil
	}
	var found []spanned[T]
	for _, layer := range x.layers {
		found = appendOverlapping(found, layer, window, reverse, limit)
	}
	slices.SortStableFunc(found, func(a, b spanned[T]) int {
		if reverse {
			return b.To.Compare(a.To)
		}
		return a.From.Compare(b.From)
	})
	values := make([]T, min(len(found), limit))
	for i := range values {
		values[i] = found[i].value
	}
	return values
}

func appendOverlapping[T comparable](found []spanned[T], layer *btree.BTreeG[spanned[T]], window Span, reverse bool, limit int) []spanned[T] {
	full := len(found) + limit
	take := func(s spanned[T]) bool {
		if s.Overlaps(window) {
			found = append(found, s)
		}
		return len(found) < full
	}
	if reverse {
		layer.Descend(spanned[T]{Span: Span{From: window.To}}, func(s spanned[T]) bool { return window.From.Less(s.To) && take(s) })
		return found
	}
	first := spanned[T]{Span: window}
	layer.Descend(first, func(s spanned[T]) bool {
		first = s
		return false
	})
	layer.Ascend(first, func(s spanned[T]) bool { return s.From.Less(window.To) && take(s) })
	return found
}
