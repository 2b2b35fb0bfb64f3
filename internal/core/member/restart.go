package member

import (
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/timing"
)

// restart is the one member, if any, that has stopped and is expected back in a moment.
type restart struct {
	peer ring.Peer
	// until is the tick at which the wait ends, and limit the furthest that it may be put off.
	until, limit int
}

// onDeath starts a wait, or ends it: with two members down, no repair can be spared.
func (r *restart) onDeath(e Event, now int) {
	switch {
	case !e.From.IsUp():
	case e.To == Dead && e.Announced() && now >= r.until:
		*r = restart{e.Peer, now + timing.RestartGraceTicks, now + timing.RejoinGraceTicks}
	default:
		r.until = 0
	}
}

// Restarting returns the member that has just said that it is stopping, or that is back
// and still rejoining, unless another has gone down since. Its level-0 links are repaired
// at once, but its spare links and its replicas can wait.
func (t *Table) Restarting() (p ring.Peer) {
	t.mu.Lock()
	defer t.unlock()
	if t.Now() < t.restart.until {
		return t.restart.peer
	}
	return p
}

// saidRejoining records a peer's word on whether it is rejoining. That matters only if it
// had been declared dead here, since this peer's intervals may then hide its nodes.
func (t *Table) saidRejoining(p ring.Peer, rejoining bool) {
	t.mu.Lock()
	defer t.unlock()
	e, now := t.entries[p], t.Now()
	if e == nil || !e.state.IsUp() {
		return
	}
	if e.rejoining = rejoining && now < e.revivedUntil; e.rejoining {
		e.revivedUntil = now + timing.RevivedTicks
		t.revivedUntil = e.revivedUntil
	}
	if r := &t.restart; r.peer == p && now < r.until {
		if r.until = 0; rejoining {
			r.until = min(now+timing.RestartGraceTicks, r.limit)
		}
	}
}
