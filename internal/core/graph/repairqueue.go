package graph

import (
	"slices"

	"github.com/skipgraph/skipgraph/internal/core/env"
	"github.com/skipgraph/skipgraph/internal/core/member"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/timing"
)

// maxQueuedHints bounds what other peers can make a gap remember.
const maxQueuedHints = 128

// walkReason says why a gap is to be walked, and so whom the walk must ask.
type walkReason struct {
	// full names the ends whose links must all be asked. Other links are taken
	// on trust, and only hints that would be new links are confirmed.
	full  ends
	hints []ring.Key
	// ask are peers to ask whether or not they are links.
	ask []ring.Peer
	// An earlier walk led through the unfinished peers while they were still linking,
	// on the way from the resumed ends. It goes on from them, and skips those passed.
	unfinished, passed []ring.Peer
	resumed            ends
	// successorOnly corrects the level-0 link by asking only the node that it will point
	// at. Any other reason for the walk overrides it.
	successorOnly bool
	// notBefore is the tick until which the walk waits, unless it gets another reason.
	notBefore int
	// awaits are silent peers. The walk waits until one of them answers or is declared dead,
	// unless it gets another reason: all others would only say the same again.
	awaits []ring.Peer
}

func (r *walkReason) merge(other walkReason) {
	r.full |= other.full
	r.successorOnly = r.successorOnly && other.successorOnly
	r.resumed |= other.resumed
	r.notBefore = min(r.notBefore, other.notBefore)
	r.ask = union(r.ask, other.ask)
	if len(other.awaits) == 0 {
		r.awaits = nil
	}
	if len(r.unfinished) == 0 {
		r.unfinished, r.passed = other.unfinished, other.passed
	} else if len(other.unfinished) > 0 {
		// Only what both walks passed is certain to be done.
		r.unfinished = union(r.unfinished, other.unfinished)
		r.passed = slices.DeleteFunc(slices.Clone(r.passed), func(p ring.Peer) bool { return !slices.Contains(other.passed, p) })
	}
	for _, hint := range other.hints {
		if len(r.hints) == maxQueuedHints {
			r.full = bothEnds
			break
		}
		if !slices.Contains(r.hints, hint) {
			r.hints = append(r.hints, hint.Clone())
		}
	}
}

// waits reports whether it is too early for the walk.
func (r *walkReason) waits(members *member.Table) bool {
	decided := func(p ring.Peer) bool {
		state := members.Status(p).State
		return state != member.Suspect && state != member.Unconfirmed
	}
	return members.Now() < r.notBefore || len(r.awaits) > 0 && !slices.ContainsFunc(r.awaits, decided)
}

// inspection is the reason for a full walk that also asks a witness, if there is one.
func inspection(witness ring.Peer) walkReason {
	if witness.IsZero() {
		return walkReason{full: bothEnds}
	}
	return walkReason{full: bothEnds, ask: []ring.Peer{witness}}
}

func union(a, b []ring.Peer) []ring.Peer {
	a = slices.Clip(a)
	for _, p := range b {
		a = appendNew(a, p)
	}
	return a
}

// repairQueue holds the gaps that await a walk, each named by its left node. The
// slices may still name a gap that is no longer due.
type repairQueue struct {
	work env.Signal
	due  map[*node]*walkReason
	// urgent gaps have a level-0 link that may be wrong. Routine ones only lack spare
	// links. Postponed ones become one or the other at a later tick.
	urgent, routine, postponed []*node
	sweep                      sweep
	// vacancies are the gaps that lost spare links with a dead peer, the oldest first.
	vacancies []vacancy
	// deleters are the peers that have announced deletes since the walks' last wave.
	deleters []ring.Peer
}

// vacancy is a gap as it was when a peer's nodes were dropped from it.
type vacancy struct {
	peer ring.Peer
	gap  ring.Arc
}

// sweep is a walk of every gap, each also asking one member picked at random.
// Digests cannot show a link that both of its ends lack; a sweep finds those.
type sweep struct {
	wanted, running bool
	next            ring.Key
	notBefore       int // the tick
}

