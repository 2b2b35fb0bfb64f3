package host

import (
	"context"
	"slices"
	"sync/atomic"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/env"
	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/descriptor"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/timing"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

// census exchanges profiles with the other members. After a start or a join it also finds out
// when this host has caught up: when it holds all that it should, so that another may go down.
type census struct {
	p          *parts
	membership *membership
	caughtUp   atomic.Bool
	// again is raised when the host has to catch up anew, which joins counts.
	again env.Signal
	joins atomic.Int64
}

func newCensus(p *parts, m *membership) *census {
	c := &census{p: p, membership: m, again: p.local.Env.NewSignal()}
	p.roster.survey = c.survey
	return c
}

func (c *census) profile() wire.Profile {
	profile := c.p.roster.own()
	profile.Membership, profile.Generation = c.membership.kind(), c.membership.generation()
	return profile
}

// survey returns each host's answer, or nil.
func (c *census) survey(ctx context.Context, hosts []ring.Peer) []*wire.Surveyed {
	return c.ask(ctx, hosts, &wire.Survey{Asker: c.profile()})
}

func (c *census) ask(ctx context.Context, hosts []ring.Peer, request wire.Message) []*wire.Surveyed {
	replies := make([]*wire.Surveyed, len(hosts))
	for i, message := range c.p.local.Hedged(ctx, wire.ToEach(hosts, request)) {
		if reply, ok := message.(*wire.Surveyed); ok && hosts[i] != c.p.local.Self {
			replies[i] = reply
			c.p.roster.hear(hosts[i], reply.Profile, false)
			c.membership.hear(reply.Profile)
		}
	}
	return replies
}

func (c *census) answer(from ring.Peer, request *wire.Survey) wire.Message {
	p, reply := c.p, &wire.Surveyed{Profile: c.profile()}
	reply.Hosted, _, _ = p.Base.DB.Totals(ring.Peer{})
	if request.Asker.Store == 0 || from == p.local.Self {
		return reply
	}
	p.roster.hear(from, request.Asker, true)
	p.roster.supplant(request.Missing)
	c.membership.hear(request.Asker)
	if request.CatchingUp {
		reply.Owed = c.owed(from, request.Asker)
	}
	if request.Fresh {
		reply.Voters = p.table.voters()
		reply.Voters = reply.Voters[:min(len(reply.Voters), wire.MaxNamed)]
	}
	return reply
}

// owed counts the buckets here that a host has yet to fill: those that name it, that name a
// former store of it, and those that lack a voter, or a zone, which it could give them.
func (c *census) owed(host ring.Peer, profile wire.Profile) (owed int) {
	p, v, asker := c.p, c.p.roster.view(), descriptor.Voter{Host: host, Store: profile.Store}
	eligible := profile.Mode == wire.Hosting && (profile.Durable || !v.disks)
	var crowded []ring.Key
	p.table.each(func(r *replica) {
		position := r.Voters.IndexOf(host)
		switch {
		case r.decisionStored && !r.succeeded:
			// A successor that is filled here speaks for itself.
			if slices.ContainsFunc(r.successors(), func(s *descriptor.Descriptor) bool {
				return slices.Contains(s.Voters, asker) && p.table.byID[s.ID()] == nil
			}) {
				owed++
			}
		case r.retiring() || r.superseded:
		case position >= 0 && r.Voters[position] != asker:
			owed++
		case position >= 0 && r.confirmed&(1<<position) == 0:
			owed++
			p.agenda.urge(r.ID(), compare)
		case position >= 0 || !eligible || slices.Contains(r.unfit, host) || !v.hasQuorum(r.Voters):
		case c.lacksVoter(r, v, profile.Durable):
			owed++
		case v.crowded(r.Voters, profile.Zone):
			crowded = append(crowded, r.From)
		}
	})
	// In a large network the host is no candidate for most buckets. Ranking may take other locks.
	for _, start := range crowded {
		if slices.Contains(p.Placement.Known(placementName(start), wideRanking, p.roster.skipping(v, nil)), host) {
			owed++
		}
	}
	return owed
}

// lacksVoter reports whether a bucket has fewer voters than it should, who would stay if a host were added.
func (c *census) lacksVoter(r *replica, v *view, durable bool) bool {
	return len(r.Voters) < c.p.settings().Replicas || slices.ContainsFunc(r.Voters, func(voter descriptor.Voter) bool {
		return v.voter(voter).overdue || durable && !v.voter(voter).durable
	})
}

// restart has the host catch up with a network that it has just joined.
func (c *census) restart() {
	c.joins.Add(1)
	c.caughtUp.Store(false)
	c.again.Raise()
}

// run is the task that catches up.
func (c *census) run(ctx context.Context) {
	local := c.p.local
	for ctx.Err() == nil && !local.Stopped() {
		if c.caughtUp.Load() {
			_ = c.again.Wait(ctx, time.Hour) // the loop looks at ctx
			continue
		}
		joins, round := c.joins.Load(), catchUp{census: c, cleared: map[ring.Peer]bool{}}
		for pauses := 0; c.joins.Load() == joins && !local.Stopped(); pauses++ {
			if round.step(ctx) {
				c.membership.noteCaughtUp(ctx)
				c.caughtUp.Store(true)
				c.caughtUp.CompareAndSwap(c.joins.Load() != joins, false)
				break
			}
			if c.again.Wait(ctx, timing.CatchUpPoll.After(pauses)) != nil {
				return
			}
		}
	}
}

// catchUp is one attempt at catching up.
type catchUp struct {
	census *census
	// cleared are the members that have nothing more for this host.
	cleared map[ring.Peer]bool
	// missing are the voters that this host, which has a new disk, has not heard from.
	missing []ring.Peer
}

// step reports whether the host has caught up.
func (u *catchUp) step(ctx context.Context) bool {
	c, p := u.census, u.census.p
	if kind := c.membership.kind(); !p.Base.Graph.Ready() || kind != wire.Alone && kind != wire.Settled {
		return false
	}
	members := slices.DeleteFunc(p.local.Members.Snapshot().Up, func(m ring.Peer) bool { return u.cleared[m] || p.local.Members.Status(m).Failing })
	// A new disk may be here in place of one that has just died, under another peer ID. So it
	// waits until every voter that is named answers.
	fresh := c.membership.fresh()
	replies := c.ask(ctx, members, &wire.Survey{Asker: c.profile(), CatchingUp: true, Fresh: fresh, Missing: u.missing})
	u.missing = nil
	done := true
	for i, reply := range replies {
		u.cleared[members[i]] = reply != nil && u.allAnswer(ctx, reply.Voters) && reply.Owed == 0
		done = done && u.cleared[members[i]]
	}
	if fresh && !u.allAnswer(ctx, p.table.voters()) {
		return false
	}
	p.table.each(func(r *replica) {
		done = done && (r.checked || r.succeeded || r.superseded) && !r.relic && !r.abandoned
	})
	return done && !p.table.filling(ring.AllNames)
}

func (u *catchUp) allAnswer(ctx context.Context, voters descriptor.Voters) bool {
	roster := u.census.p.roster
	v := roster.view()
	if strangers := slices.DeleteFunc(voters.Hosts(), func(host ring.Peer) bool { return v.of(host).known }); len(strangers) > 0 {
		u.census.survey(ctx, strangers)
		v = roster.view()
	}
	all := true
	for _, voter := range voters {
		if c := v.voter(voter); !c.known && len(u.missing) < wire.MaxNamed {
			all, u.missing = false, ring.Union(u.missing, voter.Host)
		} else if v.of(voter.Host).Store != voter.Store {
			all = false
		}
	}
	return all
}
