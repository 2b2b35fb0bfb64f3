package bucket

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/skipgraph/skipgraph/internal/core/env"
	"github.com/skipgraph/skipgraph/internal/core/member"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/timing"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

const (
	// maxCoHosts bounds the peers whose epochs are polled.
	maxCoHosts = 4096
	// pollsPerTick is how many are asked at a time. It is all that settled replicas cost,
	// however many there are.
	pollsPerTick = 2
	// leeway is how far down a ranking a host may stand and still take what it is
	// offered, since the sender may know of deaths that the host does not.
	leeway = 4
)

// Placement chooses the hosts of buckets. Both of its lookups give up to n
// hosts for a name, best first, this peer included if it ranks, and pass over
// the peers for which skip is true.
type Placement interface {
	Hosts(ctx context.Context, names []string, n int, skip func(ring.Peer) bool) ([][]ring.Peer, error)
	// Known answers from what is cached, without asking anybody, or returns nil.
	Known(name string, n int, skip func(ring.Peer) bool) []ring.Peer
	// Version changes whenever the answers may have.
	Version() uint64
}

// placer is the placement, less the peers that cannot host: those that are down or
// excluded, and those that say that they host nothing.
type placer struct {
	local    *member.Local
	replicas int
	// wake is raised when this peer begins or ceases to host.
	wake      env.Signal
	placement Placement

	// isHosting is set for a member that is reachable and not leaving.
	isHosting, reachable, leaving atomic.Bool
	// lastEpoch is this host's: see wire.Holdings. It is always odd, and so never zero.
	lastEpoch atomic.Uint64
	// revision counts what, besides the placement, can move a record.
	revision  atomic.Uint64
	declining atomic.Pointer[[]ring.Peer]

	mu sync.Mutex
	// coHosts has the epoch that each other host last gave.
	coHosts map[ring.Peer]uint64
	// polling is the co-hosts, the next to be polled first.
	polling []ring.Peer
	// void are the co-hosts whose confirmations no longer hold.
	void []ring.Peer
}

// newPlacer returns a placer for a peer that hosts, unless it is a client.
func newPlacer(local *member.Local, placement Placement, replicas int) *placer {
	p := &placer{local: local, placement: placement, replicas: replicas, wake: local.Env.NewSignal(), coHosts: map[ring.Peer]uint64{}}
	p.isHosting.Store(!local.Client)
	p.reachable.Store(true)
	p.lastEpoch.Store(local.Env.Uint64()>>1 | 1)
	p.declining.Store(new([]ring.Peer))
	local.Members.Subscribe(p.onMemberEvent)
	return p
}

// skip reports whether a peer cannot host.
func (p *placer) skip(peer ring.Peer) bool {
	if peer == p.local.Self {
		return !p.isHosting.Load()
	}
	return p.local.Members.IsDown(peer) || slices.Contains(*p.declining.Load(), peer) || !p.local.Allow(peer)
}

// hosts returns the hosts of each name, best first.
func (p *placer) hosts(ctx context.Context, names []string) ([][]ring.Peer, error) {
	return p.placement.Hosts(ctx, names, p.replicas, p.skip)
}

// known returns a name's hosts and so many runners-up, or nil if it would have to ask.
func (p *placer) known(name string, extra int) []ring.Peer {
	return p.placement.Known(name, p.replicas+extra, p.skip)
}

// ranks reports whether a peer stands among a name's best few candidates, as far as is known.
func (p *placer) ranks(peer ring.Peer, name string) bool {
	hosts := p.known(name, leeway)
	return len(hosts) == 0 || slices.Contains(hosts, peer)
}

// hosting reports whether this peer is a member that is reachable and not leaving.
func (p *placer) hosting() bool { return p.isHosting.Load() }

// epoch is this peer's: see wire.Holdings.
func (p *placer) epoch() uint64 {
	if p.hosting() {
		return p.lastEpoch.Load()
	}
	return 0
}

// setReachable says whether other peers can dial this one.
func (p *placer) setReachable(reachable bool) { p.set(&p.reachable, reachable) }

