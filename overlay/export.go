package overlay

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"time"

	"github.com/skipgraph/skipgraph/internal/core"
	"github.com/skipgraph/skipgraph/internal/core/query"
	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/node/access"
	"github.com/skipgraph/skipgraph/protocol"
)

// Export is [Node.Range] for a copy that [Node.Offer] can bring back. It lists records as their
// publishers signed them, with the tombstones and expired versions that outrank older ones, and has
// checked each signature. [Limit], [Delimiter] and [NamesOnly] do not apply.
func (n *Node) Export(ctx context.Context, options ...QueryOption) iter.Seq2[protocol.Record, error] {
	return stream(ctx, n, "export", func(ctx context.Context, emit func(protocol.Record) bool) error {
		q, err := newQuery(options, func(q *query.Query) { q.Tombstones, q.Signed, q.Proofs = true, true, true })
		if err != nil {
			return err
		}
		if q.Limit != 0 || q.Delimiter != "" || q.Brief {
			return fmt.Errorf("%w: an export takes no limit and no delimiter, and has the values", ErrInvalidQuery)
		}
		defer n.finish(q)
		if q.Window.IsEmpty() {
			return nil
		}
		for r, err := range n.index.Range(ctx, q) {
			if err != nil || records.Portable(r, time.Now()) && !emit(r.Clone()) {
				return err
			}
		}
		return nil
	})
}

// ForgedError says which record, of those given to [Node.Offer], is not what its publisher signed
// for this network. It wraps protocol.ErrInvalid, or protocol.ErrLimit.
type ForgedError struct {
	Index int
	Cause error
}

func (e *ForgedError) Error() string { return fmt.Sprintf("record %d: %v", e.Index, e.Cause) }
func (e *ForgedError) Unwrap() error { return e.Cause }

// Offer brings records that any publishers have signed, such as those of [Node.Export], to their
// hosts. Each keeps its publisher, and none replaces a newer version. It needs a [Placement], and in
// a private network an admin. The network must have the name that the records were signed for.
//
// The records were current at the time exported. If the hosts have forgotten deletions that were made
// since then, they take no record that they lack, and the error is [ErrStale].
//
// With a [*ForgedError] nothing has been offered. After another error some records may have been
// stored, and it is safe to repeat the call.
func (n *Node) Offer(ctx context.Context, signed []protocol.Record, exported time.Time) error {
	return n.do(ctx, "offer", func(ctx context.Context) error {
		if n.door != nil {
			if err := n.door.May(n.host.ID(), access.Administer); err != nil {
				return err
			}
		}
		err := n.index.Offer(ctx, signed, exported)
		if forged, ok := errors.AsType[*core.ForgedError](err); ok {
			return (*ForgedError)(forged)
		}
		return err
	})
}
