package graph

import (
	"cmp"
	"slices"

	"github.com/skipgraph/skipgraph/internal/ring"
	"github.com/skipgraph/skipgraph/internal/wire"
)

// The failure detector's times, in ticks, and its bounds on traffic. Among 50
// peers a dead one is probed within 10 ticks, that probe fails within 5, and
// the peer is given up 10 later.
const (
	probeEvery    = 3
	probesPerTick = 5
	// A suspect is probed every tick, so lost messages alone do not condemn it.
	suspectsPerTick = 32
	giveUpTicks     = 10
	giveUpMisses    = 5
	// A suspect whose own requests still arrive gets longer: the slow one may be us.
	talkingGiveUpTicks = 60

	lostPerTick = 2
	maxBackoff  = 20
	rumourTicks = 10
	mergeTicks  = 45

	// keptContacts and keptLost bound the peers remembered besides those linked to.
	keptContacts = 128
	keptLost     = 256
	// strangerTicks is how long a silent peer that was never met is remembered.
	strangerTicks = 120
)

// schedule is what one tick calls for.
type schedule struct {
	now           int
	probe, giveUp []ring.Peer
	audit         ring.Peer
}

// advance counts a tick.
func (r *roster) advance(linked, allowed func(ring.Peer) bool) schedule {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.ticks++
	plan := schedule{now: r.ticks}
	var due [lost + 1][]*member
	for _, m := range r.order {
		excluded := !allowed(m.peer)
		if m.health != lost && (excluded || r.hopeless(m)) {
			r.set(m, lost)
			plan.giveUp = append(plan.giveUp, m.peer)
		}
		switch {
		case excluded:
			m.met = false
		case m.health == suspect || m.probeAt <= r.ticks:
			due[m.health] = append(due[m.health], m)
		}
		if m.needsAudit && m.health == well && plan.audit.IsZero() {
			plan.audit, m.needsAudit = m.peer, false
		}
	}
	for h, limit := range [...]int{well: probesPerTick, suspect: suspectsPerTick, lost: lostPerTick} {
		slices.SortStableFunc(due[h], func(a, b *member) int { return cmp.Compare(a.probeAt, b.probeAt) })
		for _, m := range due[h][:min(limit, len(due[h]))] {
			plan.probe = append(plan.probe, m.peer)
			m.probeAt = r.ticks + probeEvery
			if m.health == lost {
				m.probeAt, m.backoff = r.ticks+m.backoff, min(2*m.backoff, maxBackoff)
			}
		}
	}
	r.trim(linked)
	return plan
}

func (r *roster) hopeless(m *member) bool {
	if m.health != suspect || m.misses < giveUpMisses {
		return false
	}
	return r.ticks-max(m.since, m.heard) >= giveUpTicks || r.ticks-m.since >= talkingGiveUpTicks
}

// trim forgets peers beyond the bounds, those that were met last first: a flood
// of new identities must not push out the members that were there before it.
func (r *roster) trim(linked func(ring.Peer) bool) {
	contacts, gone := 0, 0
	r.order = slices.DeleteFunc(r.order, func(m *member) bool {
		var forget bool
		switch {
		case m.health == lost && !m.met:
			forget = r.ticks-m.since > strangerTicks
		case m.health == lost:
			gone++
			forget = gone > keptLost && r.ticks-m.since > strangerTicks
		case m.health == well && !linked(m.peer):
			contacts++
			forget = contacts > keptContacts
		}
		if forget {
			delete(r.members, m.peer)
		}
		return forget
	})
}

// rumours returns peers that were given up a moment ago.
func (r *roster) rumours() []ring.Peer {
	r.mu.Lock()
	defer r.mu.Unlock()
	if len(r.order) <= probesPerTick*giveUpTicks {
		return nil // everyone probes everyone soon enough
	}
	var peers []ring.Peer
	for _, m := range r.order {
		if m.health == lost && m.met && r.ticks-m.since < rumourTicks && len(peers) < wire.MaxRumours {
			peers = append(peers, m.peer)
		}
	}
	return peers
}

// strays returns the peers that are lost or just back, if any is just back or is
// the asker. Otherwise nothing suggests that the lost ones are alive.
func (r *roster) strays(asker ring.Peer) []ring.Peer {
	r.mu.Lock()
	defer r.mu.Unlock()
	if m := r.members[asker]; r.ticks >= r.mergingUntil && (m == nil || m.health != lost) {
		return nil
	}
	var peers []ring.Peer
	for _, m := range r.order {
		if m.met && (m.health == lost || r.ticks < m.mergingUntil) && len(peers) < wire.MaxPartitioned {
			peers = append(peers, m.peer)
		}
	}
	return peers
}
