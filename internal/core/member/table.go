package member

import (
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/timing"
)

// maxEntries bounds the peers that hints alone can put in the table.
const maxEntries = 4096

// Table holds the state of each peer that this one has dealt with. Its lock is the
// innermost of the core: it may be taken while any other is held.
type Table struct {
	self        ring.Peer
	allow       func(ring.Peer) bool
	subscribers []func(Event)
	ticks       atomic.Int64
	version     atomic.Uint64

	mu      sync.Mutex
	entries map[ring.Peer]*entry
	order   []*entry // the same, in an order that replays
	unsent  []Event
	// justDead are those that were declared dead in the last timing.RumourTicks.
	justDead []*entry
	// messages counts those received, to tell which came after a wave went out.
	messages uint64
	// lastAnswer is the tick of the last reply from anybody.
	lastAnswer int
	restart    restart
	// revivedUntil is the latest of the entries' own.
	revivedUntil int
}

type entry struct {
	peer   ring.Peer
	state  State
	reason Reason
	// doubtful is set on a dead peer if it may be this peer that was cut off.
	doubtful bool
	// misses counts the requests that failed in a row, and probes those made while down.
	misses, probes int
	// In ticks: the last transition, the last message, and the next probe.
	since, heard, probeAt  int
	revivedUntil           int
	lastRequest, lastReply uint64
	// rejoining is set on a revived peer for as long as it says that it is.
	rejoining bool
	pace      pace
	// clockOffset is how far this peer's clock was ahead of that one's, if it has been clocked.
	clockOffset time.Duration
	clocked     bool
}

// Subscribe has f told of every transition. It must be called before the peer starts.
//
// f runs on the task that caused the transition, and must not block. That task holds
// no lock when a peer dies, but may hold the graph's for any other event.
func (t *Table) Subscribe(f func(Event)) { t.subscribers = append(t.subscribers, f) }

// Now returns the number of ticks since the peer started.
func (t *Table) Now() int { return int(t.ticks.Load()) }

// Version changes with every transition, before any other task can see the new state.
// Events may come later than that.
func (t *Table) Version() uint64 { return t.version.Load() }

// unlock releases the lock, and then sends the events of the changes made under it.
func (t *Table) unlock() {
	events := t.unsent
	t.unsent = nil
	t.mu.Unlock()
	for _, event := range events {
		for _, notify := range t.subscribers {
			notify(event)
		}
	}
}

// entry returns p's entry. A new one is Unknown, and the caller must move it on.
func (t *Table) entry(p ring.Peer) *entry {
	e := t.entries[p]
	if e == nil {
		e = &entry{peer: p, heard: t.Now(), probeAt: t.Now() + timing.ProbeTicks}
		t.entries[p], t.order = e, append(t.order, e)
	}
	return e
}

// move is the only place where a state changes.
func (t *Table) move(e *entry, to State, reason Reason) {
	event := Event{e.peer, e.state, to, reason}
	if event.Revived() {
		e.revivedUntil = t.Now() + timing.RevivedTicks
		e.misses, t.revivedUntil = 0, e.revivedUntil
	}
	if event.Died() {
		e.rejoining = false
		t.restart.onDeath(event, t.Now())
	}
	if to == Dead && !slices.Contains(t.justDead, e) {
		t.justDead = append(t.justDead, e)
	}
	e.state, e.reason, e.since, e.probes, e.doubtful = to, reason, t.Now(), 0, false
	if event.From != to {
		t.version.Add(1)
		t.unsent = append(t.unsent, event)
	}
}

// declareDead takes a peer down: as Dead if it is a member that may return, else as Left.
func (t *Table) declareDead(e *entry, reason Reason) {
	if e.state.IsUp() && reason != saidLeaving && reason != excluded {
		t.move(e, Dead, reason)
	} else {
		t.move(e, Left, reason)
	}
}

// Answered records a reply. It does not disprove a farewell, since the peer may have
// sent the reply first.
func (t *Table) Answered(p ring.Peer) { t.answered(p, false) }

func (t *Table) answered(p ring.Peer, afterFarewell bool) {
	t.mu.Lock()
	defer t.unlock()
	e := t.entry(p)
	t.messages++
	e.heard, e.misses, e.lastReply, e.pace = t.Now(), 0, t.messages, pace{roundTrip: e.pace.roundTrip}
	if e.state != Alive && (e.state != Stopping || afterFarewell) {
		t.move(e, Alive, answered)
	}
	t.endSilence()
}

// endSilence doubts the verdicts that were reached while nobody at all answered.
func (t *Table) endSilence() {
	if t.Now()-t.lastAnswer >= timing.SuspectTicks {
		for _, e := range t.order {
			e.doubtful = e.doubtful || e.state == Dead && e.reason == suspicionExpired && e.since > t.lastAnswer
		}
	}
	t.lastAnswer = t.Now()
}

// Admit records a request that only a member sends. That does not clear a peer of
// suspicion, since it may be able to send but not to receive.
func (t *Table) Admit(p ring.Peer) {
	if p == t.self {
		return
	}
	t.mu.Lock()
	defer t.unlock()
	e := t.entry(p)
	e.misses = min(e.misses, 1)
	switch {
	case e.state == Unknown:
		t.move(e, Alive, requested)
	case e.state == Left && e.reason == saidLeaving && t.Now()-e.since < timing.SuspectTicks:
		t.move(e, Stopping, saidLeaving) // the farewell may have overtaken this request
	case !e.state.IsUp():
		t.move(e, Suspect, requested)
	}
}

