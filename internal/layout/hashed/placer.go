package hashed

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/skipgraph/skipgraph/internal/env"
	"github.com/skipgraph/skipgraph/internal/member"
	"github.com/skipgraph/skipgraph/internal/ring"
	"github.com/skipgraph/skipgraph/internal/wire"
)

// maxCoHosts bounds the peers whose epochs are polled.
const maxCoHosts = 4096

// Placement chooses the hosts of records. Both of its lookups give up to n
// hosts for a name, best first, this peer included if it ranks, and pass over
// the peers for which skip is true.
type Placement interface {
	Hosts(ctx context.Context, names []string, n int, skip func(ring.Peer) bool) ([][]ring.Peer, error)
	// Known answers from what is cached, without blocking, or returns nil.
	Known(name string, n int, skip func(ring.Peer) bool) []ring.Peer
	// Version changes whenever the answers may have.
	Version() uint64
}

// placer is the placement, less the peers that cannot host: those that are down or
// excluded, and those that say that they host nothing.
type placer struct {
	local     *member.Local
	placement Placement
	replicas  int
	wake      env.Signal // wakes the replicator

	// hosting is set for a member that is reachable and not leaving.
	hosting, reachable, leaving atomic.Bool
	// epoch is this host's: see wire.Holdings. It is always odd, and so never zero.
	epoch atomic.Uint64
	// revision counts what, besides the placement, can move a record.
	revision  atomic.Uint64
	declining atomic.Pointer[[]ring.Peer]

	mu      sync.Mutex
	coHosts map[ring.Peer]coHost
	// polling is the co-hosts, the next to be polled first.
	polling []ring.Peer
	// void are the co-hosts whose confirmations no longer hold.
	void []ring.Peer
}

// coHost is what another host said of itself in its last Holdings.
type coHost struct {
	epoch        uint64
	takesRelease bool
}

func newPlacer(local *member.Local, cfg Config) *placer {
	p := &placer{local: local, placement: cfg.Placement, replicas: cfg.Replicas, wake: local.Env.NewSignal(), coHosts: map[ring.Peer]coHost{}}
	p.hosting.Store(!local.Client)
	p.reachable.Store(true)
	p.epoch.Store(local.Env.Uint64()>>1 | 1)
	p.declining.Store(new([]ring.Peer))
	local.Members.Subscribe(p.onMemberEvent)
	return p
}

func (p *placer) skip(peer ring.Peer) bool {
	if peer == p.local.Self {
		return !p.hosting.Load()
	}
	return p.local.Members.IsDown(peer) || slices.Contains(*p.declining.Load(), peer) || !p.local.Allow(peer)
}

func (p *placer) hosts(ctx context.Context, names []string) ([][]ring.Peer, error) {
	return p.placement.Hosts(ctx, names, p.replicas, p.skip)
}

// known returns a name's hosts and so many runners-up, or nil if it would have to ask.
func (p *placer) known(name string, extra int) []ring.Peer {
	return p.placement.Known(name, p.replicas+extra, p.skip)
}

// version changes whenever the hosts of some record may have.
func (p *placer) version() [2]uint64 { return [...]uint64{p.placement.Version(), p.revision.Load()} }

// newEpoch makes the other hosts ask again what this one holds.
func (p *placer) newEpoch() { p.epoch.Add(2) }

// set changes reachable or leaving. A peer that stops hosting hands over its replicas.
func (p *placer) set(condition *atomic.Bool, value bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	condition.Store(value)
	if hosting := !p.local.Client && p.reachable.Load() && !p.leaving.Load(); p.hosting.Swap(hosting) != hosting {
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
	declining := slices.DeleteFunc(slices.Clone(p.polling), func(peer ring.Peer) bool { return p.coHosts[peer].epoch != 0 })
	p.declining.Store(&declining)
}

// hear notes what a host says of itself in a reply, and returns the rest.
func (p *placer) hear(host ring.Peer, reply wire.Message) []wire.Verdict {
	holdings, ok := reply.(*wire.Holdings)
	if !ok {
		return nil
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	last, known := p.coHosts[host]
	if host == p.local.Self || known && last.epoch == holdings.Epoch || !known && len(p.polling) == maxCoHosts {
		return holdings.Verdicts
	}
	if p.coHosts[host] = (coHost{holdings.Epoch, holdings.TakesRelease}); !known {
		p.polling = append(p.polling, host)
	} else if !slices.Contains(p.void, host) {
		p.void = append(p.void, host)
	}
	if known && last.epoch == 0 || holdings.Epoch == 0 {
		p.listDeclining()
		p.revision.Add(1)
	}
	return holdings.Verdicts
}

// takesRelease reports whether a host is known to understand wire.Release.
func (p *placer) takesRelease(host ring.Peer) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return host == p.local.Self || p.coHosts[host].takesRelease
}

// nextToPoll returns up to count co-hosts, in rotation.
func (p *placer) nextToPoll(count int) []ring.Peer {
	p.mu.Lock()
	defer p.mu.Unlock()
	next := slices.Clone(p.polling[:min(count, len(p.polling))])
	p.polling = append(p.polling[len(next):], next...)
	return next
}

// takeVoid returns the co-hosts that have died or changed their epochs since the last call.
func (p *placer) takeVoid() (void []ring.Peer) {
	p.mu.Lock()
	defer p.mu.Unlock()
	void, p.void = p.void, nil
	return void
}
