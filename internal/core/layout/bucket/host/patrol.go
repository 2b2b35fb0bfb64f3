package host

import (
	"context"
	"maps"
	"slices"
	"sync/atomic"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/client"
	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/descriptor"
	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/timing"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

// linksPerTick bounds the nodes that the patrol looks at in a tick.
const linksPerTick = 4096

// patrol is the task that finds the replicas that need work. It looks only at memory, so an
// idle host costs the network the same however many it has: one comparison now and then.
type patrol struct {
	parts  *parts
	census *census
	debts  *debts

	// placed is what the replicas' voters were last held against.
	placed atomic.Pointer[placed]
	// The rest is the task's own. nextLink and nextIdle are where its turns through the replicas go on.
	nextLink, nextIdle ring.Key
	// heatedAt is the tick at which the replicas began to count their requests.
	heatedAt int
	// ranTo is the running time at the last tick.
	ranTo time.Duration
}

type placed struct {
	view     *view
	version  uint64
	replicas int
}

// backlog is 1 while a change among the hosts has yet to be looked at.
func (p *patrol) backlog(v *view) int {
	last := p.placed.Load()
	if last != nil && last.version == p.parts.Placement.Version() && last.replicas == p.parts.settings().Replicas && maps.Equal(last.view.hosts, v.hosts) {
		return 0
	}
	return 1
}

func (p *patrol) run(ctx context.Context) {
	local, roster := p.parts.local, p.parts.roster
	p.parts.table.each(p.reviewAll)
	p.ranTo = p.parts.moment().Running
	for last := 0; !local.Stopped(); {
		local.CheckPause()
		now := p.parts.now()
		if now != last {
			roster.tick(p.parts.table.voters())
		}
		v := p.followHosts()
		if now != last {
			p.tick(v, now)
		}
		last = now
		if local.Env.Sleep(ctx, 4*timing.Linger) != nil || roster.wake.Wait(ctx, timing.Request) != nil {
			return
		}
	}
}

// reviewAll has a replica find out whatever has happened while this host, or a sibling, was away.
func (p *patrol) reviewAll(r *replica) {
	if r.state() == wire.Serving {
		p.parts.agenda.urge(r.ID(), compare)
	} else {
		p.parts.agenda.urge(r.ID(), advance)
	}
	p.parts.agenda.hurry(r.ID())
}

// followHosts acts on what has changed among the hosts.
func (p *patrol) followHosts() *view {
	parts := p.parts
	doubted, returned := parts.roster.takeNews()
	for _, host := range doubted {
		parts.local.Env.Go(func(ctx context.Context) { p.census.survey(ctx, []ring.Peer{host}) })
	}
	if paused := slices.Contains(returned, parts.local.Self); len(returned) > 0 {
		parts.table.each(func(r *replica) {
			r.verified = r.verified && !paused
			if r.state() != wire.Serving || slices.ContainsFunc(r.Voters, func(v descriptor.Voter) bool { return slices.Contains(returned, v.Host) }) {
				p.reviewAll(r)
			}
		})
	}
	v, version, replicas := parts.roster.view(), parts.Placement.Version(), parts.settings().Replicas
	if p.backlog(v) == 0 {
		return v
	}
	// Ranking may take other locks, so it is done on copies.
	var serving []replica
	parts.table.each(func(r *replica) {
		if r.unfit = nil; r.mayPropose() {
			serving = append(serving, replica{Descriptor: r.Descriptor})
		}
	})
	for i := range serving {
		r := &serving[i]
		if v.hasLiveQuorum(r.Voters) && parts.roster.wantsOtherVoters(v, r, v.turn(r.Voters, parts.local.Self) == 0) {
			parts.agenda.urge(r.ID(), change)
		}
	}
	p.placed.Store(&placed{v, version, replicas})
	return v
}

func (p *patrol) tick(v *view, now int) {
	parts, at := p.parts, p.parts.moment()
	parts.agenda.tick(now)
	p.debts.forgive(client.PieceSize(parts.settings().BucketSize))
	p.checkLinks(now)
	if now >= p.heatedAt+timing.HeatTicks {
		p.followHeat(v, now)
		p.heatedAt = now
	}
	// Periods are of the stored running time, so they also end on a host that is restarted often.
	period := parts.Clock.Period()
	periodEnded := at.Running/period > p.ranTo/period
	p.ranTo = at.Running
	empty := 0
	parts.table.each(func(r *replica) {
		if r.load.Bytes == 0 && r.measured {
			empty++
		}
		if r.state() == wire.Serving {
			p.keepTime(r, v, at)
			p.schedule(r, at, now)
		}
		if periodEnded && at.Wall.Sub(r.inStep).Abs() >= period {
			parts.agenda.offer(r.ID(), postpone)
		}
	})
	for _, span := range parts.table.lapse(empty) {
		rows{parts}.sweepLater(span)
	}
	if now%timing.AuditTicks == 0 {
		p.slowRound()
	}
}

// keepTime moves inStep on for as long as a quorum is there to tell the replica of every write.
func (p *patrol) keepTime(r *replica, v *view, at records.Moment) {
	if !v.hasQuorum(r.Voters) {
		r.verified = false
	} else if r.verified {
		r.inStep = at.Wall.Round(0)
	} else if r.checked && r.lostSince == 0 {
		p.parts.agenda.after(r.ID(), compare, timing.QuietTicks)
	}
	if r.inStep.Sub(r.savedInStep).Abs() >= p.parts.Clock.Precision() {
		p.parts.agenda.offer(r.ID(), save)
	}
	// The clock has been set back, so what the tally took for expired may not be.
	if r.tally != nil && at.Wall.Before(r.tally.madeAt.Add(-timing.Request)) {
		r.tally = nil
		p.parts.agenda.offer(r.ID(), compare)
	}
}

func (p *patrol) schedule(r *replica, at records.Moment, now int) {
	agenda, size := p.parts.agenda, p.parts.settings().BucketSize
	if r.compareDue(now) { // the rows have changed, so earlier failures say nothing
		agenda.urge(r.ID(), compare)
	}
	if !r.nextExpiry.IsZero() && !at.Wall.Before(r.nextExpiry) && p.parts.Log.Watched(r.Span) {
		agenda.offer(r.ID(), announce)
	}
	if r.due <= at.Running {
		agenda.offer(r.ID(), collect)
	}
	retry := r.unfit != nil && now >= r.unfitUntil
	if retry {
		r.unfit = nil
	}
	if retry || r.splitDue(size, now) || r.cuts != nil {
		agenda.offer(r.ID(), change)
	}
	if r.small(size) && !r.mergeTried && now >= r.grewAt+timing.SmallTicks && !r.isWarm(now) {
		r.mergeTried = true
		agenda.after(r.ID(), merge, mergeDelay(r.Descriptor))
	}
}

// slowRound compares one replica, and surveys one member. That catches what no event has shown.
func (p *patrol) slowRound() {
	parts := p.parts
	if m := parts.local.Members.Pick(parts.local.Env.Uint64(), nil); !m.IsZero() {
		parts.roster.doubt(m)
	}
	next := parts.table.buckets(ring.Span{From: p.nextIdle, To: ring.End}, false, 1)
	if len(next) == 0 {
		next = parts.table.buckets(ring.AllNames, false, 1)
	}
	for _, d := range next {
		p.nextIdle = d.To
		parts.agenda.offer(d.ID(), compare)
	}
}

// checkLinks holds some replicas against their own nodes, each of which should point at a sibling
// or at the next boundary. One that points at anything else in its range has a rival or a leftover there.
func (p *patrol) checkLinks(now int) {
	parts := p.parts
	var nodes []wire.Item
	nodes, p.nextLink = parts.Base.Graph.OwnNodes(p.nextLink, linksPerTick)
	for _, item := range nodes {
		parts.table.noteAt(item.Key.Before(), func(r *replica) {
			sibling := item.Right.Before() == r.From && r.Voters.IndexOf(item.Right.Host) >= 0
			if r.state() != wire.Serving || !r.Contains(item.Right) || sibling {
				r.crowdedSince = 0
			} else if crowded := since(&r.crowdedSince, now); crowded >= timing.RivalTicks && crowded >= 2*r.crowdedFor {
				r.crowdedFor = crowded // it looks ever more seldom at a node that stays
				parts.agenda.offer(r.ID(), explore)
			}
			if r.crowdedSince == 0 {
				r.crowdedFor = 0
			}
		})
	}
}
