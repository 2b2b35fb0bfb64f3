package bootstrap

import (
	"context"
	"errors"
	"io"
	"slices"
	"sync"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"
	routedhost "github.com/libp2p/go-libp2p/p2p/host/routed"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/skipgraph/skipgraph/internal/node/background"
	"github.com/skipgraph/skipgraph/internal/node/discover"
	"github.com/skipgraph/skipgraph/internal/node/folder"
	"github.com/skipgraph/skipgraph/internal/node/nat"
	"github.com/skipgraph/skipgraph/internal/node/p2phost"
	"github.com/skipgraph/skipgraph/overlay"
)

// Open starts a peer. The context bounds the call, not the peer's life.
//
// A peer that has been in the network takes the settings that its Dir or Datastore
// keeps, and opens at once with no connection. A new one takes those of the first member to
// answer: if it has Join, or is a client, Open waits for that member for as long as ctx lasts.
//
// Any other peer searches once for members, and joins those that answer. If none
// does, Open returns all the same, with a peer that works alone and keeps looking;
// [Peer.WaitReady] tells when it has joined. A new peer then founds the network, as
// does one whose own address is in Join. A discovery that fails, as when no entry
// point of the DHT answers, is tried for 20 s first.
//
// Under hybrid placement, a Dir that has lost its store does not found its network again.
// Reads are partial and writes pending until it meets a member, or until [overlay.Node.Recover].
//
// If every peer in Join refuses, the error says whether the ticket, the key, the network's
// name, the placement or the protocol version is wrong.
func Open(ctx context.Context, cfg Config) (*Peer, error) {
	plan, err := newPlan(cfg)
	if err != nil {
		return nil, wrongConfig{err}
	}
	return plan.open(ctx)
}

func (p *plan) open(ctx context.Context) (*Peer, error) {
	onWait := p.OnWait
	if onWait == nil {
		onWait = func(phrase string) { log.Info(phrase) }
	}
	o := &opening{plan: p, peer: &Peer{waits: background.NewWaits(onWait)}}
	o.peer.close = sync.OnceValue(o.undo)
	undoFolder := folder.Undoer(folder.Dir(p.Dir))
	err := o.open(ctx)
	switch {
	case err == nil:
		return o.peer, nil
	case isDismissal(err):
		return nil, errors.Join(err, o.peer.close(), undoFolder())
	}
	return nil, errors.Join(err, o.peer.close())
}

// opening is an Open in progress, and later the list of what Close must undo.
type opening struct {
	plan   *plan
	peer   *Peer
	own    *p2phost.Host // nil on the application's host
	opened []io.Closer
}

func (o *opening) undo() (err error) {
	for _, part := range slices.Backward(o.opened) {
		err = errors.Join(err, part.Close())
	}
	return err
}

func (o *opening) open(ctx context.Context) (err error) {
	p := o.peer
	if p.lists, err = newListFiles(o.plan.Config); err != nil {
		return wrongConfig{err}
	}
	if p.storage, err = openStorage(o.plan.Config); err != nil {
		return err
	}
	o.opened = append(o.opened, p.storage)
	if err := errors.Join(p.storage.loadKeys(ctx), p.storage.noteWipe(ctx)); err != nil {
		return err
	}
	self, err := o.identify()
	if err != nil {
		return err
	}
	decider, err := newDecider(ctx, o.plan, p.storage, self)
	if err != nil {
		return err
	}
	if err := o.openHost(decider.contacts); err != nil {
		return err
	}
	routed, sources := o.openDiscovery()
	p.joiner = newJoiner(o.plan, routed, decider, p.nat, p.waits)
	o.opened = append(o.opened, p.joiner.tasks)

	decided, err := p.joiner.learn(ctx, sources)
	if err != nil {
		return err
	}
	if p.Node, err = o.openNode(ctx, routed, decider, decided); err != nil {
		return err
	}
	o.opened = append(o.opened, p.Node, p.joiner.tasks) // the joiner must stop first
	if err := decider.confirm(ctx, decided, p.Node.Status().Settings); err != nil {
		return err
	}
	if o.own != nil {
		o.own.KeepRoomFor(func() []peer.ID { return p.Node.Status().Known })
	}
	if err := o.serveNAT(); err != nil {
		return err
	}
	p.followWipe()
	return p.joiner.join(ctx, p.Node)
}

