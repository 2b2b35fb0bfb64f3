// Package host keeps one peer's replicas of buckets. docs/buckets.md has the rules and their reasons.
//
// The table has the replicas, and makes each of their transitions. The server answers requests
// from it. All other work on a replica is a task on the agenda, which the tender does in
// straight-line code, and the patrol finds the tasks that time or the members call for. The
// filler makes new replicas. The roster knows the hosts, and the policy chooses among them.
package host

import (
	"context"
	"fmt"

	"github.com/skipgraph/skipgraph/internal/core/changelog"
	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/client"
	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/descriptor"
	"github.com/skipgraph/skipgraph/internal/core/member"
	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/wire"
	"github.com/skipgraph/skipgraph/protocol"
)

// Placement ranks the hosts of buckets. Both of its lookups give up to n hosts for a name, best
// first, this peer included if it ranks, and pass over the peers for which skip is true.
type Placement interface {
	Hosts(ctx context.Context, names []string, n int, skip func(ring.Peer) bool) ([][]ring.Peer, error)
	// Known answers from what is cached, without asking anybody, or returns nil.
	Known(name string, n int, skip func(ring.Peer) bool) []ring.Peer
	// Version changes whenever the answers may have.
	Version() uint64
}

// Config describes a host.
type Config struct {
	Placement Placement
	// Joiner keeps the peer from founding a network by itself.
	Joiner bool
	Site   wire.Site
}

// Peer is what a host shares with the rest of its peer.
type Peer struct {
	Base   *records.Base
	Clock  *records.Clock
	Aside  *records.Aside
	Client *client.Client
	Log    *changelog.Log
	Store  descriptor.StoreID
	// Committed is shown the changes that the host makes to the stored records.
	Committed func([]records.Change)
	// Seen is told of the generations that other members have seen.
	Seen func(descriptor.Generation)
}

// parts are what the host's workers have in common. Each part guards its own state.
type parts struct {
	Config
	Peer
	local   *member.Local
	self    descriptor.Voter
	table   *table
	history *history
	agenda  *agenda
	roster  *roster
	calls   *calls
	// copiers is for the work that moves rows.
	copiers *pool
}

// now returns the tick. It is never zero, which stands for none.
func (p *parts) now() int { return p.local.Members.Now() + 1 }

func (p *parts) settings() *records.Settings { return p.Base.Settings() }

func (p *parts) moment() records.Moment { return p.Clock.At(p.local.Env.Now()) }

// Host is safe for concurrent use.
type Host struct {
	parts      *parts
	server     server
	filler     filler
	patrol     *patrol
	census     *census
	membership *membership
}

// Open loads the replicas. It reads no record.
func Open(ctx context.Context, peer Peer, cfg Config) (*Host, error) {
	local := peer.Base.Local
	p := &parts{Config: cfg, Peer: peer, local: local, self: descriptor.Voter{Host: local.Self, Store: peer.Store}}
	p.calls, p.copiers = newCalls(local), &pool{env: local.Env, most: maxCopiers}
	p.agenda = newAgenda(local, tender{p}.do)
	p.table, p.history = newTable(p), &history{log: peer.Log, self: local.Self, byID: map[descriptor.ID]*service{}}
	p.roster = newRoster(p)
	p.Base.DB.Uncertain = p.table.doubt
	h := &Host{parts: p, server: server{p, &debts{}}, filler: filler{p}}
	h.membership = &membership{parts: p, wake: local.Env.NewSignal()}
	h.census = newCensus(p, h.membership)
	h.membership.census = h.census
	h.patrol = &patrol{parts: p, census: h.census, debts: h.server.debts}
	if local.Client {
		// A client may change rows that an earlier run hosted, so it discards the tallies.
		return h, takeTallies(ctx, p.Base.DB.Store, nil)
	}
	replicas, err := loadReplicas(ctx, p)
	if err == nil {
		err = takeTallies(ctx, p.Base.DB.Store, replicas)
	}
	if err == nil {
		err = h.membership.load(ctx, replicas)
	}
	if err != nil {
		return nil, fmt.Errorf("opening the buckets: %w", err)
	}
	p.table.restore(replicas, h.membership.state.Abandoned)
	return h, nil
}

// Start runs the host's tasks. The saved peers are the members that its last run knew.
func (h *Host) Start(saved []ring.Peer) {
	p := h.parts
	if p.local.Client {
		return
	}
	h.membership.begin(saved)
	p.local.Env.Go(h.membership.run)
	p.local.Env.Go(h.patrol.run)
	p.local.Env.Go(h.census.run)
	p.local.Env.Go(h.recovery().watch)
	rows{p}.sweepLater(ring.AllNames) // a crash may have left rows that no replica covers
}

