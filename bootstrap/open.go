package bootstrap

import (
	"context"
	"errors"
	"io"
	"slices"
	"sync"

	"github.com/libp2p/go-libp2p/core/host"
	routedhost "github.com/libp2p/go-libp2p/p2p/host/routed"

	"github.com/skipgraph/skipgraph/overlay"
)

// Open starts a peer. The context bounds the call, not the peer's life.
//
// A peer that has been in the network takes the settings that its Dir or Datastore
// keeps. A new one takes those of the first member to answer: if it has Join, or is a
// client, Open waits for that member for as long as ctx lasts.
//
// Any other peer searches once for members, and joins those that answer. If none
// does, Open returns all the same, with a peer that works alone and keeps looking;
// [Peer.WaitReady] tells when it has joined. A new peer then founds the network, as
// does one whose own address is in Join. A discovery that fails, as when no entry
// point of the DHT answers, is tried for 20 s first.
//
// If every peer in Join refuses, the error says whether the key, the network's
// name, the placement or the protocol version is wrong.
func Open(ctx context.Context, cfg Config) (*Peer, error) {
	plan, err := newPlan(cfg)
	if err != nil {
		return nil, wrongConfig{err}
	}
	return plan.open(ctx)
}

func (p *plan) open(ctx context.Context) (*Peer, error) {
	o := &opening{plan: p, peer: &Peer{waits: newWaits(p.OnWait)}}
	o.peer.close = sync.OnceValue(o.undo)
	if err := o.open(ctx); err != nil {
		return nil, errors.Join(err, o.peer.close())
	}
	return o.peer, nil
}

// opening is an Open in progress, and later the list of what Close must undo.
type opening struct {
	plan    *plan
	peer    *Peer
	guard   *dialGuard
	evictor *evictor // nil on the application's own host
	opened  []io.Closer
}

func (o *opening) undo() (err error) {
	for _, part := range slices.Backward(o.opened) {
		err = errors.Join(err, part.Close())
	}
	return err
}

func (o *opening) open(ctx context.Context) (err error) {
	p := o.peer
	if p.access, err = newAccess(o.plan.Config); err != nil {
		return wrongConfig{err}
	}
	if p.storage, err = openStorage(o.plan.Config); err != nil {
		return err
	}
	o.opened = append(o.opened, p.storage)
	if err := o.openHost(); err != nil {
		return err
	}
	decider, err := newDecider(ctx, o.plan, p.storage, p.host.ID())
	if err != nil {
		return err
	}
	routed, sources := o.openDiscovery()
	p.joiner = newJoiner(o.plan, routed, decider, p.nat, p.waits)
	o.opened = append(o.opened, p.joiner.tasks)

	decided, err := p.joiner.learn(ctx, sources)
	if err != nil {
		return err
	}
	if err := p.storage.reserve(ctx, decided.Network); err != nil {
		return err
	}
	if p.Node, err = overlay.New(routed, o.nodeOptions(decided.Settings)...); err != nil {
		return err
	}
	o.opened = append(o.opened, p.Node, p.joiner.tasks) // the joiner must stop first
	if err := decider.confirm(ctx, decided, p.Node.Status().Settings); err != nil {
		return err
	}
	if o.evictor != nil {
		o.evictor.node.Store(p.Node)
	}
	if err := o.serveNAT(); err != nil {
		return err
	}
	return p.joiner.join(ctx, p.Node)
}

func (o *opening) openHost() (err error) {
	p := o.peer
	o.guard = newDialGuard(o.plan)
	if p.host = o.plan.Host; p.host != nil {
		return nil
	}
	relays := new(relayAddrs)
	o.evictor = &evictor{limits: newLimits(o.plan, machineMemory()), access: p.access, wake: make(chan struct{}, 1)}
	if p.host, err = newHost(o.plan, p.storage.key, o.guard, relays, o.evictor); err != nil {
		return err
	}
	upkeep := newTasks()
	upkeep.Go(func() { o.evictor.run(upkeep) })
	o.opened = append(o.opened, p.host, upkeep)
	if p.nat, err = newNATMonitor(o.plan, p.host, p.waits, relays, o.guard.inbound); err != nil {
		return err
	}
	o.opened = append(o.opened, p.nat.tasks)
	return listen(p.host, o.plan, p.storage)
}

// openDiscovery returns the ways to find members, and the host as the node
// should see it.
func (o *opening) openDiscovery() (host.Host, []source) {
	h := o.peer.host
	var sources []source
	if o.plan.Public {
		public := newPublicDHT(h, o.plan)
		o.opened = append(o.opened, public)
		sources = append(sources, source{Discovery: public, place: "in the DHT"})
		h = routedhost.Wrap(h, public) // finds a member that has moved by its ID
	}
	if o.plan.LAN {
		local := &lan{host: o.peer.host}
		o.opened = append(o.opened, local)
		sources = append(sources, source{Discovery: local, place: "on the local network", trust: o.guard.trust})
	}
	if o.plan.Discovery != nil {
		sources = append(sources, source{Discovery: o.plan.Discovery, place: "by the application's discovery", trust: o.guard.trust})
	}
	return h, sources
}

func (o *opening) nodeOptions(s overlay.Settings) []overlay.Option {
	options := append(settingsOptions(s), overlay.WithDatastore(o.peer.storage.datastore))
	if o.plan.Metrics != nil {
		options = append(options, overlay.WithMetrics(o.plan.Metrics))
	}
	if o.plan.Client {
		options = append(options, overlay.WithClientMode())
	}
	if o.plan.AllowFile != "" || o.plan.DenyFile != "" {
		options = append(options, overlay.WithPeerFilter(o.peer.access.allows))
	}
	if o.plan.WritersFile != "" {
		options = append(options, overlay.WithWriters(o.peer.access.isWriter))
	}
	return append(options, o.plan.Options...)
}

func (o *opening) serveNAT() error {
	p := o.peer
	if p.nat != nil {
		p.nat.start(p.Node)
		o.opened = append(o.opened, p.nat.tasks)
	}
	if o.plan.Relay {
		relay, err := newRelay(membersOnly{p.joiner.tasks.ctx, p.host, p.access, p.Node.Status().Settings}, o.plan.Metrics)
		if err != nil {
			return err
		}
		o.opened = append(o.opened, relay)
	}
	return nil
}
