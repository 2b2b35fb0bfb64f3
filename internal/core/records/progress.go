package records

import (
	"errors"

	"github.com/skipgraph/skipgraph/internal/core/ring"
)

// ErrNowhereToGo means that a peer cannot leave, because no other can take its replicas.
var ErrNowhereToGo = errors.New("no other host can take this peer's replicas")

// Progress is what a layout has, and has left to do.
type Progress struct {
	// CatchingUp is set until this host holds all that it should. It is set again while one of
	// its buckets has no quorum.
	CatchingUp bool
	// Unsettled counts the work that is left on replicas and on pending writes.
	Unsettled int
	// Buckets counts the replicas here. Degraded counts those of them that lack a live voter,
	// and NoQuorum those that lack too many.
	Buckets, Degraded, NoQuorum int
	// Absent are the voters that they lack, and the members that an upgrade waits for.
	Absent []ring.Peer
	// FirstVoters are those of the buckets here that have two voters. Each can go on without the other.
	FirstVoters []ring.Peer
	// Unconverted counts the replicas from a backup or from format 1 that no bucket has taken over yet.
	Unconverted int
	// Outbox counts the writes that are pending, and SetAside the records that are kept out of the index.
	Outbox, SetAside int
	// Queued are the names of a few of the pending writes.
	Queued []string
	// Refused counts the pending writes that their hosts refused later. Refusals are the last few.
	Refused  int
	Refusals []RefusedError
}

// Hole is a range that no quorum serves, and the voters that it lacks.
type Hole struct {
	ring.Span
	Absent []ring.Peer
}
