package bucket

import (
	"time"

	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/timing"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

// replica is all that a host keeps in memory for a bucket. Only its start is stored, once
// it has been filled. The table's lock guards it, and others work on copies.
type replica struct {
	start, end ring.Key
	// ceiling is the lowest fence since upkeep last began to read the graph for the end.
	ceiling ring.Key
	// doubt is set if it took on a range just after so many members died that a whole bucket
	// there may be with them. It is the count of revivals at which it must be filled again.
	doubt uint64
	// awaited is the bucket at its end, while that has yet to be filled.
	awaited bucket
	state   wire.ReplicaState
	// incarnation is that of the graph in which the replica was filled.
	incarnation uint64
	// siblings is replaced, never changed. announced are those that have announced themselves
	// during the current step, whose older answers must not take them out again.
	siblings, announced []ring.Peer
	// shelters is set if it has kept a row from being handed over as a stray.
	shelters bool
	// opener is charged for the replica, from the tick openedAt until it is worth a node.
	opener    ring.Peer
	openedAt  int
	neverHeld bool

	// tally is nil if the rows have changed since, which version counts. rows, bytes and
	// the deadlines are those of the last tally, with the later writes.
	tally       *tally
	version     int
	rows, bytes int
	// highest is no less than the last key of its rows. It is the zero key until a tally has shown one.
	highest ring.Key
	deadlines

	// The rest is in ticks. dirtySince is set until the siblings are known to hold the same.
	dirtySince, writtenAt, grewAt int
	// emptySince is set while it has no row, and handedAt once it has handed over.
	emptySince, handedAt int
	splitAfter           int
	// reviewAt is set while the end looks wrong. Mostly a fence is on its way, and clears it.
	reviewAt int
	// reofferAt is set if a sibling has refused records, which it has so many times in a row.
	reofferAt, refusals int
	// unlinking is set once it has begun to leave the graph.
	unlinking bool
	work      work
}

func (r *replica) span() ring.Span { return ring.Span{From: r.start, To: r.end} }

func (r *replica) report() wire.Replica {
	return wire.Replica{State: r.state, End: r.end, Siblings: r.siblings}
}

// takesWrites holds also for a replica that is not ready, so that it misses nothing that
// is written after it has copied.
func (r *replica) takesWrites() bool { return r.state != wire.Absent && r.state != wire.HandingOver }

func (r *replica) oversize(size, times int) bool {
	return r.rows > times*size || r.bytes > times*maxBytes && r.rows > 1
}

// tallied answers a count of the whole replica from memory, if it can.
func (r *replica) tallied(read wire.Read, window ring.Span, now time.Time) (wire.Slice, bool) {
	if r.tally == nil || r.tally.partial || !read.Tally || read.Limit != 0 || read.Reverse || read.Filters() || window != r.span() {
		return wire.Slice{}, false
	}
	if read.Tombstones {
		return r.tally.all, true
	}
	return r.tally.live, now.UnixMilli() < r.tally.expiry
}

// dueToRetire never holds for the first bucket.
func (r *replica) dueToRetire(now int) bool {
	return r.state == wire.Ready && r.emptySince != 0 && now >= r.emptySince+timing.RetireTicks && r.start != ring.FirstName
}
