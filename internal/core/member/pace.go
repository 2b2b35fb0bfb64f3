package member

import (
	"time"

	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/timing"
)

// pace is how promptly a peer answers. Any reply clears all but roundTrip.
type pace struct {
	// roundTrip follows that of probes: up at once, and down by halves.
	roundTrip time.Duration
	// hedgedAt is when the peer was probed because a request was overdue.
	hedgedAt time.Time
	late     bool
}

func (p pace) patience() time.Duration {
	if p.roundTrip == 0 {
		return 2 * timing.MinHedge // the first request has to dial too
	}
	return min(max(2*p.roundTrip, timing.MinHedge), timing.MaxHedge)
}

func (t *Table) timed(p ring.Peer, roundTrip time.Duration) {
	t.mu.Lock()
	defer t.unlock()
	if e := t.entries[p]; e != nil {
		e.pace.roundTrip = max(roundTrip, (e.pace.roundTrip+roundTrip)/2, 1)
	}
}

// patience returns the time after which a request to the quickest of the peers is overdue.
func (t *Table) patience(peers []ring.Peer) time.Duration {
	t.mu.Lock()
	defer t.unlock()
	least := timing.MaxHedge
	for _, p := range peers {
		var known pace
		if e := t.entries[p]; e != nil {
			known = e.pace
		}
		least = min(least, known.patience())
	}
	return least
}

// overdue is told of a request that is still unanswered. Unless the peer has answered
// another since the stamp, it first asks for a probe, and later finds the peer late.
func (t *Table) overdue(p ring.Peer, since uint64, now time.Time) (probe, late bool) {
	t.mu.Lock()
	defer t.unlock()
	if t.entries[p] == nil && len(t.order) >= maxEntries {
		return false, false
	}
	e := t.entry(p)
	switch {
	case e.lastReply > since:
	case e.pace.hedgedAt.IsZero():
		e.pace.hedgedAt, probe = now, true
	case now.Sub(e.pace.hedgedAt).Abs() >= e.pace.patience():
		e.pace.late = true
	}
	if e.state == Unknown {
		t.move(e, Unconfirmed, overdueReply)
	}
	return probe, e.pace.late
}