func (h *Host) recovery() recovery { return recovery{h.parts, h.census, h.membership} }

// Handle answers a request about buckets, or returns nil to refuse it.
func (h *Host) Handle(from ring.Peer, request wire.Message) wire.Message {
	switch request := request.(type) {
	case *wire.Fetch:
		return h.server.fetch(request)
	case *wire.Deliver:
		return h.server.deliver(from, request)
	case *wire.Examine:
		return h.server.examine(from, request)
	case *wire.Scan:
		return h.server.scan(from, request)
	case *wire.Inventory:
		return h.parts.history.inventory(request)
	case *wire.Describe:
		return h.parts.history.describe(request)
	case *wire.Pull:
		return h.server.pull(request)
	case *wire.Vote:
		return h.server.vote(from, request)
	case *wire.Split:
		return acknowledge(request.Cuts, func(c wire.Cuts) wire.Progress { return h.server.split(from, c) })
	case *wire.Introduce:
		return acknowledge(request.Introductions, h.server.introduce)
	case *wire.Reserve:
		return acknowledge(request.Reservations, func(r wire.Reservation) wire.Progress { return h.filler.reserve(from, r) })
	case *wire.Open:
		return acknowledge(request.Openings, func(o wire.Opening) wire.Progress { return h.filler.openFor(from, o) })
	case *wire.Survey:
		return h.census.answer(from, request)
	case *wire.Meet:
		h.membership.meet(request.Member)
		return &wire.Surveyed{Profile: h.census.profile()}
	}
	return nil
}

func acknowledge[T any](items []T, do func(T) wire.Progress) wire.Message {
	reply := &wire.Acknowledged{Progress: make([]wire.Progress, min(len(items), client.MaxReads))}
	for i := range reply.Progress {
		reply.Progress[i] = do(items[i])
	}
	return reply
}

// Track takes in changes to the stored records that others have committed.
func (h *Host) Track(changes []records.Change) { h.parts.table.track(changes) }

// PolicyChanged is that of [records.Base].
func (h *Host) PolicyChanged(affected func(protocol.Record) bool) {
	h.parts.local.Env.Go(func(ctx context.Context) { announcePolicy(ctx, h.parts, affected) })
}

// HoldsOldCopies reports whether rows from a backup, an upgrade or a time alone have yet to be handed over.
func (h *Host) HoldsOldCopies() (holds bool) {
	h.parts.table.each(func(r *replica) { holds = holds || r.relic || r.abandoned })
	return holds
}

// HasReplicaAt reports whether a key is in the range of any replica here. A client loads
// none, but may have some on its disk.
func (h *Host) HasReplicaAt(key ring.Key) bool {
	return h.parts.local.Client || len(h.parts.table.buckets(ring.Span{From: key, To: key.After()}, false, 1)) > 0
}

// Found is [client.Config.Found].
func (h *Host) Found(ctx context.Context) bool { return h.membership.foundIfDue(ctx) }

// Join makes this peer part of the members' network. link joins their graph.
func (h *Host) Join(ctx context.Context, members []ring.Peer, link func() error) error {
	return h.membership.join(ctx, members, link)
}

// Recover founds a new generation over each range that has no quorum, unless dry, and returns those.
func (h *Host) Recover(ctx context.Context, dry bool) ([]records.Hole, error) {
	return h.recovery().onRequest(ctx, dry)
}

// SetReachable says whether other peers can dial this one. If not, it hands its replicas over.
func (h *Host) SetReachable(reachable bool) { h.parts.roster.setOwn(unreachable, !reachable) }

// Evict drops the hosted records that pick wants.
func (h *Host) Evict(ctx context.Context, pick func(protocol.Record) bool) error {
	r := rows{h.parts}
	return h.parts.Base.Evict(ctx, pick, r.evict, r.committed)
}

// Progress takes time that grows with the replicas, and not with the records.
func (h *Host) Progress() records.Progress {
	p := h.parts
	if p.local.Client {
		return records.Progress{}
	}
	var progress records.Progress
	v, now := p.roster.view(), p.now()
	p.table.each(func(r *replica) { r.addTo(&progress, v, now, p.settings().BucketSize) })
	progress.Unsettled += p.table.claimCount() + p.copiers.load() + p.agenda.load() + h.patrol.backlog(v)
	progress.Absent = ring.Union(progress.Absent, h.membership.absentees()...)
	cutOff := progress.Buckets == 0 && !v.othersActive() && h.membership.kind() != wire.Alone
	progress.CatchingUp = !h.census.caughtUp.Load() || progress.NoQuorum > 0 || cutOff
	return progress
}
