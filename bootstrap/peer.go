package bootstrap

import (
	"cmp"
	"context"
	"errors"
	"io"
	"slices"

	logging "github.com/ipfs/go-log/v2"
	"github.com/libp2p/go-libp2p/core/host"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/skipgraph/skipgraph/internal/core/scope"
	"github.com/skipgraph/skipgraph/internal/node/background"
	"github.com/skipgraph/skipgraph/internal/node/nat"
	"github.com/skipgraph/skipgraph/internal/node/p2phost"
	"github.com/skipgraph/skipgraph/overlay"
)

var log = logging.Logger("skipgraph/bootstrap")

// Peer is a node together with everything that [Open] set up for it.
type Peer struct {
	*overlay.Node

	host    host.Host
	storage *storage
	lists   *listFiles
	joiner  *joiner
	nat     *nat.Monitor // nil on the application's own host
	waits   *background.Waits
	close   func() error
}

// WaitLinked waits until the peer has joined its network, or founded it, and is linked
// into the graph. If every peer in Join refuses this one, the error says why.
func (p *Peer) WaitLinked(ctx context.Context) error {
	if err := p.joiner.waitSettled(ctx); err != nil {
		return err
	}
	return p.Node.WaitLinked(ctx)
}

// WaitReady is [Peer.WaitLinked], and then waits as [overlay.Node.WaitReady] does.
func (p *Peer) WaitReady(ctx context.Context) error {
	if err := p.joiner.waitSettled(ctx); err != nil {
		return err
	}
	return p.Node.WaitReady(ctx)
}

// Status is the node's, but not ready while the first join is still to come.
// A store that has failed is a Fault too.
func (p *Peer) Status() overlay.Status {
	status := p.Node.Status()
	status.Fault = cmp.Or(status.Fault, context.Cause(p.storage.health()))
	status.Ready = status.Ready && p.joiner.settled.Happened() && status.Fault == nil
	return status
}

// WaitFailed waits until the data folder's store fails, and returns the cause, or
// else ctx's error. That happens when the disk refuses a write to the store's log.
// Every call that needs the store then returns the cause too: close the peer, and
// open it again once the disk is mended. No acknowledged write is lost.
func (p *Peer) WaitFailed(ctx context.Context) error {
	health := p.storage.health()
	select {
	case <-health.Done():
	case <-ctx.Done():
	}
	return cmp.Or(context.Cause(health), ctx.Err())
}

// Waiting says what the peer is waiting for, and is empty if there is nothing.
func (p *Peer) Waiting() string {
	if p.Status().Fault != nil {
		return ""
	}
	return p.waits.String()
}

// Host returns the libp2p host, which can carry the application's protocols too.
func (p *Peer) Host() host.Host { return p.host }

// Addrs returns the addresses through which others can join, each with /p2p/.
// Public ones come first, then relayed, private and loopback ones. Of each kind,
// those for browsers come last.
func (p *Peer) Addrs() []ma.Multiaddr {
	id := ma.StringCast("/p2p/" + p.host.ID().String())
	addrs := slices.SortedStableFunc(slices.Values(p.host.Addrs()), func(a, b ma.Multiaddr) int {
		return cmp.Compare(rank(a), rank(b))
	})
	for i, addr := range addrs {
		addrs[i] = addr.Encapsulate(id)
	}
	return addrs
}

func rank(addr ma.Multiaddr) int {
	if p2phost.IsForBrowsers(addr) {
		return 2*rankOfScope(addr) + 1
	}
	return 2 * rankOfScope(addr)
}

func rankOfScope(addr ma.Multiaddr) int {
	switch s := scope.Of(addr); {
	case s == scope.Loopback:
		return 3
	case p2phost.IsRelayed(addr):
		return 1
	case s == scope.Public:
		return 0
	default:
		return 2
	}
}

// Reachability says whether others can dial the peer:
//
//   - "public": they can, as a dial from outside has shown;
//   - "relayed": it is behind a NAT or firewall, and has a reservation at a relay;
//   - "private": it is behind one, and has no relay;
//   - "unknown": nothing speaks against it, as is usual on a LAN. This is also
//     the answer on the application's own host.
func (p *Peer) Reachability() string {
	if p.nat == nil {
		return string(nat.Unknown)
	}
	return string(p.nat.Reachability())
}

// ReloadLists reads the allow, deny and writers files again. After an error the old
// lists stay in force.
func (p *Peer) ReloadLists() error { return p.lists.load() }

// Backup writes the identity, settings and records of the data folder as they
// are at this moment, for `skipgraph restore`. Writes go on meanwhile.
func (p *Peer) Backup(ctx context.Context, w io.Writer) error { return p.storage.backup(ctx, w) }

// Leave is [overlay.Node.Leave], and on success closes the peer. Its storage is then
// no longer held to the network's settings.
func (p *Peer) Leave(ctx context.Context) error { return p.leave(ctx, p.Node.Leave) }

// ForceLeave is to [overlay.Node.ForceLeave] what [Peer.Leave] is to the node's Leave.
func (p *Peer) ForceLeave(ctx context.Context) error { return p.leave(ctx, p.Node.ForceLeave) }

func (p *Peer) leave(ctx context.Context, leaveNode func(context.Context) error) error {
	if err := leaveNode(ctx); err != nil {
		return err
	}
	return errors.Join(p.joiner.tasks.Close(), p.storage.release(context.WithoutCancel(ctx), p.Node.Status().Settings), p.Close())
}

// Close pauses the peer, as [overlay.Node.Close] does, and closes all that Open
// made. What the application gave in the Config stays open.
func (p *Peer) Close() error { return p.close() }