func (o *opening) openNode(ctx context.Context, h host.Host, d *decider, decided decision) (*overlay.Node, error) {
	if err := d.prepare(ctx, decided); err != nil {
		return nil, err
	}
	if err := o.peer.storage.reserve(ctx, decided.Network); err != nil {
		return nil, err
	}
	if o.plan.OnOpen != nil {
		if err := o.plan.OnOpen(); err != nil {
			return nil, err
		}
	}
	entry, err := d.entry.options()
	if err != nil {
		return nil, err
	}
	node, err := overlay.New(h, append(entry, o.nodeOptions(decided.Settings, d.mustJoin(decided.Network))...)...)
	if isDismissal(err) {
		err = wrongConfig{err}
	}
	return node, err
}

// identify returns the ID that the host has, or is going to have.
func (o *opening) identify() (peer.ID, error) {
	if h := o.plan.Host; h != nil {
		return h.ID(), nil
	}
	if s := o.peer.storage; s.key == nil {
		s.key = overlay.NewKey()
	}
	return peer.IDFromPrivateKey(o.peer.storage.key)
}

func (o *opening) openHost(contacts []peer.AddrInfo) (err error) {
	p, plan := o.peer, o.plan
	if p.host = plan.Host; p.host != nil {
		return nil
	}
	o.own, err = p2phost.New(p2phost.Config{
		Key: p.storage.key, PSK: plan.PSK,
		Listen: plan.listen, Announce: plan.announce, Silent: plan.Client && plan.Dir == "", Certificate: plan.certificate,
		Contacts: slices.Concat(plan.join, contacts, plan.bootstrap), Public: plan.Public, Relay: plan.Relay,
		Allow: p.lists.allows, Metrics: plan.Metrics,
	})
	if err != nil {
		return err
	}
	p.host, o.opened = o.own.Libp2p, append(o.opened, o.own)
	p.nat, err = nat.NewMonitor(o.own, nat.Config{Announced: len(plan.announce) > 0, Client: plan.Client, PublicRelays: plan.Public, Waits: p.waits})
	if err != nil {
		return err
	}
	o.opened = append(o.opened, p.nat)
	ports, err := o.own.Listen(p.storage.ports())
	if err != nil {
		return err
	}
	return p.storage.rememberPorts(ports)
}

// openDiscovery returns the ways to find members, and the host as the node
// should see it.
func (o *opening) openDiscovery() (h host.Host, sources []discover.Source) {
	h, plan := o.peer.host, o.plan
	var trust func([]ma.Multiaddr)
	if o.own != nil {
		trust = o.own.Trust
	}
	if plan.Public {
		public := discover.NewDHT(h, discover.DHTConfig{Entries: plan.bootstrap, Client: plan.Client || plan.DHTClient, SharedHost: o.own == nil})
		o.opened = append(o.opened, public)
		sources = append(sources, discover.Source{Discovery: public, Place: "in the DHT"})
		h = routedhost.Wrap(h, public) // finds a member that has moved by its ID
	}
	if plan.LAN {
		local := discover.NewLAN(o.peer.host)
		o.opened = append(o.opened, local)
		sources = append(sources, discover.Source{Discovery: local, Place: "on the local network", Trust: trust})
	}
	if plan.Discovery != nil {
		sources = append(sources, discover.Source{Discovery: plan.Discovery, Place: "by the application's discovery", Trust: trust})
	}
	return h, sources
}

func (o *opening) nodeOptions(s overlay.Settings, mustJoin bool) []overlay.Option {
	options := append(settingsOptions(s), overlay.WithDatastore(o.peer.storage.datastore))
	if mustJoin {
		options = append(options, overlay.WithJoinOnly())
	}
	if o.plan.Metrics != nil {
		options = append(options, overlay.WithMetrics(o.plan.Metrics))
	}
	if o.plan.Client {
		options = append(options, overlay.WithClientMode())
	}
	if o.plan.AllowFile != "" || o.plan.DenyFile != "" {
		options = append(options, overlay.WithPeerFilter(o.peer.lists.allows))
	}
	if o.plan.WritersFile != "" {
		options = append(options, overlay.WithWriters(o.peer.lists.isWriter))
	}
	if o.plan.guarded() && s.Key == "" { // so no stranger stores anything
		options = append(options, overlay.WithMaxStorage(0), overlay.WithRequiredLists(o.plan.AllowFile != "", o.plan.WritersFile != ""))
	}
	return append(options, o.plan.Options...)
}

func (o *opening) serveNAT() error {
	p := o.peer
	if p.nat != nil {
		p.nat.Start(p.Node)
		o.opened = append(o.opened, p.nat) // it must stop before the node
	}
	if o.plan.Relay {
		relay, err := nat.NewRelay(p.joiner.tasks.Ctx, p.host, p.Node, p.lists.allows, o.plan.Metrics)
		if err != nil {
			return err
		}
		o.opened = append(o.opened, relay)
	}
	return nil
}
