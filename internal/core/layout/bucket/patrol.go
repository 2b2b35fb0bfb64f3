package bucket

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/skipgraph/skipgraph/internal/core/member"
	"github.com/skipgraph/skipgraph/internal/core/query"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/timing"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

// comparesPerTick and linksPerTick bound the patrol's work, however many replicas there are.
const comparesPerTick, linksPerTick = 256, 4096

// patrol is the task that finds the replicas that need upkeep. It looks at memory each
// tick, and at the network only for those that have changed, and one more now and then.
type patrol struct {
	caller *caller
	held   holdings

	// placed is the placer's version when all replicas were last held against it.
	placed atomic.Pointer[[2]uint64]
	// nextLink and nextIdle are where the turns through the replicas go on.
	nextLink, nextIdle ring.Key
	// comparing is set while a comparison runs, and settling if that is of changed replicas.
	comparing, settling atomic.Bool
	// lost are the hosts that have died, or may have lost their replicas.
	lost *losses

	mu sync.Mutex
	// touched are the members that have died or come back since the last look.
	touched []ring.Peer
}

func newPatrol(caller *caller, held holdings) *patrol {
	p := &patrol{caller: caller, held: held, lost: &losses{caller: caller}}
	p.placed.Store(new([2]uint64))
	caller.local.Members.Subscribe(func(e member.Event) {
		if e.Revived() {
			held.table.revivals.Add(1)
		}
		if e.Revived() || e.Died() {
			held.deaths.set(e.Peer, e.To == member.Dead)
			p.mu.Lock()
			defer p.mu.Unlock()
			p.touched = union(p.touched, []ring.Peer{e.Peer})
		}
	})
	return p
}

// backlog is 1 while a change of members has yet to be looked at.
func (p *patrol) backlog() int {
	if *p.placed.Load() != p.caller.placer.version() || p.settling.Load() {
		return 1
	}
	return 0
}

func (p *patrol) run(ctx context.Context) {
	local, keeper := p.caller.local, p.held.keeper
	for p.caller.placer.wake.Wait(ctx, timing.Tick) == nil && !local.Stopped() {
		if keeper.pending() {
			keeper.check(ctx, local.Members.Snapshot().Up)
			continue
		}
		if p.caller.placer.poll(); !keeper.base.Graph.Ready() {
			continue
		}
		if local.Members.Restarting().IsZero() || !p.caller.placer.hosting() {
			p.followMembers(ctx)
			p.checkFirst(ctx)
		}
		p.checkLinks()
		if changed := p.visit(); len(changed) > 0 {
			p.comparing.Store(true)
			local.Env.Go(func(ctx context.Context) {
				defer p.comparing.Store(false)
				defer p.settling.Store(false)
				p.compare(ctx, changed)
			})
		}
	}
}

// followMembers finds the replicas whose hosts are no longer the wanted ones, and those
// with a sibling that may have missed or lost something.
func (p *patrol) followMembers(ctx context.Context) {
	table, version := p.held.table, p.caller.placer.version()
	p.mu.Lock()
	touched := union(p.caller.placer.takeVoid(), p.touched)
	p.touched = nil
	p.mu.Unlock()
	p.noteLosses(touched)
	gone := slices.DeleteFunc(slices.Clone(touched), func(host ring.Peer) bool { return !p.caller.local.Members.IsDown(host) })
	var starts []ring.Key
	if moved := version != *p.placed.Load(); moved || len(touched) > 0 {
		table.each(func(r *replica) {
			if slices.ContainsFunc(r.siblings, func(s ring.Peer) bool { return slices.Contains(touched, s) }) {
				table.markDirty(r)
				r.dirtySince = -timing.DirtyTicks // which is due at once
			}
			if r.state == wire.Fresh { // it may wait for long before it asks them
				r.siblings = slices.DeleteFunc(slices.Clone(r.siblings), func(s ring.Peer) bool { return slices.Contains(gone, s) })
			}
			if moved {
				starts = append(starts, r.start)
			}
		})
	}
	for chunk := range slices.Chunk(starts, maxReads) {
		wanted, err := p.caller.wanted(ctx, chunk...)
		if err != nil {
			if ctx.Err() == nil {
				p.caller.local.Log.Warn("cannot find the hosts of buckets", "err", err)
			}
			return
		}
		for i, start := range chunk {
			table.with(start, func(r *replica) {
				if !table.placedAs(r, wanted[i]) {
					table.schedule(r, reconcile)
				}
			})
		}
	}
	p.placed.Store(&version)
}

// noteLosses has this peer's own records audited once a majority of some bucket's hosts
// may have been lost together.
func (p *patrol) noteLosses(hosts []ring.Peer) {
	for _, host := range hosts {
		p.lost.set(host, true)
	}
	if len(hosts) > 0 && (p.lost.many() || p.caller.rule.need(ring.FirstName) == 1) {
		p.held.audit.want(ring.AllNames, 0)
	}
}

