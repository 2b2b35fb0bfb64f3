package query

import (
	"strings"

	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/protocol"
)

// Narrow keeps the part of the window that lies in span.
func (q *Query) Narrow(span ring.Span) { q.Window = q.Window.Intersect(span) }

// NarrowToPrefix keeps the names that begin with prefix.
func (q *Query) NarrowToPrefix(prefix string) {
	q.Narrow(Prefixed(prefix))
	if len(prefix) > len(q.Prefix) {
		q.Prefix = prefix
	}
}

// SeekPast takes span, and all that comes before it in the query's direction, out of the window.
func (q *Query) SeekPast(span ring.Span) {
	if q.Reverse {
		q.Narrow(ring.Span{From: ring.FirstName, To: span.From})
	} else {
		q.Narrow(ring.Span{From: span.To, To: ring.End})
	}
}

// GT returns the names that are greater than name.
func GT(name string) ring.Span { return GTE(name + "\x00") }

// GTE returns the names from name on.
func GTE(name string) ring.Span { return ring.Span{From: before(name), To: ring.End} }

// LT returns the names that are less than name.
func LT(name string) ring.Span { return ring.Span{From: ring.FirstName, To: before(name)} }

// LTE returns the names up to name.
func LTE(name string) ring.Span { return LT(name + "\x00") }

// before returns the bound between the names less than name and the rest. An
// overlong name is cut to the shortest one that divides them in the same place.
func before(name string) ring.Key {
	if len(name) > protocol.MaxName {
		name = name[:protocol.MaxName] + "\x00"
	}
	return ring.Key{Name: name}
}

// Prefixed returns the names that begin with prefix.
func Prefixed(prefix string) ring.Span {
	stem := prefix
	for strings.HasSuffix(stem, "\xff") {
		stem = stem[:len(stem)-1]
	}
	if stem == "" {
		return ring.Span{From: before(prefix), To: ring.End}
	}
	next := []byte(stem)
	next[len(next)-1]++
	return ring.Span{From: before(prefix), To: before(string(next))}
}
