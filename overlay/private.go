package overlay

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/timing"
	"github.com/skipgraph/skipgraph/internal/node/access"
	"github.com/skipgraph/skipgraph/internal/node/door"
)

// This file ties a node to the door of its private network.

// NewKey makes a key for [WithNetworkKey] or [Node.As].
func NewKey() crypto.PrivKey { return access.NewKey() }

// WithNetworkKey makes the network private, and this node its admin: see [Node.Invite]. The key
// must be an Ed25519 key. The node does not store it, so give it at each start.
func WithNetworkKey(key crypto.PrivKey) Option {
	return func(c *config) (err error) {
		c.networkKey = key
		_, err = access.IDOf(key)
		return err
	}
}

// WithTicket has the node join the private network that a ticket is for, through the members that
// the ticket names or those given to [Node.Join]. Its placement must be the network's. A reader's
// or a writer's ticket makes it a client. The node does not store the ticket, so give it at each start.
func WithTicket(ticket string) Option {
	return func(c *config) error {
		t, err := access.ParseTicket(ticket)
		c.ticket = &t
		return err
	}
}

// resolveAccess follows all the options.
func (c *config) resolveAccess() error {
	if t := c.ticket; t != nil {
		if c.named && c.Network != t.Network.Name {
			return fmt.Errorf("%w is for another network: %q, and not %q", ErrTicket, t.Network.Name, c.Network)
		}
		c.Network, c.credentials, c.joinOnly = t.Network.Name, &t.Credentials, true
		c.client = c.client || t.Pass.Role < access.Host
		if c.gateway && t.Pass.Role < access.Host {
			return fmt.Errorf("%w: a gateway needs a host's ticket, and this is a %s's", ErrForbidden, t.Pass.Role)
		}
	}
	if c.networkKey != nil {
		admin, err := access.AdminOf(c.Network, c.networkKey)
		if err != nil {
			return err
		}
		if c.ticket != nil && c.ticket.Network != admin.Network {
			return fmt.Errorf("%w is for another network than the network key", ErrTicket)
		}
		c.credentials = &admin
	}
	if c.credentials != nil {
		c.Key = c.credentials.Network.Key
	}
	return nil
}

// openDoor leaves n.door nil in an open network.
func (n *Node) openDoor(opened *closers) (err error) {
	if n.config.credentials == nil {
		key, err := door.KeyIn(n.life, n.store)
		if key != "" {
			err = fmt.Errorf("the datastore is that of the private network %q; open it with its ticket or its network key", n.config.Network)
		}
		return err
	}
	if n.door, err = door.New(n.life, door.Config{Host: n.host, Credentials: *n.config.credentials, Store: n.store, Log: n.log}); err != nil {
		return err
	}
	*opened = append(*opened, n.door.Close)
	return cmp.Or(context.Cause(n.door.Standing()), n.adoptOwnSettings())
}

// doorHooks need the index and the peer tracker.
func (n *Node) doorHooks() door.Hooks {
	return door.Hooks{
		Connect: n.transport.Reach,
		Changed: func(*access.Charter) { n.index.Apply(n.settings()) },
		Members: func() []peer.ID {
			members := n.index.Peers().Snapshot()
			return convert(setOf(members.Up, members.Dead, n.peers.roster.restoredPeers()), idOf)
		},
	}
}

// placementHost returns the host as a placement should see it, and the peers that it may deal with.
func (n *Node) placementHost() (host.Host, func(peer.ID) bool) {
	allowed := func(id peer.ID) bool { return n.transport.Allowed(peerOf(id)) }
	if n.door == nil {
		return n.host, allowed
	}
	return n.door.Guard(n.host), func(id peer.ID) bool {
		err := n.door.May(id, access.Serve)
		// A peer that is not connected shows its pass when it is dialled.
		return allowed(id) && (err == nil || errors.Is(err, door.ErrStranger) && n.host.Network().Connectedness(id) == network.NotConnected)
	}
}

// joinByTicket is the task that tries the ticket's members, until the node knows some member.
func (n *Node) joinByTicket(ctx context.Context) {
	retry := timing.Backoff{First: 100 * time.Millisecond, Max: time.Minute}
	for failures := 0; n.transport.Standing().Err() == nil && len(n.index.Peers().Snapshot().Up) == 0; failures++ {
		err := n.Join(ctx)
		if err == nil || errors.Is(err, ErrClosed) {
			return
		}
		n.log.Warn("cannot join through the ticket's members yet", "err", err)
		if n.transport.Sleep(ctx, retry.After(failures)) != nil {
			return
		}
	}
}

// Admits returns nil if a peer that is connected may read here, and otherwise why not. In a private
// network it waits, until ctx ends, for the peer to show its ticket. An application can guard its
// own protocols with it.
func (n *Node) Admits(ctx context.Context, id peer.ID) error {
	switch {
	case !n.transport.Allowed(peerOf(id)):
		return errors.New("it is excluded by this peer's filter, or banned")
	case n.door == nil:
		return nil
	}
	return n.door.AwaitKnock(ctx, id, access.Read)
}

// rights is a door in the index's terms.
type rights struct{ door *door.Door }

func (r rights) Carries(from ring.Peer) bool { return r.door.May(idOf(from), access.Serve) == nil }

// MayDeliver lets hosts carry any record, which repair needs.
func (r rights) MayDeliver(from ring.Peer, key ring.Key) error {
	if r.Carries(from) {
		return nil
	}
	return r.door.May(idOf(from), access.Publish(key.Name, idOf(key.Publisher)))
}

func (r rights) MayRecover(from ring.Peer) error { return r.door.May(idOf(from), access.Recover) }
