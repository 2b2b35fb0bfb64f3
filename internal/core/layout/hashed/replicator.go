package hashed

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"github.com/skipgraph/skipgraph/internal/core/layout/placed"
	"github.com/skipgraph/skipgraph/internal/core/member"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/timing"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

// repairBatch, with timing.RepairPause, bounds the rate of copying.
const repairBatch = 512

// replicator is the task that keeps each stored record on all of its hosts.
//
// A replica is settled once every other host has confirmed it. It is checked again when
// membership changes, or when one of those hosts changes its epoch.
type replicator struct {
	local  *member.Local
	placer *placed.Placer
	store  *replicaStore
	keeper *placed.Keeper

	version [2]uint64 // the placer's version when all replicas were last queued
	// evicted is set if replicas were dropped since the epoch last changed.
	evicted bool
	// retryAt is the tick at which refused replicas are offered again, or zero. retries
	// counts how often in a row they have been.
	retryAt, retries int
}

func (r *replicator) run(ctx context.Context) {
	for r.placer.Wake.Wait(ctx, timing.Tick) == nil && !r.local.Stopped() {
		if r.keeper.Pending() {
			r.keeper.Check(ctx, r.local.Members.Snapshot().Up)
			continue
		}
		r.placer.Poll()
		// Until the peer is back in the graph it may know too few members.
		if !r.store.base.Graph.Ready() {
			continue
		}
		for batch := range slices.Chunk(r.due(), repairBatch) {
			if err := r.repair(ctx, batch); err != nil && ctx.Err() == nil {
				r.local.Log.Warn("replica repair failed", "err", err)
			}
		}
	}
}

// due returns the replicas to check now. Those of a member that is restarting are left
// with fewer copies for the while, since copying them would be undone on its return.
func (r *replicator) due() []*replica {
	if r.local.Members.Restarting().IsZero() || !r.placer.Hosting() {
		r.followChanges()
	}
	busy := r.store.backlog() >= bulk
	return slices.DeleteFunc(r.store.index.takeDue(), func(rep *replica) bool {
		return r.store.index.postpone(rep, busy && !r.store.isLinked(rep.key))
	})
}

// followChanges queues the replicas whose hosts may have changed, or lost them.
func (r *replicator) followChanges() {
	version, void := r.placer.Version(), r.placer.TakeVoid()
	moved := version != r.version
	if moved && r.evicted {
		// What was handed over may be this peer's again, and others think it still has it.
		r.placer.NewEpoch()
		r.evicted = false
	}
	all := moved || r.retryAt != 0 && r.local.Members.Now() >= r.retryAt
	if moved {
		r.retries = 0
	} else if all {
		r.retries++
	}
	if all {
		r.version, r.retryAt = version, 0
	}
	if all || len(void) > 0 {
		r.store.held.release()
		r.store.index.hurry()
		for from, more := ring.Start, true; more; {
			from, more = r.store.index.recheck(from, void, all)
		}
	}
}

// replicaCheck is one look at a replica.
type replicaCheck struct {
	rep   *replica
	head  wire.Head // the version that is being asked about
	hosts []ring.Peer
	// final is set if the replica is evicted when its hosts confirm it this time.
	final      bool
	refusals   int
	superseded bool
}

// repair asks each replica's hosts for their versions, and sends it to those that lack it.
func (r *replicator) repair(ctx context.Context, batch []*replica) error {
	names, checks := make([]string, len(batch)), make([]replicaCheck, len(batch))
	for i, rep := range batch {
		names[i], checks[i].rep = rep.key.Name, rep
	}
	hosts, err := r.placer.Hosts(ctx, names)
	x := exchange{placer: r.placer}
	for i := range checks {
		c := &checks[i]
		if err == nil {
			c.hosts = hosts[i]
		}
		for _, host := range r.store.index.begin(c) {
			x.surveys.add(host, c.head, func(v wire.Verdict) { r.hearSurvey(ctx, &x, c, host, v.Standing) })
		}
	}
	if len(x.surveys.questions) > 0 {
		x.send(ctx)
		_ = r.local.Env.Sleep(ctx, timing.RepairPause) // the next wave ends with ctx too
	}
	return errors.Join(err, r.evict(ctx, r.store.index.conclude(checks)))
}

