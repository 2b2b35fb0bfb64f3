package timing

import (
	"math"
	"time"
)

// Backoff is a pause that grows with each failure in a row, from First up to Max.
type Backoff struct {
	First, Max time.Duration
	// Factor is what each pause is multiplied by. Zero means 2.
	Factor float64
}

// After returns the pause that follows so many earlier ones.
func (b Backoff) After(pauses int) time.Duration {
	if b.Factor == 0 {
		b.Factor = 2
	}
	return time.Duration(min(float64(b.First)*math.Pow(b.Factor, float64(pauses)), float64(b.Max)))
}

// The core's back-offs.
var (
	// DeadProbe spaces the probes of a dead peer.
	DeadProbe = Backoff{First: Tick, Max: 20 * Tick}
	// LinkRetry separates rounds of the linker that get nowhere. Jitter doubles it at most.
	LinkRetry = Backoff{First: time.Millisecond, Max: time.Second / 4}
	// ReadRetry separates the passes of a read.
	ReadRetry = Backoff{First: time.Millisecond, Max: time.Second / 2, Factor: 3}
	// WritePoll separates a publisher's questions to its hosts. It grows slowly,
	// because the last pause adds to the write's latency.
	WritePoll = Backoff{First: 2 * time.Millisecond, Max: time.Second / 4, Factor: 1.5}
	// ChangePoll separates questions about a step of a change that another host is taking.
	ChangePoll = Backoff{First: 8 * time.Millisecond, Max: time.Second / 2}
	// ResendRetry separates the attempts at pending writes.
	ResendRetry = Backoff{First: Tick, Max: 5 * Tick, Factor: 1.3}
	// CatchUpPoll separates the questions of a host that is catching up.
	CatchUpPoll = Backoff{First: 2 * time.Millisecond, Max: Tick, Factor: 1.3}
	// UpkeepRetry separates the attempts at a replica's upkeep. A member's return cuts it short.
	UpkeepRetry = Backoff{First: Tick, Max: 120 * Tick, Factor: 1.4}
	// WatchRetry separates a watch's reads of its holes.
	WatchRetry = Backoff{First: time.Second / 4, Max: 2 * time.Second}
	// Poll is for conditions that change too rarely to deserve a signal.
	Poll = Backoff{First: time.Millisecond, Max: time.Second / 10}
)

// Ticks returns how many ticks a duration takes, rounded up.
func Ticks(d time.Duration) int { return int((d + Tick - 1) / Tick) }
