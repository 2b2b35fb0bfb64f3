package host

import (
	"cmp"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/agree"
	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/descriptor"
	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/timing"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

// replica is all that a host keeps in memory for a bucket. The table's lock guards it, and
// tasks work on copies. Its slices are replaced, never changed.
type replica struct {
	*descriptor.Descriptor
	stored
	closure
	contents
	heat
	standing
	wishes
}

// stored is what a replica's note has besides its descriptor.
type stored struct {
	acceptor agree.Acceptor
	// inStep is when it was last known to have every write that a quorum had.
	inStep time.Time
	// horizon is the time before which it may have forgotten deletions, or zero.
	horizon time.Time
}

// closure is why a replica does not serve, besides its acceptor. Only the table's transitions change it.
type closure struct {
	// decisionStored is set once the chosen change is on disk, and so every write before it.
	decisionStored bool
	// relic is set if the descriptor names another store than this one.
	relic bool
	// abandoned is set if this peer founded the bucket alone, and has joined a network since.
	abandoned bool
	// ceded is set once other buckets have been seen to serve all of its range.
	ceded bool
	// superseded is set while a higher replica here overlaps it.
	superseded bool
	// dropping is set while its note is being deleted.
	dropping bool
}

// standing is what has been found out about the bucket. Times are ticks, and zero for none.
type standing struct {
	// checked is set once it has been filled, or has caught up with a quorum, in this run.
	// verified is set from a comparison for as long as a quorum stays live.
	checked, verified bool
	// confirmed has a bit for each voter that has been seen filled.
	confirmed uint32
	// absorbed are the hosts whose rows it took in when it was filled.
	absorbed []ring.Peer
	// savedInStep is the inStep that is on disk.
	savedInStep time.Time
	// lostSince is set while its voters give no quorum, crowdedSince while the graph shows
	// a foreign node in its range, and contestedSince while it holds out against a rival.
	lostSince, crowdedSince, contestedSince int
	// crowdedFor is for how long it had been crowded when it last looked into that.
	crowdedFor int
	// sealedAt is when it accepted a change, and succeeded is set once other buckets serve its range.
	sealedAt  int
	succeeded bool
}

// wishes are what its next change should take into account. Times are ticks.
type wishes struct {
	// cuts have been asked for, or would spread its load, or are the edges of a rival.
	cuts []ring.Key
	// yielded is the bucket on the right, if that is said to have yielded.
	yielded *descriptor.Descriptor
	// rivals are buckets that are said to overlap it.
	rivals []*descriptor.Descriptor
	// unfit are the hosts that have declined it, and are passed over until unfitUntil.
	unfit      []ring.Peer
	unfitUntil int
	// wantedSince is when this voter first saw the need, and votedAt when another last proposed.
	wantedSince, votedAt int
	// doubtedSince is when it first refused a change for its hosts.
	doubtedSince int
	// round is the highest of the ballots that its own proposals have met.
	round uint64
}

// state is derived, so that it cannot disagree with the facts.
func (r *replica) state() wire.ReplicaState {
	switch {
	case r.relic:
		return wire.Relic
	case r.decisionStored && r.acceptor.Change.Yields():
		return wire.Yielded
	case r.decisionStored:
		return wire.Decided
	case r.abandoned || r.ceded || r.superseded:
		return wire.Closed
	case r.acceptor.Sealed():
		return wire.Sealed
	}
	return wire.Serving
}

// retiring reports whether all that is left for it is to see its rows elsewhere, and go.
func (r *replica) retiring() bool { return r.decisionStored || r.givenUp() }

// givenUp reports whether it gives way to any bucket, and so outranks none.
func (r *replica) givenUp() bool { return r.relic || r.abandoned || r.ceded }

// mayPropose holds also for one that is superseded, which may have to split at a rival's edges.
func (r *replica) mayPropose() bool { return !r.retiring() && !r.acceptor.Sealed() }

// successors returns those of the chosen change, if that is on disk.
func (r *replica) successors() []*descriptor.Descriptor {
	if !r.decisionStored {
		return nil
	}
	return r.acceptor.Change.Successors
}

func (r *replica) copy() descriptor.Copy {
	c := descriptor.Copy{Generation: r.Generation, InStep: r.inStep}
	switch {
	case !r.abandoned || r.relic:
	case r.Number == 1:
		c.Unshared = true
	default: // it was recovered alone, and knows nothing of what the peer did after its backup
		c.InStep = time.UnixMilli(min(r.inStep.UnixMilli(), r.Born))
	}
	return c
}

func (r *replica) confirm(host ring.Peer) {
	if i := r.Voters.IndexOf(host); i >= 0 {
		r.confirmed |= 1 << i
	}
}

// learnHorizon takes in that of a sibling or a source.
func (s *stored) learnHorizon(horizon time.Time) {
	if horizon.After(s.horizon) {
		s.horizon = horizon
	}
}

// since sets a tick that is not set, and returns how long ago that is.
func since(tick *int, now int) int {
	*tick = cmp.Or(*tick, now)
	return now - *tick
}

// addTo counts the replica in a host's progress.
func (r *replica) addTo(p *records.Progress, v *view, now, size int) {
	p.Buckets++
	if r.state() != wire.Serving || r.dirtySince != 0 || r.oversize(size) && v.hasQuorum(r.Voters) {
		p.Unsettled++
	}
	switch {
	case r.relic:
		p.Unconverted++
		fallthrough
	case r.retiring():
		if !r.succeeded && (r.relic || r.decisionStored && now > r.sealedAt+timing.SuspectTicks) {
			p.NoQuorum++
		}
	case !r.superseded:
		if len(r.Voters) == 2 {
			p.FirstVoters = ring.Union(p.FirstVoters, r.Voters[0].Host)
		}
		absent := v.absent(r.Voters)
		if p.Absent = ring.Union(p.Absent, absent...); len(absent) > 0 {
			p.Degraded++
		}
		if !v.hasQuorum(r.Voters) || r.lostSince != 0 && now > r.lostSince+timing.TurnTicks {
			p.NoQuorum++
		}
	}
}