func (r *replicator) hearSurvey(ctx context.Context, x *exchange, c *replicaCheck, host ring.Peer, standing wire.Standing) {
	switch standing {
	case wire.Linked, wire.Superseded:
		c.superseded = c.superseded || standing == wire.Superseded
		r.store.index.confirm(c.head, host)
	case wire.Missing:
		entry, found, err := r.store.base.DB.Store.Get(ctx, c.head.Key)
		if err != nil || !found {
			return
		}
		hear := func(v wire.Verdict) {
			switch v.Standing {
			case wire.Stored:
				r.retries = 0
			case wire.Linked:
				r.store.index.confirm(c.head, host)
			case wire.Refused:
				c.refusals++
				r.retryAt = cmp.Or(r.retryAt, r.local.Members.Now()+int(timing.RefusalRetry.After(r.retries)/timing.Tick))
			}
		}
		if entry.ValueHash != nil && !r.placer.TakesRelease(host) {
			hear(wire.Verdict{Standing: wire.Refused}) // a host of format 1 would take it for a forgery
		} else {
			x.offers.add(host, entry.Record, hear)
		}
	}
}

// evict drops replicas that are safe elsewhere.
func (r *replicator) evict(ctx context.Context, heads []wire.Head) error {
	if len(heads) == 0 {
		return nil
	}
	r.evicted = true
	return r.store.editVersions(ctx, heads, r.keeper.Evict)
}

// begin fills in a check, and returns the hosts that have yet to confirm. Before an
// eviction all must confirm anew.
func (x *replicaIndex) begin(c *replicaCheck) []ring.Peer {
	x.mu.Lock()
	defer x.mu.Unlock()
	rep := c.rep
	c.head, c.final = wire.Head{Key: rep.key, Seq: rep.seq}, rep.evictAt != 0 && int(rep.evictAt) <= x.local.Members.Now()
	if rep.gone {
		c.hosts = nil
	}
	rep.holders = slices.DeleteFunc(rep.holders, func(p ring.Peer) bool { return c.final || !slices.Contains(c.hosts, p) })
	return x.unconfirmed(c)
}

func (x *replicaIndex) unconfirmed(c *replicaCheck) (hosts []ring.Peer) {
	for _, host := range c.hosts {
		if host == x.local.Self && !c.rep.hosted || host != x.local.Self && !slices.Contains(c.rep.holders, host) {
			hosts = append(hosts, host)
		}
	}
	return hosts
}

// conclude queues again the replicas that are not settled, and returns those that have
// been safe elsewhere for long enough.
func (x *replicaIndex) conclude(checks []replicaCheck) (evict []wire.Head) {
	x.mu.Lock()
	defer x.mu.Unlock()
	now := x.local.Members.Now()
	for _, c := range checks {
		rep, lacking := c.rep, len(x.unconfirmed(&c))
		rep.queued = false
		x.unsettled--
		needed := lacking > 0 || slices.Contains(c.hosts, x.local.Self)
		if needed {
			rep.evictAt = 0
		}
		switch {
		case rep.gone:
		case len(c.hosts) == 0 || lacking > c.refusals || rep.seq != c.head.Seq:
			x.enqueue(rep, timing.ReplicaRetryTicks)
		case needed:
		case c.final && rep.evictAt != 0, !rep.hosted && c.superseded:
			evict = append(evict, c.head)
			x.enqueue(rep, timing.ReplicaRetryTicks)
		case rep.hosted:
			rep.evictAt = cmp.Or(rep.evictAt, int32(now+timing.HandoffGraceTicks))
			x.enqueue(rep, max(int(rep.evictAt)-now, 1))
		}
	}
	return evict
}
