package overlay

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/skipgraph/skipgraph/internal/core/scope"
	"github.com/skipgraph/skipgraph/internal/node/access"
	"github.com/skipgraph/skipgraph/internal/node/door"
)

// Role says what a peer may do in a private network.
type Role string

// The roles. Each may do all that those before it may.
const (
	// RoleReader reads and watches.
	RoleReader Role = "reader"
	// RoleWriter publishes, and hosts nothing.
	RoleWriter Role = "writer"
	// RoleHost hosts, relays and can be a gateway.
	RoleHost Role = "host"
	// RoleAdmin is that of whoever has the network key. No ticket gives it, and it cannot be revoked.
	RoleAdmin Role = "admin"
)

// Invitation has the terms of a ticket.
type Invitation struct {
	// Role is [RoleHost] by default.
	Role Role
	// Label names the ticket for [Node.Revoke]. One is made up by default.
	Label string
	// Prefix is what a writer's names must begin with.
	Prefix string
	// Expires is for how long a reader's or a writer's ticket lasts. 0 means for ever.
	Expires time.Duration
	// As is a signing key for the ticket to carry, which its node then publishes with. From then on,
	// hosts take that publisher's writes only from admins, and through tickets that carry it.
	// AsName is what a data folder calls the key.
	As     crypto.PrivKey
	AsName string

	// Public, LAN and EntryPoints tell package bootstrap where else members meet.
	Public, LAN bool
	EntryPoints []peer.AddrInfo
}

// Invite returns a new ticket, which is a secret: whoever has it gets in, on any number of
// machines, until it is revoked. It names this peer and a few other members. Only an admin may invite.
func (n *Node) Invite(ctx context.Context, terms Invitation) (ticket string, err error) {
	return administer(ctx, n, "invite", func(ctx context.Context) (string, error) {
		pass, err := n.passOf(terms)
		if err != nil {
			return "", invalid(err)
		}
		t := access.Ticket{
			Members: n.contacts(), Public: terms.Public, LAN: terms.LAN, EntryPoints: terms.EntryPoints, SigningKey: terms.As, SigningName: terms.AsName,
		}
		if t.Credentials, err = n.door.Credentials().Issue(pass); err != nil {
			return "", invalid(err)
		}
		if ticket, err = t.Text(); err != nil {
			return "", err
		}
		return ticket, n.amend(ctx, t.Envelope())
	})
}

func (n *Node) passOf(terms Invitation) (pass access.Pass, err error) {
	pass = access.Pass{Label: terms.Label, Prefix: terms.Prefix}
	if pass.Role, err = access.ParseRole(string(cmp.Or(terms.Role, RoleHost))); err != nil {
		return pass, err
	}
	if pass.Label == "" {
		pass.Label = pass.Role.String() + "-" + strings.ToLower(rand.Text()[:6])
	}
	if terms.Expires > 0 {
		pass.Expires = time.Now().Add(terms.Expires)
	}
	if terms.As != nil {
		pass.Publisher, err = access.IDOf(terms.As)
	}
	switch charter := n.door.Charter(); {
	case terms.Expires < 0:
		err = errors.New("a ticket cannot last for a negative time; 0 means for ever")
	case n.config.Replicas == 0 && (pass.Role == access.Writer || terms.As != nil):
		err = errors.New("writers and signing keys need hybrid placement: under owner placement only hosts publish, each as itself")
	case pass.Publisher == n.config.Key:
		err = errors.New("the network key is no signing key: a ticket that carried it would make an admin")
	case len(charter.Labelled(pass.Label)) > 0:
		err = fmt.Errorf("a ticket is labelled %q already; choose another label, or revoke that one", pass.Label)
	case len(charter.Passes()) >= access.MaxPasses:
		err = fmt.Errorf("the network has issued its %d tickets; let several machines share one", access.MaxPasses)
	}
	return pass, err
}

// contacts returns a few members, this one first. More would only make a ticket long.
func (n *Node) contacts() (members []peer.AddrInfo) {
	const mostMembers, ownAddrs, othersAddrs = 4, 8, 2
	add := func(id peer.ID, addrs []ma.Multiaddr, most int) {
		farthestFirst := slices.SortedStableFunc(slices.Values(addrs), func(a, b ma.Multiaddr) int { return cmp.Compare(scope.Of(a), scope.Of(b)) })
		if len(addrs) > 0 && len(members) < mostMembers {
			members = append(members, peer.AddrInfo{ID: id, Addrs: farthestFirst[:min(len(addrs), most)]})
		}
	}
	if !n.config.client {
		add(n.host.ID(), n.host.Addrs(), ownAddrs)
	}
	for _, p := range n.index.Peers().Snapshot().Up {
		addrs, _ := n.transport.Contacts().SignedAddrs(p)
		add(idOf(p), addrs, othersAddrs)
	}
	return members
}

// Pass is what a ticket allows, without its secret.
type Pass struct {
	Label  string
	Role   Role
	Prefix string
	// Expires is zero for never.
	Expires time.Time
	// Publisher is the signing key that the ticket carries, if any.
	Publisher peer.ID
	Revoked   bool
	// Peers have been seen with it, by the members that answer. Of a reader's or a writer's, each remembers 32.
	Peers []peer.ID
}

