package member

import (
	"context"
	"slices"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

// clocksAsked is how many members MeasureClock probes.
const clocksAsked = 3

// clocked records how far this peer's clock was ahead of another's.
func (t *Table) clocked(p ring.Peer, offset time.Duration) {
	t.mu.Lock()
	defer t.unlock()
	if e := t.entries[p]; e != nil {
		e.clockOffset, e.clocked = offset, true
	}
}

// ClockOffset returns how far this peer's clock is ahead of the live members', as their
// latest probes showed. It is negative for a slow clock.
func (t *Table) ClockOffset() (offset time.Duration, known bool) {
	t.mu.Lock()
	defer t.unlock()
	var offsets []time.Duration
	for _, e := range t.order {
		if e.clocked && e.state == Alive {
			offsets = append(offsets, e.clockOffset)
		}
	}
	return median(offsets), len(offsets) > 0
}

// median takes the one nearer to zero of two in the middle, so that one wrong clock among
// three is not blamed on this peer.
func median(offsets []time.Duration) time.Duration {
	if len(offsets) == 0 {
		return 0
	}
	slices.Sort(offsets)
	low, high := offsets[(len(offsets)-1)/2], offsets[len(offsets)/2]
	return min(max(low, 0), high)
}

// MeasureClock is ClockOffset by fresh probes of a few members. It is zero if none answers.
func (l *Local) MeasureClock(ctx context.Context) time.Duration {
	members := l.Members.Snapshot().Up
	members = members[:min(len(members), clocksAsked)]
	began := l.Env.Now()
	var offsets []time.Duration
	for i, message := range l.Hedged(ctx, wire.ToEach(members, &wire.Probe{})) {
		if reply, ok := message.(*wire.Probed); ok {
			offsets = append(offsets, offsetOf(reply, began, l.Env.Now()))
			l.Members.clocked(members[i], offsets[len(offsets)-1])
		}
	}
	return median(offsets)
}

// offsetOf returns the least offset that fits a reply, so that a slow reply is not taken for a wrong clock.
func offsetOf(reply *wire.Probed, sent, received time.Time) time.Duration {
	theirs := time.UnixMilli(reply.Clock)
	return min(max(sent.Sub(theirs), 0), received.Sub(theirs)).Truncate(time.Millisecond)
}

// Slowness returns how far this peer's clock is behind the members', or zero. It asks them if no probe has shown that yet.
func (l *Local) Slowness(ctx context.Context) time.Duration {
	offset, known := l.Members.ClockOffset()
	if !known {
		offset = l.MeasureClock(ctx)
	}
	return max(-offset, 0)
}
