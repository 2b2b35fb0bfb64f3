package bootstrap

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipgraph/skipgraph/internal/core/store"
	"github.com/skipgraph/skipgraph/internal/node/access"
	"github.com/skipgraph/skipgraph/internal/node/door"
	"github.com/skipgraph/skipgraph/internal/node/keyring"
	"github.com/skipgraph/skipgraph/overlay"
)

// This file decides whether a peer's network is private or open, and what gets it in.

// entry is how a peer gets into a private network. In an open one it is zero.
type entry struct {
	membership keyring.Membership
	// id is the public half of the network key. One of ticket and key may be nil.
	id     peer.ID
	ticket *access.Ticket
	key    crypto.PrivKey
	// founds is set if the key has just been made.
	founds bool
}

func entryOf(m keyring.Membership) (e entry, err error) {
	if e.ticket, e.key, err = m.Open(); err == nil {
		e.id, err = m.ID()
	}
	e.membership = m
	return e, err
}

func (e entry) credentials(network string) (access.Credentials, error) {
	if e.key != nil {
		return access.AdminOf(network, e.key)
	}
	return e.ticket.Credentials, nil
}

// options leaves the ticket's members out, since the joiner tries those.
func (e entry) options() (options []overlay.Option, err error) {
	if e.key != nil {
		options = append(options, overlay.WithNetworkKey(e.key))
	}
	if e.ticket != nil {
		ticket := *e.ticket
		ticket.Members = nil
		text, err := ticket.Text()
		return append(options, overlay.WithTicket(text)), err
	}
	return options, nil
}

// guarded reports whether the Config itself says who gets in.
func (cfg Config) guarded() bool {
	return cfg.PSK != nil || cfg.AllowFile != "" || cfg.WritersFile != ""
}

// chooseEntry needs the network's name and what is kept of it. A network that exists keeps its kind.
func (d *decider) chooseEntry(ctx context.Context, ticket string) (err error) {
	saved, err := entryOf(d.storage.keys().Networks[d.network])
	if err != nil {
		return fmt.Errorf("the saved ticket or key of the network %q is damaged (%w); restore it from a backup", d.network, err)
	}
	switch {
	case ticket != "":
		err = d.enterByTicket(ctx, saved, ticket)
	case saved.id != "" && !d.foundedByMistake(saved):
		d.entry = saved
	case d.kept.key != "" && saved.id == "":
		err = fmt.Errorf("this peer's data is from the private network %q, but its ticket or key is gone; join with a ticket, or restore a backup", d.network)
	case saved.id != "":
		if d.kept = (kept{network: d.network}); !d.named && len(d.contacts) > 0 {
			d.network = ""
		}
	case d.kept.Binding || d.mustJoin(d.network) || d.cfg.Client:
	case d.cfg.Open || d.cfg.guarded() && !d.cfg.Private:
	case d.listsItself:
		err = errors.New("peers that share a list of addresses would each found a private network of their own; " +
			"give --open, or found it on one with no --join, and join the others with a ticket from `skipgraph invite`")
	case d.cfg.discovers() && !d.cfg.Private:
		err = ErrOpenOrPrivate
	default:
		d.entry, err = entryOf(keyring.Membership{Key: keyring.Export(access.NewKey())})
		d.entry.founds = true
	}
	if err = cmp.Or(err, d.checkKind()); err != nil {
		return wrongConfig{err}
	}
	return nil
}

// foundedByMistake reports a peer that has nothing in a private network of its own, and has now been
// told to be in an open one.
func (d *decider) foundedByMistake(saved entry) bool {
	alone := saved.ticket == nil && d.kept.idle && !d.storage.isWiped(d.network)
	return alone && (d.cfg.Open || len(d.contacts) > 0 && !d.listsItself && !d.resumed)
}

func (d *decider) enterByTicket(ctx context.Context, saved entry, text string) (err error) {
	if d.entry, err = entryOf(keyring.Membership{Ticket: text}); err != nil {
		return err
	}
	id, inUse := d.entry.id, cmp.Or(saved.id, d.kept.key)
	switch {
	case inUse == id:
		d.entry.membership.Key, d.entry.key = saved.membership.Key, saved.key
	case d.kept.holds() || saved.key != nil && !d.kept.idle:
		return fmt.Errorf("%w is for another network: this peer's data is from a different one that is also named %q; join from a new data folder, with --dir", overlay.ErrTicket, d.network)
	default:
		d.kept, d.resumed = kept{network: d.network}, false
	}
	if last := d.storage.joined().Network; last != "" && last != d.network && !d.named {
		if k, err := d.storage.kept(ctx, last, d.self); err != nil || k.holds() {
			return cmp.Or(err, fmt.Errorf("%w is for another network: %q, and this peer's data is from %q; join from a new data folder, with --dir", overlay.ErrTicket, d.network, last))
		}
	}
	return nil
}

func (d *decider) checkKind() error {
	private := d.entry.id != ""
	switch {
	case private && d.cfg.Open:
		return fmt.Errorf("the network %q is private, and keeps its kind; drop --open, or found another network with --network", d.network)
	case !private && d.cfg.Private && d.kept.Binding:
		return fmt.Errorf("the network %q is open, and keeps its kind; found a private one under another name, and import the records there", d.network)
	case !private && d.cfg.Private:
		return errors.New("a private network is joined with a ticket, and not by its name or a member's address")
	case d.entry.ticket == nil || d.entry.key != nil:
		return nil
	}
	t := d.entry.ticket
	holder, charter := access.Holder{Pass: t.Pass}, access.NewCharter(t.Network)
	if d.cfg.Relay {
		return charter.May(holder, access.Serve, time.Now())
	}
	return charter.May(holder, access.Read, time.Now())
}

// settleEntry stores the entry, before the node opens with it. A new ticket for the same network waits
// until it has worked.
func (d *decider) settleEntry(ctx context.Context, network string) error {
	saved, err := d.storage.keys().Networks[network].ID()
	if err != nil || saved == d.entry.id {
		return err
	}
	if d.network == "" && saved != "" && network != d.kept.network {
		return wrongConfig{fmt.Errorf("that member's network is open, and this peer has the ticket or key of a private one that is also named %q; join from a new data folder, with --dir", network)}
	}
	if err := d.storage.dropCharter(ctx, network, d.entry.id); err != nil {
		return err
	}
	return d.storage.keepMembership(ctx, network, d.entry.membership)
}

// dropCharter readies a store for another network of the same name.
func (s *storage) dropCharter(ctx context.Context, network string, unless peer.ID) error {
	if used, err := store.Exists(ctx, s.datastore, network); !used {
		return err
	}
	rows, err := store.Open(ctx, s.datastore, network)
	if err != nil {
		return err
	}
	if key, err := door.KeyIn(ctx, rows); key == "" || key == unless {
		return err
	}
	return rows.SetMeta(ctx, door.Meta, []byte{})
}
