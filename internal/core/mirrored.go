package core

import (
	"context"
	"iter"

	"github.com/skipgraph/skipgraph/internal/core/mirror"
	"github.com/skipgraph/skipgraph/internal/core/query"
	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/protocol"
)

// mirrored has the calls of an [Index] that need only its mirror. Reads are among them, since
// the mirror decides whether the hosts or the copy answer, and fills the holes.
type mirrored struct{ mirror *mirror.Mirror }

// Mirror gives this peer's mirrors.
func (m *mirrored) Mirror() *mirror.Mirror { return m.mirror }

// Get is [records.Get].
func (m *mirrored) Get(ctx context.Context, name string, q query.Query) ([]protocol.Record, error) {
	return records.Get(ctx, m.mirror.Source(q), name, q)
}

// GetMany is [records.GetMany].
func (m *mirrored) GetMany(ctx context.Context, names []string, q query.Query) (map[string][]protocol.Record, error) {
	return records.GetMany(ctx, m.mirror.Source(q), names, q)
}

// Range is [records.Range].
func (m *mirrored) Range(ctx context.Context, q query.Query) iter.Seq2[protocol.Record, error] {
	return records.Range(ctx, m.mirror.Source(q), q)
}

// Count is [records.Count].
func (m *mirrored) Count(ctx context.Context, q query.Query) (int, error) {
	return records.Count(ctx, m.mirror.Source(q), q)
}
