package overlay

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/protocol"
)

// Entry is a record to publish.
type Entry struct {
	Name  string
	Value []byte
	// TTL is how long the record lasts. With 0 it stays until it is deleted.
	TTL time.Duration

	// The rest are set by options, and are for [Node.Put] alone.
	condition *records.Condition
	renewal   bool
	reportSeq *uint64
}

// PutOption configures one [Node.Put].
type PutOption func(*Entry)

// TTL makes the record expire after d.
func TTL(d time.Duration) PutOption { return func(e *Entry) { e.TTL = d } }

// IfSeq writes only if this peer's record of the name has that [Record.Seq]. Otherwise the
// error is [ErrConflict], and nothing changes.
//
// A condition is atomic among all callers of this node, and holds after a restart or a
// restore from an old backup. It is no lock between publishers: each has its own record of
// a name. If the record's hosts cannot be read, the error is a [*PartialError].
func IfSeq(seq uint64) PutOption {
	return func(e *Entry) { e.condition = &records.Condition{Seq: seq} }
}

// IfAbsent is like [IfSeq], and writes only if this peer has no record of the name.
func IfAbsent() PutOption {
	return func(e *Entry) { e.condition = &records.Condition{Absent: true} }
}

// ReportSeq sets *seq to the new record's [Record.Seq], also with [ErrPending].
func ReportSeq(seq *uint64) PutOption { return func(e *Entry) { e.reportSeq = seq } }

// Renewal marks a put that only prolongs a record, and needs [TTL]. A watch that has
// reported the same value, with an expiry, reports nothing.
func Renewal() PutOption { return func(e *Entry) { e.renewal = true } }

// Put publishes this peer's record of a name, or replaces it. When it returns
// nil, the record is on disk and every later query sees it. If the node's ticket carries a
// signing key, this and the other writes are those of [Node.As] with that key.
//
// Put waits for a silent neighbour to answer or be declared dead. If ctx ends first
// it returns [ErrPending], and the write takes effect later. So it does at once if too many
// of the name's hosts are known to be absent. A record that breaks a rule gives a [*RefusedError].
func (n *Node) Put(ctx context.Context, name string, value []byte, options ...PutOption) error {
	return n.signer.Put(ctx, name, value, options...)
}

func entryOf(name string, value []byte, options []PutOption) Entry {
	entry := Entry{Name: name, Value: value}
	for _, apply := range options {
		apply(&entry)
	}
	return entry
}

func (e Entry) write() records.Write {
	return records.Write{Name: e.Name, Value: e.Value, TTL: e.TTL, Renewal: e.renewal}
}

// PutMany is [Node.Put] for a batch, at the cost of a few messages for each peer
// and not for each name. Of entries with one name the last wins. If an entry is
// past a size limit nothing is written; after other errors some may have been,
// and it is safe to repeat the call.
func (n *Node) PutMany(ctx context.Context, entries []Entry) error {
	return n.signer.PutMany(ctx, entries)
}

func (e Entry) check() error {
	if err := protocol.CheckName(e.Name); err != nil {
		return err
	}
	if e.TTL < 0 {
		return fmt.Errorf("the TTL cannot be negative, as %v is; 0 means no expiry", e.TTL)
	}
	if e.renewal && e.TTL == 0 {
		return errors.New("a renewal needs a TTL")
	}
	return protocol.CheckValue(e.Value)
}

// Delete withdraws this peer's record of a name, or returns [ErrNotFound] if it
// has none. It waits as [Node.Put] does.
func (n *Node) Delete(ctx context.Context, name string) error {
	return n.signer.Delete(ctx, name)
}

// DeleteIf is [Node.Delete] under the condition of [IfSeq].
func (n *Node) DeleteIf(ctx context.Context, name string, seq uint64) error {
	return n.signer.DeleteIf(ctx, name, seq)
}

// DeleteMany withdraws this peer's records of the names, and returns how many
// there were.
func (n *Node) DeleteMany(ctx context.Context, names []string) (int, error) {
	return n.signer.DeleteMany(ctx, names)
}

func ofDelete(err error) error {
	if errors.Is(err, ErrPending) {
		return pendingDelete{err}
	}
	return err
}

// pendingDelete words an [ErrPending] for a delete.
type pendingDelete struct{ error }

func (e pendingDelete) Unwrap() error { return e.error }

func (e pendingDelete) Error() string {
	return strings.Replace(e.error.Error(), ErrPending.Error(), "deleted here, and still being withdrawn from the network", 1)
}
