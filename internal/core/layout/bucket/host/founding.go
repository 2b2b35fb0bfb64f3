package host

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/client"
	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/descriptor"
	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/scan"
	"github.com/skipgraph/skipgraph/internal/core/timing"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

var errNoContact = errors.New("no member answered; try again")

// foundIfDue is [client.Config.Found].
func (m *membership) foundIfDue(ctx context.Context) bool {
	local := m.parts.local
	if local.Client {
		return m.haveFounded(ctx)
	}
	electing := func() bool {
		m.mu.Lock()
		defer m.mu.Unlock()
		return m.state.Kind == wire.Joining && !m.blocked
	}
	if electing() {
		return local.Await(ctx, func() bool { return !electing() }) == nil
	}
	return m.dueToFound() && len(local.Members.Snapshot().Up) == 0 && m.found(ctx) == nil
}

func (m *membership) dueToFound() bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.state.Kind == wire.Alone && m.mayLead() && (m.state.Generation == descriptor.Generation{} || m.founding)
}

// haveFounded is for a client whose one member has had no use for a bucket yet.
func (m *membership) haveFounded(ctx context.Context) bool {
	members := m.parts.local.Members.Snapshot().Up
	if len(members) != 1 || m.generation() != (descriptor.Generation{}) {
		return false
	}
	reply := m.census.ask(ctx, members, &wire.Meet{})[0]
	if reply == nil {
		return false
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.state.Generation = reply.Generation
	return reply.Generation != descriptor.Generation{}
}

// found makes the one bucket of a peer that is Alone, unless it has been made.
func (m *membership) found(ctx context.Context) error {
	p := m.parts
	var first *descriptor.Descriptor
	var serve func()
	err := p.Base.DB.Update(ctx, func(batch *records.Batch) error {
		m.mu.Lock()
		if m.state.Kind == wire.Alone && m.mayLead() && m.state.Generation == (descriptor.Generation{}) {
			m.state.Generation, m.founding = descriptor.Generation{Origin: p.local.Env.Uint64()}.Next(p.local.Env.Now(), p.local.Env.Uint64()), true
			first = descriptor.Found(m.state.Generation, []descriptor.Piece{{From: ring.FirstName, Voters: descriptor.Voters{p.self}}}, ring.End)[0]
		}
		m.mu.Unlock()
		if first != nil {
			serve = p.table.install(batch, newReplica(first, stored{inStep: p.local.Env.Now().Round(0)}, p.now()), wire.Opened, nil)
		}
		return nil
	}, func([]records.Change) {
		if first != nil {
			serve()
			p.table.note(first.ID(), func(r *replica) { r.checked = true })
			p.agenda.urge(first.ID(), change)
		}
	})
	m.mu.Lock()
	defer m.mu.Unlock()
	if first != nil && err != nil {
		m.state.Generation = descriptor.Generation{}
	}
	m.founding = m.founding && first == nil
	return err
}

// meet is for a peer that is about to join through this one. A member will rely on this one's
// buckets, so from then on it is a network, and does not give way as a lone peer does.
func (m *membership) meet(byMember bool) {
	ctx := context.Background()
	if m.dueToFound() && m.found(ctx) != nil {
		return
	}
	m.mu.Lock()
	if byMember && m.state.Kind == wire.Alone && m.mayLead() && m.state.Generation != (descriptor.Generation{}) {
		m.state.CaughtUp = m.parts.Store
		m.become(wire.Settled)
	}
	m.mu.Unlock()
	_ = m.save(ctx) // the task tries again
}

// join returns once the peer is linked and Settled, and the records of its own buckets are in the network's.
func (m *membership) join(ctx context.Context, members []ring.Peer, link func() error) error {
	p := m.parts
	members = slices.DeleteFunc(slices.Clone(members), func(other ring.Peer) bool { return other == p.local.Self })
	m.mu.Lock()
	kind := m.state.Kind
	joins := kind != wire.Settled && len(members) > 0 && !p.local.Client
	if joins {
		m.contacting++
	}
	m.mu.Unlock()
	if !joins {
		return link()
	}
	err := m.contact(ctx, members, kind == wire.Alone || m.follows())
	if err == nil {
		err = link()
	}
	m.mu.Lock()
	m.contacting, m.joiner = m.contacting-1, m.joiner && err != nil
	m.mu.Unlock()
	if m.wake.Raise(); err != nil || kind != wire.Alone {
		return err // an upgrade may have to wait for long, and its status says for whom
	}
	return p.local.Await(ctx, func() bool {
		left := false
		p.table.each(func(r *replica) { left = left || r.abandoned })
		return !left && !p.roster.joining()
	})
}

// contact stops a lone peer from serving, once a member has answered and before the two link. A
// member that is alone itself becomes a network. The peers of an upgrade are no newcomers, and skip that.
func (m *membership) contact(ctx context.Context, members []ring.Peer, newcomer bool) error {
	const attempts = 3
	if !newcomer {
		return nil
	}
	for range attempts {
		var profiles []wire.Profile
		for i, reply := range m.parts.local.Env.Wave(ctx, wire.ToEach(members, &wire.Meet{Member: true})) {
			if surveyed, ok := reply.(*wire.Surveyed); ok {
				profiles = append(profiles, surveyed.Profile)
				m.parts.roster.hear(members[i], surveyed.Profile, false)
			}
		}
		if len(profiles) > 0 {
			err := m.abandon(ctx)
			for _, profile := range profiles {
				m.hear(profile)
			}
			return err
		}
	}
	return cmp.Or(ctx.Err(), errNoContact)
}

// abandon makes a peer that is Alone a Joining one.
func (m *membership) abandon(ctx context.Context) error {
	if err := m.parts.Base.DB.Flush(ctx); err != nil { // a founding may be under way
		return err
	}
	m.mu.Lock()
	own, alone := m.state.Generation, m.state.Kind == wire.Alone
	if alone {
		m.state.Abandoned = &own
		m.parts.table.abandon(own) // first, since a peer that is no longer Alone spreads its buckets
		m.become(wire.Joining)
	}
	m.mu.Unlock()
	if alone {
		m.census.restart()
	}
	return m.save(ctx)
}

// run is the task that settles a peer which is Joining, or which others have found while it was Alone.
func (m *membership) run(ctx context.Context) {
	local := m.parts.local
	for pauses := 0; ctx.Err() == nil && !local.Stopped(); pauses++ {
		m.mu.Lock()
		kind, busy := m.state.Kind, m.contacting > 0
		m.mu.Unlock()
		if kind == wire.Alone && !busy && len(local.Members.Snapshot().Up) > 0 {
			_ = m.abandon(ctx) // the save below reports it
			continue
		}
		if kind == wire.Joining {
			m.elect(ctx)
		}
		if err := m.save(ctx); err != nil {
			local.Log.Error("cannot store this peer's membership", "err", err)
		}
		pause := timing.CatchUpPoll.After(pauses)
		if kind != wire.Joining {
			pause, pauses = timing.Request, 0
		}
		_ = m.wake.Wait(ctx, pause) // the loop looks at ctx
	}
}

// elect is one attempt at finding a member that is Settled, or else at founding the network.
func (m *membership) elect(ctx context.Context) {
	p := m.parts
	if !p.Base.Graph.Ready() {
		m.census.survey(ctx, p.local.Members.Snapshot().Up)
		return
	}
	anchors, err := scan.Reader{Local: p.local, Graph: p.Base.Graph, Hasty: true}.Members(ctx)
	members := ring.Union(ring.Union(p.local.Members.Snapshot().Up, m.absentees()...), anchors...)
	members = slices.DeleteFunc(members, func(other ring.Peer) bool { return other == p.local.Self })
	replies := m.census.survey(ctx, members)

	follows := m.follows()
	m.mu.Lock()
	m.following = follows
	leads := err == nil && !m.following
	for i, reply := range replies {
		if reply != nil {
			m.awaited = slices.DeleteFunc(m.awaited, func(other ring.Peer) bool { return other == members[i] })
		}
		leads = leads && reply != nil && (reply.Membership == wire.Following || reply.Membership == wire.Waiting && p.local.Self.Compare(members[i]) < 0)
	}
	joining := m.state.Kind == wire.Joining
	m.waiting = joining && len(m.awaited) == 0 && m.contacting == 0 && !m.joiner
	leads = leads && m.waiting
	m.blocked = joining && !leads
	m.mu.Unlock()
	if !leads {
		m.settleIfFounded(ctx)
		return
	}
	if err := (recovery{p, m.census, m}).recover(ctx, []ring.Span{ring.AllNames}, members, true); err != nil && ctx.Err() == nil {
		p.local.Log.Warn("cannot found the network's buckets yet", "err", err)
		m.mu.Lock()
		defer m.mu.Unlock()
		m.blocked = true
	}
}

// follows reports whether the peer was told to join, or has left, and has no replica.
func (m *membership) follows() bool {
	empty := len(m.parts.table.buckets(ring.AllNames, false, 1)) == 0
	m.mu.Lock()
	defer m.mu.Unlock()
	return empty && (m.parts.Joiner || m.state.Left)
}

// settleIfFounded is for a voter of buckets whose founder stopped before it had said that they serve.
func (m *membership) settleIfFounded(ctx context.Context) {
	votes := false
	m.parts.table.each(func(r *replica) { votes = votes || r.state() == wire.Serving })
	if !votes || !m.parts.roster.joining() {
		return
	}
	chart, err := m.parts.Client.ExploreAll(ctx, ring.AllNames)
	if err != nil || len(client.Holes(chart.Tiles())) > 0 {
		return
	}
	g := m.generation()
	for _, tile := range chart.Tiles() {
		g = descriptor.Highest(g, tile.Best.Generation)
	}
	m.settle(g, wire.Settled)
}