// checkLinks holds some replicas against their own nodes. The last node of a bucket points
// at the next boundary, so it shows a bucket that has gone, or that came without a fence.
func (p *patrol) checkLinks() {
	table := p.held.table
	window := ring.Span{From: p.nextLink, To: ring.End}.Intersect(ring.AllNames)
	listed := table.base.Graph.List(&wire.Scan{Query: query.Query{Window: window, Limit: linksPerTick}})
	if listed == nil {
		return
	}
	if p.nextLink = listed.Window.To; p.nextLink == ring.End {
		p.nextLink = ring.Start
	}
	for _, item := range listed.Items {
		next := item.Right.Before()
		if next.Name == "" {
			next = ring.End
		}
		table.with(item.Key.Before(), func(r *replica) {
			if r.state == wire.Ready && next != r.start && next != r.end && !r.work.pending() {
				table.doubtEnd(r)
			}
		})
	}
}

// checkFirst opens the first bucket again if it has lost all its hosts. It has no bucket
// on its left to take over, so this falls to the last anchor, which points at it.
func (p *patrol) checkFirst(ctx context.Context) {
	table, anchor := p.held.table, ring.Anchor(p.caller.local.Self)
	if table.now()%timing.AuditTicks != 0 {
		return
	}
	listed := table.base.Graph.List(&wire.Scan{Query: query.Query{Window: ring.Span{From: anchor, To: anchor.After()}, Limit: 1}})
	if listed != nil && len(listed.Items) > 0 && ring.FirstName.Less(listed.Items[0].Right.Before()) {
		_, _ = p.caller.open(ctx, ring.FirstName) // the next turn tries again
	}
}

// visit queues the replicas whose time has come, and returns those to compare: the ones
// that have changed and gone quiet, or have kept changing for long.
func (p *patrol) visit() (changed []ring.Key) {
	table, moment := p.held.table, momentOf(p.held.keeper)
	now, room := table.now(), comparesPerTick
	if p.comparing.Load() {
		room = 0
	}
	idleTurn := now%timing.AuditTicks == 0 && room > 0
	table.each(func(r *replica) {
		if r.rows > 0 {
			table.discharge(r, false)
		}
		switch ready := r.state == wire.Ready; {
		case r.work.retryAt != 0 && now >= r.work.retryAt:
			table.schedule(r, measure)
		case r.work.pending():
		case r.reviewAt != 0 && now >= r.reviewAt:
			r.reviewAt = 0
			table.schedule(r, review)
		case r.dueToRetire(now) && (now-r.emptySince)%timing.AuditTicks == 0, ready && r.reofferAt != 0 && now >= r.reofferAt:
			table.schedule(r, reconcile)
		case !ready || r.due(moment) || table.shouldSplit(r):
			table.schedule(r, measure)
		case idleTurn && p.nextIdle.Less(r.start):
			p.settling.CompareAndSwap(false, r.dirtySince != 0)
			changed, p.nextIdle, idleTurn = append(changed, r.start), r.start, false
		case r.dirtySince != 0 && len(changed) < room && (now >= r.writtenAt+timing.FreshTicks || now >= r.dirtySince+timing.DirtyTicks):
			changed = append(changed, r.start)
			p.settling.Store(true)
		}
	})
	if idleTurn {
		p.nextIdle = ring.Start
	}
	return changed
}

// compare asks the siblings of replicas for their digests, with one message to each host,
// and has those that differ reconciled.
func (p *patrol) compare(ctx context.Context, starts []ring.Key) {
	table := p.held.table
	var polls []readPoll
	var tallies []*tally
	for _, start := range starts {
		var r replica
		table.with(start, func(own *replica) { own.dirtySince, r = 0, *own })
		if own, err := p.held.tallyOf(ctx, r); r.state == wire.Ready && err == nil {
			read := wire.Read{Query: query.Query{Window: r.span(), Tombstones: true}, Intent: wire.Announce, Tally: true}
			poll := p.caller.toAll(bucket{start: start, hosts: append([]ring.Peer{p.caller.local.Self}, r.siblings...)}, read)
			polls, tallies = append(polls, poll), append(tallies, own)
		} else {
			table.with(start, table.markDirty)
		}
	}
	p.caller.fetch(ctx, polls, nil)
	for i, b := range polls {
		own := tallies[i].all
		differs := slices.ContainsFunc(b.voters, func(v *readVoter) bool {
			return v.answer != nil && (v.State == wire.Absent || isReady(v.State) && (v.answer.Digest != own.Digest || v.End != own.Window.To))
		})
		unsure := len(b.missing(func(v *readVoter) bool { return isReady(v.State) || v.State == wire.HandingOver })) > 0
		table.with(b.start, func(r *replica) {
			if differs || len(b.voters) != len(r.siblings)+1 {
				table.schedule(r, reconcile)
			}
			if unsure {
				table.markDirty(r)
			}
		})
	}
}
