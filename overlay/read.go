package overlay

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"slices"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/query"
	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/protocol"
)

// Get returns every publisher's record of a name, in order of publisher, or
// [ErrNotFound]. Of the options, [Publishers], [NamesOnly] and [Proofs] are the useful ones.
func (n *Node) Get(ctx context.Context, name string, options ...QueryOption) ([]Record, error) {
	if err := protocol.CheckName(name); err != nil {
		return nil, err
	}
	q, err := newQuery(options)
	if err != nil {
		return nil, err
	}
	defer n.finish(q)
	return call(ctx, n, "get", func(ctx context.Context) ([]Record, error) {
		found, err := n.index.Get(ctx, name, q)
		if err == nil && len(found) == 0 {
			return nil, ErrNotFound
		}
		return rowsOf(q, found), err
	})
}

// Own returns the record of a name that this peer has published, as its own store has it, or
// [ErrNotFound]. It asks nobody, and so knows none of a signing key's records.
func (n *Node) Own(ctx context.Context, name string) (Record, error) {
	if err := protocol.CheckName(name); err != nil {
		return Record{}, err
	}
	return call(ctx, n, "own", func(ctx context.Context) (Record, error) {
		entry, stored, err := n.store.Get(ctx, ring.Key{Name: name, Publisher: peerOf(n.host.ID())})
		if err != nil {
			return Record{}, err
		}
		if !stored || records.IsTombstone(entry.Record) || records.Expired(entry.Record, time.Now()) {
			return Record{}, ErrNotFound
		}
		return recordOf(entry.Record), nil
	})
}

// GetMany is [Node.Get] for many names, in waves of one message a peer. The records come in
// the order of the names, and a name that has none is no error. With a [*PartialError]
// come all that could be read.
func (n *Node) GetMany(ctx context.Context, names []string, options ...QueryOption) ([]Record, error) {
	for _, name := range names {
		if err := protocol.CheckName(name); err != nil {
			return nil, err
		}
	}
	q, err := newQuery(options)
	if err != nil {
		return nil, err
	}
	defer n.finish(q)
	if q.Limit != 0 || q.Delimiter != "" || q.Cursor != "" {
		return nil, fmt.Errorf("%w: a get of many names takes no limit, no cursor and no delimiter", ErrInvalidQuery)
	}
	asked := slices.DeleteFunc(slices.Compact(slices.Sorted(slices.Values(names))), func(name string) bool { return !q.Window.Contains(ring.Key{Name: name}) })
	return call(ctx, n, "get", func(ctx context.Context) (rows []Record, err error) {
		found, err := n.index.GetMany(ctx, asked, q)
		for _, name := range names {
			rows = append(rows, rowsOf(q, found[name])...)
			delete(found, name) // a name that is given twice comes once
		}
		return rows, err
	})
}

// Range lists the records that the options select, in order of name and then
// publisher; with no options, all of them. It fetches a page at a time as the
// loop goes on, and stops when the loop does.
//
// An error comes last, with a zero Record. If it is a [*PartialError], the
// records before it are all that could be read. The loop's body may call any
// method of the node. Each loop over the sequence runs the query anew.
func (n *Node) Range(ctx context.Context, options ...QueryOption) iter.Seq2[Record, error] {
	return n.list(ctx, "range", options)
}

// Count returns how many rows [Node.Range] would list, without moving values.
// With a [*PartialError] the count is a lower bound.
func (n *Node) Count(ctx context.Context, options ...QueryOption) (int, error) {
	q, err := newQuery(options)
	// The hosts can count only what this node would not have to look at.
	if err == nil && q.Delimiter == "" && q.Limit == 0 && !n.config.ownPolicy() {
		defer n.finish(q)
		return call(ctx, n, "count", func(ctx context.Context) (int, error) { return n.index.Count(ctx, q) })
	}
	count := 0
	for _, err := range n.list(ctx, "count", options, NamesOnly()) {
		if err != nil {
			return count, err
		}
		count++
	}
	return count, nil
}

// Floor returns the record with the greatest name that is at most name, among
// those that the options select, or [ErrNotFound]. With a [*PartialError] comes
// the nearest record that could be read, if there is one.
func (n *Node) Floor(ctx context.Context, name string, options ...QueryOption) (Record, error) {
	return n.first(ctx, options, LTE(name), Reverse())
}

// Lower is like [Node.Floor], for the greatest name that is less than name.
func (n *Node) Lower(ctx context.Context, name string, options ...QueryOption) (Record, error) {
	return n.first(ctx, options, LT(name), Reverse())
}

// Ceiling is like [Node.Floor], for the least name that is at least name.
func (n *Node) Ceiling(ctx context.Context, name string, options ...QueryOption) (Record, error) {
	return n.first(ctx, options, GTE(name), forward)
}

// Higher is like [Node.Floor], for the least name that is greater than name.
func (n *Node) Higher(ctx context.Context, name string, options ...QueryOption) (Record, error) {
	return n.first(ctx, options, GT(name), forward)
}

// Any returns some record that the options select, or [ErrNotFound]. Silent
// peers matter only if it finds none.
func (n *Node) Any(ctx context.Context, options ...QueryOption) (Record, error) {
	r, err := n.first(ctx, options)
	if _, partial := errors.AsType[*PartialError](err); partial && r.Name != "" {
		return r, nil
	}
	return r, err
}

func forward(q *query.Query) { q.Reverse = false }

func (n *Node) first(ctx context.Context, options []QueryOption, forced ...QueryOption) (Record, error) {
	var first Record
	for r, err := range n.list(ctx, "nearest", options, append(forced, Limit(1))...) {
		if err != nil {
			return first, err
		}
		first = r
	}
	if first.Name == "" {
		return first, ErrNotFound
	}
	return first, nil
}

func (n *Node) list(ctx context.Context, operation string, options []QueryOption, forced ...QueryOption) iter.Seq2[Record, error] {
	return stream(ctx, n, operation, func(ctx context.Context, emit func(Record) bool) error {
		q, err := newQuery(options, forced...)
		if err != nil {
			return err
		}
		defer n.finish(q)
		if q.Window.IsEmpty() {
			return nil
		}
		if q.Delimiter != "" {
			return n.listFolders(ctx, q, emit)
		}
		for r, err := range n.index.Range(ctx, q) {
			if err != nil || !emit(rowOf(q, r)) {
				return err
			}
		}
		return nil
	})
}

func rowOf(q query.Query, r protocol.Record) Record {
	if q.Brief && q.Proofs && len(r.Signature) > 0 {
		r = r.Brief() // hosts may have sent the value all the same
	}
	row := recordOf(r)
	if q.Brief {
		row.Value = nil
	}
	if q.Proofs && len(r.Signature) > 0 {
		row.Proof = r.Proof()
	}
	return row
}

func rowsOf(q query.Query, found []protocol.Record) []Record {
	return convert(found, func(r protocol.Record) Record { return rowOf(q, r) })
}

func (n *Node) finish(q query.Query) {
	if q.Report != nil {
		q.Report(*q.Trace)
	}
	n.metrics.searched(q.Trace.Hops)
}