// handOver stops hosting, and waits until the layout is done or nobody else could host.
func (p *placer) handOver(ctx context.Context, done func() bool) error {
	p.set(&p.leaving, true)
	for !done() && slices.ContainsFunc(p.local.Members.Snapshot().Up, func(peer ring.Peer) bool { return !p.skip(peer) }) {
		if err := p.local.Env.Sleep(ctx, timing.Tick/4); err != nil {
			p.set(&p.leaving, false) // the peer stays, so it must go on doing its share
			return fmt.Errorf("handing replicas over: %w", err)
		}
	}
	return nil
}

// expected returns how many replicas the members can keep: one at each that hosts, up to the setting.
func (p *placer) expected(ctx context.Context, members []ring.Peer) (replicas int) {
	for _, reply := range p.local.Wave(ctx, wire.ToEach(members, &wire.Survey{})) {
		if holdings, ok := reply.(*wire.Holdings); ok && holdings.Epoch != 0 {
			replicas++
		}
	}
	return min(replicas, p.replicas)
}

// version changes whenever the hosts of some record may have.
func (p *placer) version() [2]uint64 { return [...]uint64{p.placement.Version(), p.revision.Load()} }

// newEpoch makes the other hosts ask again what this one holds.
func (p *placer) newEpoch() { p.lastEpoch.Add(2) }

// set changes reachable or leaving. A peer that stops hosting hands over its replicas.
func (p *placer) set(condition *atomic.Bool, value bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	condition.Store(value)
	if hosting := !p.local.Client && p.reachable.Load() && !p.leaving.Load(); p.isHosting.Swap(hosting) != hosting {
		p.newEpoch()
		p.revision.Add(1)
		p.wake.Raise()
	}
}

func (p *placer) onMemberEvent(e member.Event) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if _, known := p.coHosts[e.Peer]; known && e.Died() {
		delete(p.coHosts, e.Peer)
		p.polling, p.void = slices.DeleteFunc(p.polling, func(q ring.Peer) bool { return q == e.Peer }), append(p.void, e.Peer)
		p.listDeclining()
	}
	if e.Died() || e.Revived() {
		p.revision.Add(1)
	}
}

func (p *placer) listDeclining() {
	declining := slices.DeleteFunc(slices.Clone(p.polling), func(peer ring.Peer) bool { return p.coHosts[peer] != 0 })
	p.declining.Store(&declining)
}

// hearEpoch notes what a host says of itself.
func (p *placer) hearEpoch(host ring.Peer, epoch uint64) {
	p.mu.Lock()
	defer p.mu.Unlock()
	last, known := p.coHosts[host]
	if host == p.local.Self || known && last == epoch || !known && len(p.polling) == maxCoHosts {
		return
	}
	if p.coHosts[host] = epoch; !known {
		p.polling = append(p.polling, host)
	} else if !slices.Contains(p.void, host) {
		p.void = append(p.void, host)
	}
	if known && last == 0 || epoch == 0 {
		p.listDeclining()
		p.revision.Add(1)
	}
}

// poll asks the next few co-hosts for their epochs, in the background.
func (p *placer) poll() {
	p.mu.Lock()
	defer p.mu.Unlock()
	hosts := slices.Clone(p.polling[:min(pollsPerTick, len(p.polling))])
	if p.polling = append(p.polling[len(hosts):], hosts...); len(hosts) > 0 {
		p.local.Env.Go(func(ctx context.Context) {
			for i, reply := range p.local.Wave(ctx, wire.ToEach(hosts, &wire.Survey{})) {
				if holdings, ok := reply.(*wire.Holdings); ok {
					p.hearEpoch(hosts[i], holdings.Epoch)
				}
			}
		})
	}
}

// takeVoid returns the co-hosts that have died or changed their epochs since the last call.
func (p *placer) takeVoid() (void []ring.Peer) {
	p.mu.Lock()
	defer p.mu.Unlock()
	void, p.void = p.void, nil
	return void
}
