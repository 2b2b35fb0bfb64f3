package member

import (
	"slices"

	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/timing"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

const (
	// Bounds on one tick's probes, so that idle traffic does not grow with the network.
	aliveProbes, suspectProbes, downProbes = 5, 32, 2
	// fatalMisses keeps a few lost messages from getting a peer declared dead.
	fatalMisses = 5
	// keptContacts and keptDead bound the peers remembered besides those linked to.
	keptContacts, keptDead = 128, 256
)

// tick counts a tick, declares peers dead, and returns those to probe. Suspects get
// stretch times as long as usual.
func (t *Table) tick(stretch int) (probe []ring.Peer) {
	t.mu.Lock()
	defer t.unlock()
	now := int(t.ticks.Add(1))
	var alive, suspects, down []*entry
	t.justDead = slices.DeleteFunc(t.justDead, func(e *entry) bool { return now-e.since >= timing.RumourTicks })
	for _, e := range t.order {
		if !t.allow(e.peer) {
			if e.state != Left {
				t.declareDead(e, excluded)
			}
			continue
		}
		if e.suspicionExpired(now, stretch) {
			t.declareDead(e, suspicionExpired)
		}
		switch {
		case e.state == Suspect || e.state == Unconfirmed:
			suspects = keepOverdue(suspects, e, suspectProbes)
		case e.probeAt > now:
		case e.state == Alive:
			alive = keepOverdue(alive, e, aliveProbes)
		case e.state.IsDown():
			down = keepOverdue(down, e, downProbes)
		}
	}
	for _, e := range slices.Concat(alive, suspects, down) {
		probe = append(probe, e.peer)
		if e.probeAt = now + timing.ProbeTicks; e.state.IsDown() {
			e.probeAt = now + int(timing.DeadProbe.After(e.probes)/timing.Tick)
			e.probes++
		}
	}
	return probe
}

// keepOverdue adds an entry to a list of the most overdue, which is in that order.
func keepOverdue(most []*entry, e *entry, limit int) []*entry {
	i := len(most)
	for i > 0 && e.probeAt < most[i-1].probeAt {
		i--
	}
	if i == limit {
		return most
	}
	return slices.Insert(most[:min(len(most), limit-1)], i, e)
}

func (e *entry) suspicionExpired(now, stretch int) bool {
	return (e.state == Suspect || e.state == Unconfirmed) && e.misses >= fatalMisses &&
		(now-max(e.since, e.heard) >= stretch*timing.SuspectTicks || now-e.since >= stretch*timing.TalkingSuspectTicks)
}

// Trim forgets the peers beyond the table's bounds, but no live one that is linked to.
// The newest go first, so that a flood of new identities cannot push out old members.
func (t *Table) Trim(linked func(ring.Peer) bool) {
	t.mu.Lock()
	defer t.unlock()
	contacts, dead := 0, 0
	t.order = slices.DeleteFunc(t.order, func(e *entry) (forget bool) {
		old := t.Now()-e.since > timing.ForgetTicks
		switch {
		case e.state == Left:
			forget = old
		case e.state == Dead:
			dead++
			forget = old && dead > keptDead
		case e.state == Alive && !linked(e.peer):
			contacts++
			forget = contacts > keptContacts
		}
		if forget {
			t.move(e, Unknown, forgotten)
			delete(t.entries, e.peer)
		}
		return forget
	})
}

// rumours returns the members that were declared dead a moment ago.
func (t *Table) rumours() (dead []ring.Peer) {
	t.mu.Lock()
	defer t.unlock()
	if len(t.order) <= aliveProbes*timing.RumourTicks {
		return nil // everyone probes everyone soon enough
	}
	for _, e := range t.justDead {
		if e.state == Dead && len(dead) < wire.MaxRumours {
			dead = append(dead, e.peer)
		}
	}
	return dead
}

// Partitioned returns the members that may be running on the other side of a split:
// those that are dead or just revived. It returns none unless there is a sign of a
// split, which is that a peer has just revived or that the asker is down. It also
// returns those of them that say that they are rejoining.
func (t *Table) Partitioned(asker ring.Peer) (all, rejoining []ring.Peer) {
	t.mu.Lock()
	defer t.unlock()
	if e := t.entries[asker]; t.Now() >= t.revivedUntil && (e == nil || !e.state.IsDown()) {
		return nil, nil
	}
	return t.filter(wire.MaxPartitioned, func(e *entry) bool { return e.state == Dead || e.state.IsUp() && t.Now() < e.revivedUntil }),
		t.filter(wire.MaxPartitioned, func(e *entry) bool { return e.rejoining })
}

func (t *Table) filter(limit int, match func(*entry) bool) (peers []ring.Peer) {
	for _, e := range t.order {
		if len(peers) < limit && match(e) {
			peers = append(peers, e.peer)
		}
	}
	return peers
}
