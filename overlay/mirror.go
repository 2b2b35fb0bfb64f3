package overlay

import (
	"context"
	"fmt"
	"iter"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/mirror"
	"github.com/skipgraph/skipgraph/internal/core/query"
	"github.com/skipgraph/skipgraph/internal/core/watch"
	"github.com/skipgraph/skipgraph/protocol"
)

// WithMirror keeps a whole copy of the names that begin with any of the prefixes, in the node's
// datastore. The empty prefix is everything. The option may be given several times.
//
// The copy answers [Local] queries and [Node.Changes], and fills the gaps of partial answers.
// [Node.Recover] puts back from it what the hosts have lost. It counts towards [WithMaxStorage].
// A node that is opened without a prefix that it has mirrored drops that copy, once it has seen
// that the network has not lost those records.
func WithMirror(prefixes ...string) Option {
	return func(c *config) error {
		for _, prefix := range prefixes {
			if len(prefix) > protocol.MaxName {
				return fmt.Errorf("%w: a prefix to mirror has %d bytes, and no name has more than %d", protocol.ErrLimit, len(prefix), protocol.MaxName)
			}
		}
		c.mirrors = append(c.mirrors, prefixes...)
		return nil
	}
}

// Mirror is how far one of a node's mirrors has got.
type Mirror struct {
	Prefix string
	// InStep is a time before which every acknowledged change is in the copy. It is zero until
	// the copy has been whole once, and only seconds ago while the hosts can be reached.
	InStep time.Time
	// Kept counts the records that the network has lost, and that the copy holds on to.
	Kept int
	// Short is how many more bytes the copy needs than [WithMaxStorage] allows.
	Short int64
	// Fault is what keeps it from going on for now, such as a full disk.
	Fault error
}

func mirrorOf(s mirror.Status) Mirror {
	return Mirror{Prefix: s.Prefix, InStep: s.InStep, Kept: s.Kept, Short: s.Short, Fault: s.Err}
}

// Local answers from this node's mirror and its own writes, and asks nobody. Unless inStep is nil,
// it is set to that mirror's [Mirror.InStep]. The error is [ErrNotMirrored] if the query reaches
// past the mirror, and a [*PartialError] if that has never been whole, or lacks room.
func Local(inStep *time.Time) QueryOption {
	return func(q *query.Query) { q.Local, q.InStep = true, inStep }
}

// WaitMirrored waits until every mirror has been compared with the hosts, all of it since the
// call. [Status.Mirrors] then says whether any lacks room.
func (n *Node) WaitMirrored(ctx context.Context) error {
	return n.do(ctx, "wait", n.index.Mirror().CatchUp)
}

// CursorAt returns the cursor with which [Node.Changes] goes on from a time, by this peer's clock.
// That is when a change reached the mirror, which may be long after it was made.
func CursorAt(t time.Time) string { return mirror.At(t).String() }

// Changes yields the puts and deletes that have reached this node's mirror since a cursor, and
// asks nobody. Each record comes once, as it is now. The last event is an [EventBookmark]. Its ID,
// like that of any put or delete, is a cursor for a later call, also after a restart.
//
// With the empty cursor it lists all records as puts, and then yields [EventSynced]. So it does,
// after an [EventReset], if the cursor is of another mirror, or is older than the deletes that this
// one remembers, which are those of 30 days. If the mirror has never been whole, or lacks room, a
// [*PartialError] comes last. [Limit], [Delimiter] and [Reverse] do not apply.
func (n *Node) Changes(ctx context.Context, since string, options ...QueryOption) iter.Seq2[Event, error] {
	return stream(ctx, n, "changes", func(ctx context.Context, emit func(Event) bool) error {
		q, err := newQuery(options)
		if err != nil {
			return err
		}
		if q.Limit != 0 || q.Delimiter != "" || q.Reverse {
			return fmt.Errorf("%w: changes take no limit, no delimiter and no reverse order", ErrInvalidQuery)
		}
		from := watch.PositionOf(since)
		if from.String() != since {
			return fmt.Errorf("%w: the cursor is damaged; pass it exactly as the last changes gave it", ErrInvalidQuery)
		}
		for e, err := range n.index.Mirror().Changes(ctx, from, q) {
			if err != nil || !emit(eventOf(q, e)) {
				return err
			}
		}
		return nil
	})
}
