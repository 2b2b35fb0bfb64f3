package host

import (
	"context"
	"slices"
	"sync"

	"github.com/skipgraph/skipgraph/internal/core/env"
	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/descriptor"
	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/store"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

const membershipMeta = "membership"

// membership decides who founds a network's first bucket, and who gives way when a peer joins.
//
// A peer that is Alone founds one when it is first needed. One that joins stops serving what it
// has founded, and hands the records over. If all the members that it finds are joining too, as
// after an upgrade, the one with the least ID founds a generation from what they all have. That is
// never one that was told to join and has nothing: the network that it was meant for exists elsewhere.
type membership struct {
	parts  *parts
	census *census
	wake   env.Signal

	mu    sync.Mutex
	state membershipState
	// contacting counts the joins that have yet to link this peer. joiner is set until one has,
	// for a peer that must not found a network by itself.
	contacting int
	joiner     bool
	// awaited are the members of the last run that have not answered since this one began.
	awaited []ring.Peer
	// waiting is set once it has heard from all that it needs, and blocked if its last election got nowhere.
	waiting, blocked bool
	// following is set if it must not be the one to found.
	following bool
	// foreign is the origin of the last other network that it has heard of.
	foreign uint64
	// founding is set while the first bucket is being stored.
	founding, unsaved bool
}

// membershipState is stored, as JSON.
type membershipState struct {
	// Kind is never Waiting or Following.
	Kind       wire.Membership       `json:"kind"`
	Generation descriptor.Generation `json:"generation"`
	// Abandoned is the generation that this peer founded alone, before it joined.
	Abandoned *descriptor.Generation `json:"abandoned,omitempty"`
	// Left is set from a leave until the next join. The network goes on, so the peer must not found its own.
	Left bool `json:"left,omitempty"`
	// CaughtUp is the last store that has caught up with the network.
	CaughtUp descriptor.StoreID `json:"caught_up"`
}

func (m *membership) load(ctx context.Context, replicas []*replica) (err error) {
	m.state, _, err = store.LoadJSON[membershipState](ctx, m.parts.Base.DB.Store, membershipMeta)
	m.joiner = m.parts.Joiner || m.state.Left
	for _, r := range replicas {
		if m.state.Abandoned == nil || r.Generation != *m.state.Abandoned {
			m.state.Generation = descriptor.Highest(m.state.Generation, r.Generation)
		}
	}
	return err
}

// begin comes before any task. A restored peer that knew no other member recovers by itself.
func (m *membership) begin(saved []ring.Peer) {
	restored := false
	m.parts.table.each(func(r *replica) { restored = restored || r.relic })
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.awaited = slices.Clone(saved); restored && len(saved) == 0 {
		m.state.Kind = wire.Joining
	}
	m.become(m.state.Kind)
}

// become needs the lock held.
func (m *membership) become(kind wire.Membership) {
	m.unsaved = m.unsaved || m.state.Kind != kind
	m.state.Kind, m.waiting, m.blocked = kind, false, false
	m.parts.roster.unsettled.Store(kind == wire.Joining)
	m.parts.roster.alone.Store(kind == wire.Alone)
	if kind != wire.Joining {
		m.awaited = nil
	}
	m.wake.Raise()
}

// kind is what other members are told.
func (m *membership) kind() wire.Membership {
	m.mu.Lock()
	defer m.mu.Unlock()
	switch {
	case m.state.Kind == wire.Joining && m.waiting && m.following:
		return wire.Following
	case m.state.Kind == wire.Joining && m.waiting:
		return wire.Waiting
	case m.state.Kind == wire.Alone && !m.mayLead():
		return wire.Joining
	}
	return m.state.Kind
}

// mayLead reports whether a peer that is Alone may be the start of a network. It needs the lock held.
func (m *membership) mayLead() bool {
	return m.contacting == 0 && (!m.joiner || m.state.Generation != descriptor.Generation{})
}

func (m *membership) generation() descriptor.Generation {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.state.Generation
}

// fresh reports whether this is a disk that has yet to catch up for the first time.
func (m *membership) fresh() bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.state.CaughtUp != m.parts.Store && m.parts.Base.DB.Store.Durable()
}

// absentees returns the members that an election waits for.
func (m *membership) absentees() []ring.Peer {
	m.mu.Lock()
	defer m.mu.Unlock()
	return slices.Clone(m.awaited)
}

func (m *membership) noteCaughtUp(ctx context.Context) {
	m.mu.Lock()
	if m.state.Kind == wire.Settled && m.state.CaughtUp != m.parts.Store {
		m.state.CaughtUp, m.unsaved = m.parts.Store, true
	}
	m.mu.Unlock()
	_ = m.save(ctx) // the task tries again
}

// save stores the state if it has changed. It goes through the queue of commits, so that two saves cannot cross.
func (m *membership) save(ctx context.Context) error {
	db := m.parts.Base.DB
	return db.Update(ctx, func(*records.Batch) (err error) {
		m.mu.Lock()
		state, unsaved := m.state, m.unsaved
		m.unsaved = false
		m.mu.Unlock()
		if unsaved {
			err = store.SaveJSON(ctx, db.Store, membershipMeta, state)
		}
		m.mu.Lock()
		defer m.mu.Unlock()
		m.unsaved = m.unsaved || err != nil
		return err
	}, func([]records.Change) {})
}

// hear takes in another member's profile. One that is Settled settles a peer that is Joining.
func (m *membership) hear(profile wire.Profile) {
	if profile.Membership != wire.Settled || m.parts.local.Client {
		return
	}
	m.mu.Lock()
	kind, own, theirs := m.state.Kind, m.state.Generation, profile.Generation
	meets := kind == wire.Settled && theirs.Origin != own.Origin && theirs.Origin != m.foreign
	if meets {
		m.foreign = theirs.Origin
	}
	m.mu.Unlock()
	switch {
	case kind == wire.Joining || kind == wire.Settled && theirs.Compare(own) > 0:
		m.settle(theirs, wire.Settled)
	case kind == wire.Alone:
		m.wake.Raise()
	default:
		m.parts.Seen(theirs)
	}
	if meets {
		m.parts.table.each(func(r *replica) { m.parts.agenda.after(r.ID(), explore, 1) })
	}
}

// settle ends a join, an election or a recovery. Replicas that wait for heirs may now find some.
func (m *membership) settle(g descriptor.Generation, kind wire.Membership) {
	m.mu.Lock()
	if m.state.Kind == wire.Settled {
		g, kind = descriptor.Highest(g, m.state.Generation), wire.Settled
	}
	m.state.Generation, m.state.Left, m.joiner, m.unsaved = g, false, false, true
	m.become(kind)
	m.mu.Unlock()
	m.parts.Seen(g)
	m.parts.table.each(func(r *replica) {
		if r.retiring() {
			m.parts.agenda.urge(r.ID(), advance)
		}
		m.parts.agenda.hurry(r.ID())
	})
}

// reset follows a leave that has left no replica. The store may next join any network.
func (m *membership) reset(ctx context.Context) error {
	m.mu.Lock()
	left := m.state.Left || m.state.Kind == wire.Settled
	m.state, m.joiner, m.unsaved = membershipState{Kind: wire.Alone, Left: left}, true, true
	m.contacting++ // so that this run does nothing more about it
	m.mu.Unlock()
	return m.save(ctx)
}