// Invites lists the passes that have been issued, in order of label. Only an admin may.
func (n *Node) Invites(ctx context.Context) ([]Pass, error) {
	return administer(ctx, n, "invites", func(ctx context.Context) ([]Pass, error) {
		users := n.visitMembers(ctx)
		return convert(n.door.Charter().Passes(), func(p access.Pass) Pass { return n.describe(p, users) }), ctx.Err()
	})
}

func (n *Node) describe(p access.Pass, users []door.Users) Pass {
	pass := Pass{
		Label: p.Label, Role: Role(p.Role.String()), Prefix: p.Prefix, Expires: p.Expires, Publisher: p.Publisher,
		Revoked: n.door.Charter().Revocation(p.Key) != nil,
	}
	if i := slices.IndexFunc(users, func(u door.Users) bool { return u.Pass == p.Key }); i >= 0 {
		pass.Peers = users[i].Peers
	}
	return pass
}

// QuorumError says that a revocation would leave ranges without a quorum, and was not made.
type QuorumError struct {
	// Hosts have the pass, and Gaps are the ranges that depend on them.
	Hosts []peer.ID
	Gaps  []Gap
}

func (e *QuorumError) Error() string {
	return fmt.Sprintf("without %s, %d of the index's ranges would have no quorum; add hosts or have those leave first, or force the revocation and then recover",
		strings.Join(convert(e.Hosts, peer.ID.String), ", "), len(e.Gaps))
}

// Revoke ends the pass with a label, for good, and returns it with the peers that used it. They
// lose their connections and watches, and hosts among them are replaced. What they published stays.
// When Revoke returns, the members that answer have it, and the rest learn it before they admit anybody.
//
// If a bucket would lose its quorum, the error is a [*QuorumError]. Only an admin may revoke.
func (n *Node) Revoke(ctx context.Context, label string) (Pass, error) {
	return n.revoke(ctx, label, false)
}

// ForceRevoke is [Node.Revoke], whatever becomes of the buckets.
func (n *Node) ForceRevoke(ctx context.Context, label string) (Pass, error) {
	return n.revoke(ctx, label, true)
}

func (n *Node) revoke(ctx context.Context, label string, force bool) (Pass, error) {
	return administer(ctx, n, "revoke", func(ctx context.Context) (revoked Pass, err error) {
		if label == access.Admin.String() {
			return revoked, invalid(errors.New("an admin cannot be revoked: whoever has the network key keeps it; if that has leaked, found a new network"))
		}
		users := n.visitMembers(ctx)
		var entries [][]byte
		var hosts []peer.ID
		for _, p := range n.door.Charter().Labelled(label) {
			entry, err := n.door.Credentials().Revoke(p.Key)
			if err != nil {
				return revoked, err
			}
			others := revoked.Peers
			entries, revoked = append(entries, entry), n.describe(p, users)
			if p.Role == access.Host {
				hosts = append(hosts, revoked.Peers...)
			}
			revoked.Peers = append(others, revoked.Peers...)
		}
		if len(entries) == 0 {
			return revoked, fmt.Errorf("%w: no ticket that is in force is labelled %q", ErrNoSuchTicket, label)
		}
		if !force {
			if err := n.checkQuorums(ctx, hosts, users); err != nil {
				return revoked, err
			}
		}
		revoked.Revoked = true
		return revoked, n.amend(ctx, entries...)
	})
}

// checkQuorums leaves out the hosts that have become admins since, and so stay.
func (n *Node) checkQuorums(ctx context.Context, hosts []peer.ID, users []door.Users) error {
	admins := n.describe(n.door.Credentials().Pass, users).Peers
	hosts = slices.DeleteFunc(hosts, func(id peer.ID) bool { return slices.Contains(admins, id) })
	if len(hosts) == 0 {
		return nil
	}
	spans, err := n.index.Stranded(ctx, convert(hosts, peerOf))
	if len(spans) > 0 {
		return &QuorumError{Hosts: hosts, Gaps: convert(spans, gapOf)}
	}
	return err
}

// BecomeAdmin gives a running node its network's key.
func (n *Node) BecomeAdmin(networkKey crypto.PrivKey) error {
	if n.door == nil {
		return ErrOpenNetwork
	}
	return invalid(n.door.Promote(networkKey))
}

// administer is call for what only an admin may do.
func administer[T any](ctx context.Context, n *Node, operation string, run func(context.Context) (T, error)) (T, error) {
	return call(ctx, n, operation, func(ctx context.Context) (none T, err error) {
		if n.door == nil {
			return none, ErrOpenNetwork
		}
		if err := n.door.May(n.host.ID(), access.Administer); err != nil {
			return none, err
		}
		return run(ctx)
	})
}

// amend adds to the charter, and hands it to the members. They pass it on to those that this one misses.
func (n *Node) amend(ctx context.Context, entries ...[]byte) error {
	if err := n.door.Amend(ctx, entries...); err != nil {
		return err
	}
	n.visitMembers(ctx)
	return nil
}

func (n *Node) visitMembers(ctx context.Context) []door.Users {
	return n.door.Visit(ctx, convert(n.index.Peers().Snapshot().Up, idOf))
}