// note merges a reason into the gap's, and reports whether the gap was not yet due.
func (q *repairQueue) note(n *node, reason walkReason) bool {
	due, already := q.due[n]
	if !already {
		if q.due == nil {
			q.due = map[*node]*walkReason{}
		}
		due = &walkReason{notBefore: reason.notBefore, successorOnly: reason.successorOnly, awaits: reason.awaits}
		q.due[n] = due
	}
	due.merge(reason)
	return !already
}

// add queues a walk of n's gap.
func (q *repairQueue) add(n *node, reason walkReason) {
	if isNew := q.note(n, reason); n.mayBeMislinked() && (isNew || reason.full != 0) {
		q.urgent = append(q.urgent, n)
	} else if isNew {
		q.routine = append(q.routine, n)
	}
	q.work.Raise()
}

// postpone queues a walk that would learn nothing if it ran at once.
func (q *repairQueue) postpone(n *node, reason walkReason) {
	if q.note(n, reason) {
		q.postponed = append(q.postponed, n)
	}
}

// review has n's gap walked at the next tick if its stored link may be wrong.
func (q *repairQueue) review(n *node) {
	if n.mayBeMislinked() {
		q.postpone(n, walkReason{})
	}
}

func (q *repairQueue) hasWork() bool { return len(q.urgent)+len(q.routine) > 0 || q.sweep.running }

func (q *repairQueue) tick(members *member.Table) {
	if s, now := &q.sweep, members.Now(); s.wanted && !s.running && now >= s.notBefore {
		s.wanted, s.running, s.next, s.notBefore = false, true, ring.Start, now+timing.SweepTicks
	}
	q.resume(members)
}

// resume makes postponed walks due.
func (q *repairQueue) resume(members *member.Table) {
	postponed := q.postponed
	q.postponed = nil
	for _, n := range postponed {
		switch reason := q.due[n]; {
		case reason == nil:
		case reason.waits(members):
			q.postponed = append(q.postponed, n)
		case n.mayBeMislinked():
			q.urgent = append(q.urgent, n)
		default:
			q.routine = append(q.routine, n)
		}
	}
	if q.hasWork() {
		q.work.Raise()
	}
}

// hasVacancies reports whether any vacancy is due. Those of a restarting peer are not.
func (q *repairQueue) hasVacancies(restarting ring.Peer) bool {
	return len(q.vacancies) > 0 && q.vacancies[0].peer != restarting
}

// fillVacancies queues walks for the next vacancies, but for those that the dead peer has
// come back and filled itself.
func (q *repairQueue) fillVacancies(limit int, index *nodeIndex, restarting ring.Peer) {
	for ; limit > 0 && q.hasVacancies(restarting); limit-- {
		v := q.vacancies[0]
		q.vacancies = q.vacancies[1:]
		first := index.get(v.gap.From)
		if first == nil {
			first = index.before(v.gap.From)
		}
		for n := first; n != nil; {
			if !n.links.hasHost(v.peer) {
				q.add(n, walkReason{full: bothEnds})
			}
			if n = n.next; n == first || !v.gap.Contains(n.key) {
				break
			}
		}
	}
	if len(q.vacancies) == 0 {
		q.vacancies = nil
	}
}

// advanceSweep queues the sweep's next gaps, once no other is waiting.
func (q *repairQueue) advanceSweep(limit int, index *nodeIndex, witness func() ring.Peer) {
	if !q.sweep.running || len(q.urgent)+len(q.routine) > 0 {
		return
	}
	q.sweep.running = false
	index.tree.Ascend(&node{key: q.sweep.next}, func(n *node) bool {
		if limit--; limit < 0 {
			q.sweep.running, q.sweep.next = true, n.key
			return false
		}
		if q.note(n, inspection(witness())) {
			q.routine = append(q.routine, n)
		}
		return true
	})
}

// take returns up to limit gaps that are due, the urgent ones first.
func (q *repairQueue) take(limit int) (taken []*node) {
	for _, queue := range [...]*[]*node{&q.urgent, &q.routine} {
		for len(taken) < limit && len(*queue) > 0 {
			n := (*queue)[0]
			(*queue)[0], *queue = nil, (*queue)[1:]
			if q.due[n] != nil {
				taken = append(taken, n)
			}
		}
	}
	if len(q.due) == 0 {
		q.due, q.urgent, q.routine = nil, nil, nil
	}
	return taken
}
