package overlay

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/skipgraph/skipgraph/internal/records"
	"github.com/skipgraph/skipgraph/protocol"
)

// Entry is a record to publish.
type Entry struct {
	Name  string
	Value []byte
	// TTL is how long the record lasts. With 0 it stays until it is deleted.
	TTL time.Duration
}

// PutOption configures one [Node.Put].
type PutOption func(*Entry)

// TTL makes the record expire after d.
func TTL(d time.Duration) PutOption { return func(e *Entry) { e.TTL = d } }

// Put publishes this peer's record of a name, or replaces it. When it returns
// nil, the record is in the datastore and every later query sees it.
//
// Put waits for a silent neighbour to answer or be declared dead. If ctx ends first
// it returns [ErrPending], and the write takes effect later. A record that breaks
// a rule gives a [*RefusedError].
func (n *Node) Put(ctx context.Context, name string, value []byte, options ...PutOption) error {
	entry := Entry{Name: name, Value: value}
	for _, apply := range options {
		apply(&entry)
	}
	return n.PutMany(ctx, []Entry{entry})
}

// PutMany is [Node.Put] for a batch, at the cost of a few messages for each peer
// and not for each name. Of entries with one name the last wins. If an entry is
// past a size limit nothing is written; after other errors some may have been,
// and it is safe to repeat the call.
func (n *Node) PutMany(ctx context.Context, entries []Entry) error {
	for i, e := range entries {
		if err := e.check(); err != nil {
			if len(entries) > 1 {
				return fmt.Errorf("entry %d: %w", i, err)
			}
			return err
		}
	}
	return n.do(ctx, "put", func(ctx context.Context) error {
		return n.index.Put(ctx, convert(entries, func(e Entry) records.Write { return records.Write(e) }))
	})
}

func (e Entry) check() error {
	if err := protocol.CheckName(e.Name); err != nil {
		return err
	}
	if e.TTL < 0 {
		return fmt.Errorf("the TTL cannot be negative, as %v is; 0 means no expiry", e.TTL)
	}
	return protocol.CheckValue(e.Value)
}

// Delete withdraws this peer's record of a name, or returns [ErrNotFound] if it
// has none. It waits as [Node.Put] does.
func (n *Node) Delete(ctx context.Context, name string) error {
	deleted, err := n.DeleteMany(ctx, []string{name})
	if err == nil && deleted == 0 {
		return ErrNotFound
	}
	return err
}

// DeleteMany withdraws this peer's records of the names, and returns how many
// there were.
func (n *Node) DeleteMany(ctx context.Context, names []string) (int, error) {
	for _, name := range names {
		if err := protocol.CheckName(name); err != nil {
			return 0, err
		}
	}
	deleted, err := call(ctx, n, "delete", func(ctx context.Context) (int, error) {
		return n.index.Delete(ctx, names)
	})
	if errors.Is(err, ErrPending) {
		err = pendingDelete{err}
	}
	return deleted, err
}

// pendingDelete words an [ErrPending] for a delete.
type pendingDelete struct{ error }

func (e pendingDelete) Unwrap() error { return e.error }

func (e pendingDelete) Error() string {
	return strings.Replace(e.error.Error(), ErrPending.Error(), "deleted here, and still being withdrawn from the network", 1)
}
