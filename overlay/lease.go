package overlay

import (
	"bytes"
	"context"
	"fmt"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/node/lease"
	"github.com/skipgraph/skipgraph/protocol"
)

// KeepAlive is [Node.Put] for a record that lives while this process does. Once that has
// succeeded, it renews the record in the background three times a ttl, of which watchers
// hear nothing. ttl is at least a second. A renewal that fails is tried again.
//
// The channel gets one value when the renewals end:
//
//   - nil after ctx has ended and the record is withdrawn, or the error of withdrawing it;
//   - [ErrConflict] if another write of this peer has replaced or deleted the record;
//   - [ErrClosed] if the node was closed first, and the record is left to expire.
func (n *Node) KeepAlive(ctx context.Context, name string, value []byte, ttl time.Duration, options ...PutOption) (ended <-chan error, err error) {
	if ttl < lease.MinTTL {
		return nil, fmt.Errorf("a record that is kept alive needs a TTL of at least %v, not %v", lease.MinTTL, ttl)
	}
	if n.signer.key != nil {
		return nil, &RefusedError{Name: name, Reason: needsOnePeer}
	}
	first := entryOf(name, bytes.Clone(value), options)
	first.TTL = ttl
	began := time.Now()
	seq, err := n.signer.put(ctx, first)
	if err != nil {
		return nil, err
	}
	if first.reportSeq != nil {
		*first.reportSeq = seq
	}
	if !n.gate.enter() {
		return nil, ErrClosed
	}
	outcome := make(chan error, 1)
	go func() {
		defer n.gate.exit()
		ctx, cancel := context.WithCancel(ctx)
		defer cancel()
		defer context.AfterFunc(n.life, cancel)()
		outcome <- n.leaseOf(first).Keep(ctx, seq, began)
	}()
	return outcome, nil
}

func (n *Node) leaseOf(e Entry) lease.Lease {
	return lease.Lease{
		TTL: e.TTL, Value: e.Value,
		Read: func(ctx context.Context) (protocol.Record, error) {
			found, err := n.GetMany(ctx, []string{e.Name}, Publisher(n.host.ID()))
			if len(found) == 0 {
				return protocol.Record{}, err
			}
			return protocol.Record{Value: found[0].Value, Seq: found[0].Seq, Expires: found[0].Expires}, err
		},
		Put: func(ctx context.Context, c *records.Condition, renewal bool) (uint64, error) {
			e.condition, e.renewal = c, renewal
			return n.signer.put(ctx, e)
		},
		Delete: func(ctx context.Context, seq uint64) error {
			if n.life.Err() != nil {
				return ErrClosed
			}
			return n.DeleteIf(ctx, e.Name, seq)
		},
		Report: func(err error) {
			if err != nil && n.life.Err() == nil {
				n.log.Warn("cannot renew a record, and trying again", "name", e.Name, "err", err)
			}
		},
	}
}
