package graph

import (
	"slices"
	"sync"

	"github.com/skipgraph/skipgraph/internal/ring"
)

// roster is what a peer knows of the other peers' health. It has a lock of its
// own, which may be taken while the graph's is held.
type roster struct {
	mu      sync.Mutex
	members map[ring.Peer]*member
	order   []*member // the same, in an order that replays
	ticks   int
	// requests counts those received, to tell which came after a wave went out.
	requests uint64
	version  uint64
	// mergingUntil is the latest of the members' own.
	mergingUntil int
}

type health uint8

const (
	well health = iota
	suspect
	lost
)

type member struct {
	peer   ring.Peer
	health health
	// met is set once the peer has been seen to be a member, and not only named.
	met bool
	// leaving is set by a farewell, until that is confirmed or disproved.
	leaving, forGood bool
	// misjudged is set on a lost peer if it may be this one that was cut off.
	misjudged bool
	misses    int

	// In ticks: when the health last changed, when the peer last sent anything,
	// when it is next probed, and the wait after that if it is lost.
	since, heard, probeAt, backoff int
	// mergingUntil is the tick by which a peer that was lost should be linked again.
	mergingUntil int
	lastRequest  uint64

	needsAudit  bool
	difference  uint64 // of the digests at the last probe
	reconciling bool
}

// maxRoster bounds the peers that hints alone can make this one remember.
const maxRoster = 4096

func (r *roster) member(p ring.Peer) *member {
	m := r.members[p]
	if m == nil {
		if r.members == nil {
			r.members = map[ring.Peer]*member{}
		}
		m = &member{peer: p, since: r.ticks, heard: r.ticks, probeAt: r.ticks + probeEvery}
		r.members[p] = m
		r.order = append(r.order, m)
	}
	return m
}

func (r *roster) set(m *member, h health) {
	if (m.health == lost) != (h == lost) {
		r.version++
	}
	if m.health == lost && h != lost {
		m.needsAudit = true // it may have been in a graph of its own
		m.mergingUntil = r.ticks + mergeTicks
		r.mergingUntil = m.mergingUntil
	}
	m.health, m.since, m.backoff, m.misjudged = h, r.ticks, 1, false
	if h == well {
		m.misses, m.leaving, m.forGood = 0, false, false
	}
}

// with runs f on a peer's entry, if it has one.
func (r *roster) with(p ring.Peer, f func(*member) bool) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	m := r.members[p]
	return m != nil && f(m)
}

func (r *roster) now() int {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.ticks
}

func (r *roster) stamp() uint64 {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.requests
}

func (r *roster) changes() uint64 {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.version
}

// answered notes a reply, and reports whether the peer had been in doubt.
func (r *roster) answered(p ring.Peer) (recovered bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	m := r.member(p)
	m.met, m.heard = true, r.ticks
	if recovered = m.health != well; recovered {
		r.set(m, well)
	}
	return recovered
}

// admit notes a request that only a member sends, and reports whether the peer
// had been given up. Only a reply shows that it is well.
func (r *roster) admit(p ring.Peer) (revived bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	m := r.member(p)
	m.met, m.misses = true, min(m.misses, 1)
	if revived = m.health == lost; revived {
		r.set(m, suspect)
		m.misses, m.leaving, m.forGood = 0, false, false
	}
	return revived
}

// heardFrom notes any request.
func (r *roster) heardFrom(p ring.Peer) {
	r.with(p, func(m *member) bool {
		r.requests++
		m.heard, m.lastRequest = r.ticks, r.requests
		if m.health == lost {
			m.probeAt = r.ticks
		}
		return true
	})
}

// missed notes silence, and reports whether it is the first.
func (r *roster) missed(p ring.Peer) (first bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.members[p] == nil && len(r.order) >= maxRoster {
		return false
	}
	m := r.member(p)
	m.misses++
	if first = m.health == well; first {
		r.set(m, suspect)
	}
	return first
}

// gone gives up a peer that has said that it is stopping, unless it has been
// heard from since the question was sent: it may have restarted.
func (r *roster) gone(p ring.Peer, sent uint64) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	m := r.member(p)
	if m.health == lost || m.lastRequest > sent && !m.leaving {
		return false
	}
	r.set(m, lost)
	m.met, m.leaving = m.met && !m.forGood, false
	return true
}

