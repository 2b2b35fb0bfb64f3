package bootstrap

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipgraph/skipgraph/internal/core/wire"
	"github.com/skipgraph/skipgraph/internal/node/access"
	"github.com/skipgraph/skipgraph/internal/node/folder"
	"github.com/skipgraph/skipgraph/internal/node/greet"
	"github.com/skipgraph/skipgraph/internal/node/keyring"
	"github.com/skipgraph/skipgraph/overlay"
)

// decider works out which network a peer opens, and with what settings. Those come from
// the datastore if the peer has been in that network, or else from a member. Only a peer
// that founds the network takes them from the Config and the defaults.
//
// It does not change once it is made.
type decider struct {
	cfg     Config
	storage *storage
	self    peer.ID

	contacts    []peer.AddrInfo // Join without this peer, so that all machines can share one list
	listsItself bool
	network     string // empty if a contact has to name it
	kept        kept   // of that network, at the start
	named       bool   // by the Config
	entry       entry
	resumed     bool // an earlier run joined it through the same contacts
}

func newDecider(ctx context.Context, p *plan, s *storage, self peer.ID) (d *decider, err error) {
	d = &decider{cfg: p.Config, storage: s, self: self, network: p.Network, named: p.named}
	isSelf := func(info peer.AddrInfo) bool { return info.ID == self }
	d.contacts, d.listsItself = slices.Clone(p.join), slices.ContainsFunc(p.join, isSelf)
	if t, err := access.ParseTicket(p.ticket); err == nil {
		for _, member := range t.Members {
			d.contacts = merge(d.contacts, member)
		}
	}
	d.contacts = slices.DeleteFunc(d.contacts, isSelf)
	if err := d.recall(ctx, len(p.join) > 0); err != nil {
		return nil, err
	}
	if err := d.chooseEntry(ctx, p.ticket); err != nil {
		return nil, err
	}
	if d.entry.ticket != nil {
		p.follow(d.entry.ticket)
		d.cfg = p.Config
		if !d.kept.decided() && len(d.contacts) == 0 && !d.cfg.discovers() {
			return nil, wrongConfig{errors.New("the ticket leads to no member; give a member's address beside it")}
		}
	}
	return d, d.kept.check(d.cfg.choices())
}

// recall finds the network's name, unless a contact has to give it, and what is kept of that network.
func (d *decider) recall(ctx context.Context, hasAddresses bool) (err error) {
	last := d.storage.joined()
	sameWay := last.Asked == d.request() || slices.Contains(formerRequests(d.cfg, d.contactIDs()), last.Asked)
	_, wasPrivate := d.storage.keys().Networks[last.Network]
	switch {
	case d.network != "":
	case len(d.contacts) > 0 && !sameWay && !wasPrivate: // a private network tells its name only to its own
		return nil
	case len(d.contacts) > 0:
		d.network = last.Network
	case hasAddresses:
		return wrongConfig{errors.New("the only join address is this peer's own; give another member's, or found a network with --network")}
	default:
		if d.network, err = d.storage.lastNetwork(ctx); err != nil {
			return err
		}
	}
	d.kept, err = d.storage.kept(ctx, d.network, d.self)
	d.resumed = sameWay && last.Network == d.network && d.kept.decided()
	return err
}

func (d *decider) contactIDs() (ids []string) {
	for _, contact := range d.contacts {
		ids = append(ids, contact.ID.String())
	}
	slices.Sort(ids)
	return ids
}

// request sums up the way into the network. Another way may lead to another network.
func (d *decider) request() string {
	sum := sha256.Sum256(fmt.Appendf(nil, "%x %s", []byte(d.cfg.PSK), d.contactIDs()))
	return fmt.Sprintf("%x", sum[:16])
}

// needsMember reports a client that has somewhere to look: alone it is of no use.
func (d *decider) needsMember() bool {
	return d.cfg.Client && (len(d.contacts) > 0 || d.cfg.discovers())
}

// mustJoin reports a peer that must not found the network, because that exists: the peer has
// been told to join it, or was in it before it lost its store.
func (d *decider) mustJoin(network string) bool {
	toldToJoin := len(d.contacts) > 0 && !d.listsItself
	return toldToJoin || d.storage.isWiped(network)
}

// knows reports whether the node can open before any member has answered. A peer that has
// nothing to lose first asks its contacts: it may have founded a network by mistake.
func (d *decider) knows() bool {
	if d.entry.founds {
		return true
	}
	if d.lacksBucketSize() {
		return false
	}
	return d.kept.decided() && (d.resumed || d.kept.holds() || len(d.contacts) == 0)
}

