package overlay

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/node/signature"
	"github.com/skipgraph/skipgraph/protocol"
)

var (
	errExcluded  = errors.New("a host excludes its publisher")
	errNotWriter = errors.New("its publisher is not on the list of writers; ask an operator to add its ID")
)

func (n *Node) rules(key crypto.PrivKey) records.Rules {
	c, key := &n.config, signature.Quick(key)
	rules := records.Rules{
		Sign:        func(r *protocol.Record) error { return r.Sign(c.Network, key) },
		Verify:      func(r protocol.Record) error { return r.Verify(c.Network) },
		VerifyBatch: func(batch []protocol.Record) bool { return signature.VerifyAll(c.Network, batch) },
	}
	if n.door != nil {
		rules.Rights = rights{n.door}
	}
	if c.filter != nil || c.writers != nil {
		rules.Admit = func(p ring.Peer) error { return n.welcomes(idOf(p)) }
	}
	if c.validator != nil || c.NamesUnderPublisher {
		rules.Validate = c.validate
	}
	return rules
}

// admits applies the peer filter, which never excludes this peer itself.
func (n *Node) admits(id peer.ID) bool {
	return n.config.filter == nil || id == n.host.ID() || n.config.filter(id)
}

// welcomes returns why a peer may not publish here, or nil.
func (n *Node) welcomes(id peer.ID) error {
	switch {
	case !n.admits(id):
		return errExcluded
	case n.config.writers != nil && !n.config.writers(id):
		return errNotWriter
	}
	return nil
}

// ownPolicy reports whether the node has rules that the hosts of a range may not share.
func (c *config) ownPolicy() bool {
	return c.validator != nil || c.filter != nil || c.writers != nil || c.maxTTL > 0
}

// denies reports whether a publisher's records are unwelcome, here or in the whole network.
func (n *Node) denies(id peer.ID) bool {
	return n.welcomes(id) != nil || slices.Contains(n.inForce().Deny, id)
}

// validate applies the network's rules to a record.
func (c *config) validate(r protocol.Record) error {
	if c.NamesUnderPublisher {
		if home := r.Publisher.String() + "/"; !strings.HasPrefix(r.Name, home) {
			return fmt.Errorf("on this network a name must begin with its publisher's ID: %s", home)
		}
	}
	if c.validator == nil {
		return nil
	}
	return c.validator(recordOf(r))
}

// Usage is what one publisher has stored at a node.
type Usage struct {
	Publisher peer.ID
	// Tombstones are what remains of records that were deleted or have expired.
	Records, Tombstones int
	// Bytes is what both count for in [WithMaxStorage].
	Bytes int64
	// Denied is set if [WithPeerFilter], [WithWriters] or the network's settings reject the publisher.
	Denied bool
}

func (n *Node) usageOf(s records.Share) Usage {
	id := idOf(s.Publisher)
	return Usage{Publisher: id, Records: s.Records, Tombstones: s.Tombstones, Bytes: s.Bytes, Denied: n.denies(id)}
}

// Usage says who uses this node's space, the largest first. It asks nobody.
func (n *Node) Usage() []Usage { return convert(n.index.Shares(), n.usageOf) }

// Evict deletes what a denied publisher has stored at this node, and returns what that
// freed. It reads the whole store. The records stay away for as long as the publisher is
// denied, so for one that is not, the error is [ErrNotDenied].
func (n *Node) Evict(ctx context.Context, publisher peer.ID) (Usage, error) {
	if publisher == n.host.ID() {
		return Usage{}, fmt.Errorf("%w: it is this peer, which can delete its own records", ErrNotDenied)
	}
	if !n.denies(publisher) {
		return Usage{}, fmt.Errorf("%w, so it or the other hosts would send its records again", ErrNotDenied)
	}
	freed, err := call(ctx, n, "evict", func(ctx context.Context) (records.Share, error) { return n.index.Evict(ctx, peerOf(publisher)) })
	return n.usageOf(freed), err
}
