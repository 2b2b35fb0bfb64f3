package records

import (
	"sync/atomic"
	"time"
)

// Sequence numbers this peer's writes.
type Sequence struct {
	last atomic.Uint64
	// recovered is the highest number among the versions that other peers have given back.
	recovered atomic.Uint64
}

// Next returns the time in nanoseconds, or more if that has been used. So a peer that
// has lost all but its key still supersedes what it wrote before.
func (s *Sequence) Next(now time.Time) uint64 {
	s.Advance(uint64(max(now.UnixNano(), 0)))
	return s.last.Add(1)
}

// Last returns the highest number that has been used.
func (s *Sequence) Last() uint64 { return s.last.Load() }

// Advance makes later numbers greater than seq.
func (s *Sequence) Advance(seq uint64) { raise(&s.last, seq) }

// Recover notes a version that this peer once wrote, had lost, and is about to store again.
func (s *Sequence) Recover(seq uint64) {
	s.Advance(seq)
	raise(&s.recovered, seq)
}

// Overtaken reports whether a write may yield to the newer version that a host has, given
// the version in this peer's store. It may if the stored one is a concurrent write. One that
// was recovered is older than the write, whatever its number: the clock has been set back.
func (s *Sequence) Overtaken(written, newer, stored uint64) bool {
	return stored > written && stored >= newer && stored > s.recovered.Load()
}

func raise(n *atomic.Uint64, to uint64) {
	for now := n.Load(); now < to && !n.CompareAndSwap(now, to); {
		now = n.Load()
	}
}