// lacksBucketSize reports a store that is yet to be converted to buckets, of a size that
// only a member can tell.
func (d *decider) lacksBucketSize() bool {
	stored := d.kept.Choices
	return stored.Placement == hybridPlacement && stored.BucketSize == 0 && d.cfg.Buckets == 0
}

// mayGoAlone reports whether the node can open although no member answers. A peer that is
// told to join waits instead, since a write that it took under settings of its own might
// be one that the network refuses. But among peers that share one list, somebody must found.
func (d *decider) mayGoAlone() bool {
	if d.network == "" || (d.needsMember() || d.entry.ticket != nil) && !d.kept.decided() {
		return false
	}
	return len(d.contacts) == 0 || d.listsItself || d.kept.Binding
}

// decision is the settings to open the node with, and where they come from.
type decision struct {
	overlay.Settings
	source origin
}

type origin int

const (
	fromStore origin = iota
	fromMember
	fromFounding
	// fromGuess must not bind: a member may yet tell what the store does not.
	fromGuess
)

// alone decides without a member.
func (d *decider) alone() decision {
	settings := d.kept.alone(d.cfg.choices())
	settings.Key = d.entry.id
	switch {
	case d.kept.decided():
		return decision{settings, fromStore}
	case d.cfg.Client, d.kept.Binding && len(d.contacts) > 0:
		return decision{settings, fromGuess}
	}
	return decision{settings, fromFounding}
}

// accept returns the settings with which this peer can join a member. Only a contact
// can overrule those that an idle peer has kept, since anybody can advertise in a discovery.
func (d *decider) accept(ctx context.Context, member peer.ID, theirs overlay.Settings, isContact bool) (ours overlay.Settings, err error) {
	k, wanted := d.kept, d.cfg.choices()
	if d.network == "" {
		if k, err = d.storage.kept(ctx, theirs.Network, d.self); err != nil {
			return ours, err
		}
	}
	ours, remedy := theirs, "drop "+wanted.flagsAgainst(choicesOf(theirs))+", and the network's settings are taken"
	if k.holds() || k.Binding && !isContact {
		ours = k.Choices.over(theirs)
	}
	if !compatible(ours, theirs) {
		remedy = startAfresh
	}
	if ours = wanted.over(ours); compatible(ours, theirs) {
		return ours, nil
	}
	return ours, fmt.Errorf("peer %s: %w; %s", member, &greet.SettingsError{Ours: wire.Settings(ours), Theirs: wire.Settings(theirs)}, remedy)
}

const startAfresh = "this peer has been in a network of that name with its own settings, which cannot change: join from a new data folder, with --dir"

// prepare comes before the node opens with the settings.
func (d *decider) prepare(ctx context.Context, decided decision) error {
	if err := d.settleEntry(ctx, decided.Network); err != nil {
		return err
	}
	if choicesOf(decided.Settings).Placement != ownerPlacement {
		return nil
	}
	return d.storage.dropEmptyBuckets(ctx, decided.Network)
}

// confirm follows the opening of the node, whose settings Config.Options may have changed.
// It comes before any write, so that no record is stored under settings that are not kept.
func (d *decider) confirm(ctx context.Context, decided decision, actual overlay.Settings) error {
	switch {
	case actual.Key != decided.Key:
		return wrongConfig{errors.New("a ticket or a network key in Options is hidden from Open; give the ticket in Config.Join, or set Config.Private")}
	case decided.source == fromStore && !compatible(actual, decided.Settings):
		return d.kept.cannotChange("drop the Options that change them")
	case decided.source == fromGuess:
		return nil
	case decided.source == fromMember && !compatible(actual, decided.Settings):
		return nil // the member will refuse, and say why
	}
	err := d.storage.bind(ctx, actual)
	if d.kept.Binding && errors.Is(err, folder.ErrDiskFull) {
		return nil // the peer must start so that records can be deleted, and the next start infers the same
	}
	return err
}

// joined notes that the contacts have led into the network, so that a restart needs none of them.
func (d *decider) joined(ctx context.Context, actual overlay.Settings) error {
	if err := d.storage.bind(ctx, actual); err != nil {
		return err
	}
	err := d.storage.updateKeys(ctx, func(k keyring.Keyring) (keyring.Keyring, error) {
		if m := k.Networks[actual.Network]; m.Ticket != d.entry.membership.Ticket {
			m.Ticket = d.entry.membership.Ticket
			k = k.With(actual.Network, m)
		}
		return k, nil
	})
	if err != nil {
		return err
	}
	return d.storage.rememberRequest(d.request())
}
