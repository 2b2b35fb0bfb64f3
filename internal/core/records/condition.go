package records

import (
	"context"
	"errors"
	"fmt"

	"github.com/skipgraph/skipgraph/internal/core/query"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/protocol"
)

// ErrConflict means that a write's condition did not hold, and nothing was written.
var ErrConflict = errors.New("the condition failed")

// Condition is what this peer's own record must be for a write to go ahead: absent, or
// else the version Seq.
type Condition struct {
	Absent bool
	Seq    uint64
}

// Test returns an ErrConflict unless the condition holds for this peer's record of a
// name. The caller must keep other writes of that name out until its own has ended.
//
// The store may be an old backup, or new. So if the record has other hosts they are asked
// too, and the higher version counts.
func (b *Base) Test(ctx context.Context, c Condition, name string, hosts Source) error {
	self := b.Local.Self
	entry, stored, err := b.DB.Store.Get(ctx, ring.Key{Name: name, Publisher: self})
	if err != nil {
		return err
	}
	current := protocol.Record{Seq: entry.Seq, Deleted: !stored || IsTombstone(entry.Record) || Expired(entry.Record, b.Local.Env.Now())}
	if hosts != nil {
		found, err := Get(ctx, hosts, name, query.Query{Window: ring.AllNames, Publishers: []ring.Peer{self}, Brief: true, Tombstones: true})
		if err != nil {
			return err
		}
		if len(found) > 0 && found[0].Seq > current.Seq {
			current = found[0]
			b.Seq.Advance(current.Seq)
		}
	}
	switch {
	case c.Absent && !current.Deleted:
		return fmt.Errorf("%w: this peer has a record named %q, with seq %d", ErrConflict, name, current.Seq)
	case !c.Absent && current.Deleted:
		return fmt.Errorf("%w: this peer has no record named %q", ErrConflict, name)
	case !c.Absent && current.Seq != c.Seq:
		return fmt.Errorf("%w: this peer's record %q has seq %d, not %d", ErrConflict, name, current.Seq, c.Seq)
	}
	return nil
}