// heardFrom records any request. The sender may be a client, so it adds no entry.
func (t *Table) heardFrom(p ring.Peer) {
	t.mu.Lock()
	defer t.unlock()
	if e := t.entries[p]; e != nil {
		t.messages++
		if e.heard, e.lastRequest = t.Now(), t.messages; e.state.IsDown() {
			e.probeAt = t.Now()
		}
	}
}

// missed records a request that got no reply.
func (t *Table) missed(p ring.Peer) {
	t.mu.Lock()
	defer t.unlock()
	if t.entries[p] == nil && len(t.order) >= maxEntries {
		return
	}
	e := t.entry(p)
	switch e.misses++; e.state {
	case Unknown:
		t.move(e, Unconfirmed, missedReply)
	case Alive:
		t.move(e, Suspect, missedReply)
	}
}

// stamp returns the count of messages received, to be passed to gone.
func (t *Table) stamp() uint64 {
	t.mu.Lock()
	defer t.unlock()
	return t.messages
}

// gone records that a peer has stopped, as shown by a question sent at the given
// stamp. If it has sent a request since then it may have restarted, and stays up.
func (t *Table) gone(p ring.Peer, sent uint64) {
	t.mu.Lock()
	defer t.unlock()
	switch e := t.entry(p); {
	case e.state == Stopping:
		t.declareDead(e, e.reason)
	case !e.state.IsDown() && e.lastRequest <= sent:
		t.declareDead(e, saidGone)
	}
}

// farewell records a peer's word that it is stopping, or leaving for good.
func (t *Table) farewell(p ring.Peer, reason Reason) {
	t.mu.Lock()
	defer t.unlock()
	switch e := t.entries[p]; {
	case e == nil:
	case e.state.IsUp():
		t.move(e, Stopping, reason)
	case e.state.IsDown() && reason == saidLeaving:
		t.move(e, Left, reason)
	}
}

// restore adds a member of an earlier run that has not answered, as Suspect or Dead.
func (t *Table) restore(p ring.Peer, state State) {
	t.mu.Lock()
	defer t.unlock()
	if e := t.entry(p); e.state == Unknown {
		e.probeAt, e.misses = t.Now(), 1
		t.move(e, state, silentAtStart)
	}
}

// ProbeBy makes a live peer's next probe due at the given tick, if that is sooner.
func (t *Table) ProbeBy(p ring.Peer, tick int) {
	t.mu.Lock()
	defer t.unlock()
	if e := t.entries[p]; e != nil && e.state == Alive {
		e.probeAt = min(e.probeAt, tick)
	}
}

// DoubtDeaths is for a peer that finds that it was the one cut off. Each dead peer
// becomes a suspect again when another peer names it.
func (t *Table) DoubtDeaths() {
	t.mu.Lock()
	defer t.unlock()
	for _, e := range t.order {
		e.doubtful = e.state == Dead
	}
}

// GiveUpDead takes the dead members for peers that have left, so that they are soon forgotten.
func (t *Table) GiveUpDead() {
	t.mu.Lock()
	defer t.unlock()
	for _, e := range t.order {
		if e.state == Dead {
			t.move(e, Left, givenUp)
		}
	}
}

// Absent reports whether a peer that another has named is excluded or down. Being
// named makes a peer that is down worth another probe soon.
func (t *Table) Absent(p ring.Peer) bool {
	if !t.allow(p) {
		return true
	}
	t.mu.Lock()
	defer t.unlock()
	e := t.entries[p]
	if e == nil || !e.state.IsDown() {
		return false
	}
	if e.doubtful {
		t.move(e, Suspect, namedAgain)
		e.misses = 1
		return false
	}
	e.probeAt = min(e.probeAt, t.Now()+timing.ProbeTicks)
	return true
}

// IsDown reports whether a peer has been declared dead, or has left.
func (t *Table) IsDown(p ring.Peer) bool {
	t.mu.Lock()
	defer t.unlock()
	e := t.entries[p]
	return e != nil && e.state.IsDown()
}

// Status returns what is known of a peer.
func (t *Table) Status(p ring.Peer) Status {
	s := Status{Excluded: !t.allow(p)}
	t.mu.Lock()
	defer t.unlock()
	if e := t.entries[p]; e != nil {
		s.State, s.Failing, s.Revived = e.state, e.state.IsDown() || e.misses >= 2, t.Now() < e.revivedUntil
		s.Late, s.RoundTrip = e.pace.late, e.pace.roundTrip
		s.Departed = e.state == Left && e.reason == saidLeaving
	}
	return s
}

// Pick returns a member that is up and not among except, or else the zero Peer. It
// prefers one that is Alive.
func (t *Table) Pick(random uint64, except []ring.Peer) (picked ring.Peer) {
	t.mu.Lock()
	defer t.unlock()
	count := uint64(len(t.order))
	for i := range count {
		if e := t.order[(random%count+i)%count]; e.state.IsUp() && !slices.Contains(except, e.peer) {
			if picked = e.peer; e.state == Alive {
				break
			}
		}
	}
	return picked
}

// Snapshot lists the members. Suspects are those of Up that have missed a reply.
type Snapshot struct{ Up, Suspects, Dead []ring.Peer }

// Snapshot returns the members as they are now.
func (t *Table) Snapshot() (s Snapshot) {
	t.mu.Lock()
	defer t.unlock()
	for _, e := range t.order {
		if e.state.IsUp() {
			s.Up = append(s.Up, e.peer)
		}
		if e.state == Suspect && e.misses > 0 {
			s.Suspects = append(s.Suspects, e.peer)
		}
		if e.state == Dead {
			s.Dead = append(s.Dead, e.peer)
		}
	}
	return s
}