// remember notes a member of an earlier run that does not answer.
func (r *roster) remember(p ring.Peer, h health) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.members[p] == nil {
		m := r.member(p)
		m.met, m.probeAt, m.misses = true, r.ticks, 1
		r.set(m, h)
	}
}

// farewell notes that a peer says it is stopping, and reports whether that is news.
func (r *roster) farewell(p ring.Peer, forGood bool) bool {
	return r.with(p, func(m *member) bool {
		news := !m.leaving && m.health != lost
		m.leaving, m.forGood = m.health != lost, forGood
		m.met = m.met && (!forGood || m.health != lost)
		return news
	})
}

// justLeft reports whether a peer left for good so lately that its requests may still arrive.
func (r *roster) justLeft(p ring.Peer) bool {
	return r.with(p, func(m *member) bool { return m.health == lost && m.forGood && r.ticks-m.since < giveUpTicks })
}

// doubt has a peer probed soon, on another's word that it is dead.
func (r *roster) doubt(p ring.Peer) {
	r.with(p, func(m *member) bool {
		if m.health == well {
			m.probeAt = 0
		}
		return true
	})
}

// distrustLosses gives each lost peer the usual time again, should it be named.
func (r *roster) distrustLosses() {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, m := range r.order {
		m.misjudged = m.health == lost && m.met
	}
}

// nudge reports whether a peer that another has named is lost, and if so has it
// probed soon.
func (r *roster) nudge(p ring.Peer) bool {
	return r.with(p, func(m *member) bool {
		if m.misjudged {
			r.set(m, suspect)
			m.misses = 1
		}
		if m.health == lost {
			m.probeAt = min(m.probeAt, r.ticks+probeEvery)
		}
		return m.health == lost
	})
}

func (r *roster) isLost(p ring.Peer) bool {
	return r.with(p, func(m *member) bool { return m.health == lost })
}

func (r *roster) isWell(p ring.Peer) bool {
	return r.with(p, func(m *member) bool { return m.health == well })
}

// isJustBack reports whether a peer was given up so lately that it may still be merging.
func (r *roster) isJustBack(p ring.Peer) bool {
	return r.with(p, func(m *member) bool { return r.ticks < m.mergingUntil })
}

// isOurs reports whether a peer is a member that has not been given up, now or lately.
func (r *roster) isOurs(p ring.Peer) bool {
	return r.with(p, func(m *member) bool { return m.met && m.health != lost && r.ticks >= m.mergingUntil })
}

// worthAsking is false for a peer that has missed twice running. From then on
// only probes wait for it.
func (r *roster) worthAsking(p ring.Peer) bool {
	return !r.with(p, func(m *member) bool { return m.health == lost || m.misses >= 2 })
}

func (r *roster) wantAudit(p ring.Peer) {
	r.with(p, func(m *member) bool {
		m.needsAudit = true
		return true
	})
}

// differsAgain reports whether a peer's digest is off just as it was at the last
// probe. If so the caller must reconcile, and then say that it has.
func (r *roster) differsAgain(p ring.Peer, difference uint64) bool {
	return r.with(p, func(m *member) bool {
		again := difference != 0 && difference == m.difference && !m.reconciling
		m.difference, m.reconciling = difference, m.reconciling || again
		if difference != 0 && !again {
			m.probeAt = min(m.probeAt, r.ticks+1)
		}
		return again
	})
}

func (r *roster) reconciled(p ring.Peer) {
	r.with(p, func(m *member) bool {
		m.difference, m.reconciling = 0, false
		return true
	})
}

// pick returns a member that is not among except, a well one if possible, or
// the zero Peer.
func (r *roster) pick(random uint64, except []ring.Peer) (picked ring.Peer) {
	r.mu.Lock()
	defer r.mu.Unlock()
	count := uint64(len(r.order))
	for i := range count {
		m := r.order[(random%count+i)%count]
		if m.health == lost || !m.met || slices.Contains(except, m.peer) {
			continue
		}
		if picked = m.peer; m.health == well {
			break
		}
	}
	return picked
}

func (r *roster) census() (known, suspects, gone []ring.Peer) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, m := range r.order {
		switch {
		case !m.met:
		case m.health == lost:
			gone = append(gone, m.peer)
		case m.health == suspect && m.misses > 0:
			known, suspects = append(known, m.peer), append(suspects, m.peer)
		default:
			known = append(known, m.peer)
		}
	}
	return known, suspects, gone
}
