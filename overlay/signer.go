package overlay

import (
	"context"
	"errors"
	"fmt"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/node/access"
	"github.com/skipgraph/skipgraph/internal/node/signature"
	"github.com/skipgraph/skipgraph/protocol"
)

// Signer writes through a node, as one publisher. Its methods are as the node's of the same names.
type Signer struct {
	node *Node
	id   peer.ID
	// key is nil for the node's own.
	key crypto.PrivKey
	err error
}

// As returns a signer that writes as the publisher of a signing key, such as one from [NewKey].
// All devices that have the key are one publisher: a name has one record, which any of them can
// replace or delete. A write that begins after another was acknowledged wins over it, whatever
// their clocks say. One that was reported as pending keeps its place in that order.
//
// It needs hybrid placement. Conditions and leases are refused, since they hold only within one peer.
func (n *Node) As(key crypto.PrivKey) *Signer {
	if key != nil && n.host.ID().MatchesPrivateKey(key) {
		return &Signer{node: n, id: n.host.ID()}
	}
	id, err := access.IDOf(key)
	if err == nil && id == n.config.Key {
		err = errors.New("the network key is no signing key")
	}
	return &Signer{node: n, id: id, key: key, err: invalid(err)}
}

// defaultSigner writes with the key that the node's ticket carries, or else with the node's own.
func (n *Node) defaultSigner() *Signer {
	if t := n.config.ticket; t != nil && t.SigningKey != nil {
		return n.As(t.SigningKey)
	}
	return &Signer{node: n, id: n.host.ID()}
}

// ID is the publisher's.
func (s *Signer) ID() peer.ID { return s.id }

// Put is [Node.Put].
func (s *Signer) Put(ctx context.Context, name string, value []byte, options ...PutOption) error {
	e := entryOf(name, value, options)
	seq, err := s.put(ctx, e)
	if e.reportSeq != nil && seq != 0 {
		*e.reportSeq = seq
	}
	return err
}

func (s *Signer) put(ctx context.Context, e Entry) (seq uint64, err error) {
	if err := e.check(); err != nil {
		return 0, err
	}
	err = s.do(ctx, "put", []string{e.Name}, e.condition != nil || e.renewal, func(ctx context.Context) (err error) {
		if s.key == nil {
			seq, err = s.node.index.PutOne(ctx, e.write(), e.condition)
			return err
		}
		signed, err := s.node.index.PutAs(ctx, s.core(), []records.Write{e.write()})
		if len(signed) > 0 {
			seq = signed[0].Seq
		}
		return err
	})
	if err != nil && !errors.Is(err, ErrPending) {
		seq = 0
	}
	return seq, err
}

// PutMany is [Node.PutMany].
func (s *Signer) PutMany(ctx context.Context, entries []Entry) error {
	for i, e := range entries {
		if e.condition != nil || e.reportSeq != nil {
			return fmt.Errorf("entry %d: IfSeq, IfAbsent and ReportSeq are for Put", i)
		}
		if err := e.check(); err != nil {
			if len(entries) > 1 {
				return fmt.Errorf("entry %d: %w", i, err)
			}
			return err
		}
	}
	return s.do(ctx, "put", convert(entries, func(e Entry) string { return e.Name }), false, func(ctx context.Context) (err error) {
		if s.key == nil {
			return s.node.index.Put(ctx, convert(entries, Entry.write))
		}
		_, err = s.node.index.PutAs(ctx, s.core(), convert(entries, Entry.write))
		return err
	})
}

// Delete is [Node.Delete].
func (s *Signer) Delete(ctx context.Context, name string) error {
	deleted, err := s.DeleteMany(ctx, []string{name})
	if err == nil && deleted == 0 {
		return ErrNotFound
	}
	return err
}

// DeleteIf is [Node.DeleteIf].
func (s *Signer) DeleteIf(ctx context.Context, name string, seq uint64) error {
	if err := protocol.CheckName(name); err != nil {
		return err
	}
	return ofDelete(s.do(ctx, "delete", []string{name}, true, func(ctx context.Context) error { return s.node.index.DeleteIf(ctx, name, seq) }))
}

// DeleteMany is [Node.DeleteMany].
func (s *Signer) DeleteMany(ctx context.Context, names []string) (deleted int, err error) {
	for _, name := range names {
		if err := protocol.CheckName(name); err != nil {
			return 0, err
		}
	}
	err = s.do(ctx, "delete", names, false, func(ctx context.Context) (err error) {
		if s.key == nil {
			deleted, err = s.node.index.Delete(ctx, names)
		} else {
			deleted, err = s.node.index.DeleteAs(ctx, s.core(), names)
		}
		return err
	})
	return deleted, ofDelete(err)
}

const needsOnePeer = "a condition or a lease is atomic only within one peer, and other devices may write with this signing key; write without it, or as this peer"

// do runs a write of some names, unless the hosts would refuse any of them.
func (s *Signer) do(ctx context.Context, operation string, names []string, conditional bool, write func(context.Context) error) error {
	n := s.node
	return n.do(ctx, operation, func(ctx context.Context) error {
		switch {
		case s.err != nil:
			return s.err
		case s.key != nil && n.config.Replicas == 0:
			return invalid(records.ErrNeedsHybrid)
		case s.key != nil && conditional:
			return &RefusedError{Name: names[0], Reason: needsOnePeer}
		case n.door == nil:
			return write(ctx)
		}
		if s.key != nil {
			if err := n.door.Hold(ctx, s.key, s.id); err != nil {
				return err
			}
		}
		for _, name := range names {
			if err := n.door.May(n.host.ID(), access.Publish(name, s.id)); err != nil {
				return &RefusedError{Name: name, Reason: err.Error()}
			}
		}
		return write(ctx)
	})
}

func (s *Signer) core() records.Signer {
	key, network := signature.Quick(s.key), s.node.config.Network
	return records.Signer{ID: peerOf(s.id), Sign: func(r *protocol.Record) error { return r.Sign(network, key) }}
}
