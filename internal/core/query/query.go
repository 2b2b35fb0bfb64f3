// Package query has the one type in which a question about records travels, from the
// library's options and the program's flags down to the hosts.
//
// Each boundary has one codec for it: internal/core/wire between members, internal/program/api
// for HTTP, and internal/node/gateway for thin clients.
package query

import (
	"reflect"
	"slices"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/ring"
)

// MaxPublishers is the most publishers that hosts are asked to pick out.
const MaxPublishers = 256

// Query selects records, and says in what form they come. Begin with [All]: the window of
// the zero Query is empty.
type Query struct {
	// The first group goes to the hosts: see [Query.ForHosts].

	Window  ring.Span
	Reverse bool
	// Limit, unless zero, is how many records are wanted. A host may end the window there.
	Limit int
	// Publishers are in order. With nil the query selects all, and with an empty list none.
	Publishers []ring.Peer
	// glob is set by [Query.Match].
	glob *pattern
	// Brief lets records come without their values.
	Brief bool
	// Tombstones also selects what the layout remembers of records that have ended. Those
	// are Deleted, and have an expiry if that is what ended them.
	Tombstones bool

	// The rest is for the peer that runs the query.

	// Proofs has each signature checked on its own, also that of a record that comes
	// straight from its publisher, since others will rely on it.
	Proofs bool
	// Signed has what Tombstones selects come as it is stored, with its signature.
	Signed bool
	// Local answers from this peer's mirror, and asks nobody. InStep, if set, is told when that last had every change.
	Local  bool
	InStep *time.Time
	// MaxBytes, unless zero, ends the answer with the record whose name and value reach it.
	MaxBytes int64
	// Cursor is the token of the row that a listing goes on after.
	Cursor string
	// Delimiter, unless empty, rolls up the names that have it somewhere after Prefix.
	// [Query.NarrowToPrefix] sets Prefix.
	Delimiter, Prefix string

	// Initial has a watch begin with the records that exist already.
	Initial bool
	// Renewals has it report those too. Only owner placement can.
	Renewals bool
	// Resumable gives each event of a watch an ID. After, unless empty, is the ID to go on from.
	Resumable bool
	After     string

	// Fault is why one of the library's options could not be applied.
	Fault error

	// Trace, if set, adds up the cost. Report, if set, is shown it when the query has ended.
	Trace  *Trace
	Report func(Trace)
}

// Trace adds up the cost of reads.
type Trace struct {
	// Hops and Path are of the first read, until it had Located its start.
	Hops            int
	Path            []ring.Peer
	Located         bool
	Waves, Requests int
}

// All returns the query for every record.
func All() Query { return Query{Window: ring.AllNames} }

// AddPublishers selects these publishers, and those that were added before.
func (q *Query) AddPublishers(more ...ring.Peer) {
	all := append(append([]ring.Peer{}, q.Publishers...), more...)
	slices.SortFunc(all, ring.Peer.Compare)
	q.Publishers = slices.Compact(all)
}

// Filters reports whether the query may pass over a record in its window.
func (q Query) Filters() bool { return q.Publishers != nil || q.glob != nil }

// Selects reports whether a record in the window is asked for. Hosts and readers both apply it.
func (q Query) Selects(key ring.Key) bool {
	_, listed := slices.BinarySearchFunc(q.Publishers, key.Publisher, ring.Peer.Compare)
	return (listed || q.Publishers == nil) && (q.glob == nil || q.glob.matches(key.Name))
}

// HostsCanFilter reports whether hosts can be told all that [Query.Selects] goes by.
func (q Query) HostsCanFilter() bool {
	return q.Publishers == nil || len(q.Publishers) > 0 && len(q.Publishers) <= MaxPublishers
}

// ForHosts returns the part of q that hosts act on. Unless [Query.HostsCanFilter], it
// selects more than q does.
func (q Query) ForHosts() Query {
	sent := Query{Window: q.Window, Reverse: q.Reverse, Limit: q.Limit, Brief: q.Brief, Tombstones: q.Tombstones, glob: q.glob}
	if q.HostsCanFilter() {
		sent.Publishers = q.Publishers
	}
	return sent
}

// Watched returns the part of q that decides which changes a watch reports, and how.
func (q Query) Watched() Query {
	return Query{Window: q.Window.Intersect(ring.AllNames), Publishers: q.Publishers, glob: q.glob, Brief: q.Brief, Proofs: q.Proofs, Renewals: q.Renewals}
}

// SameWatch reports whether two watches get the same events, and so can share their reads.
func (q Query) SameWatch(other Query) bool {
	a, b := q.Watched(), other.Watched()
	a.glob, b.glob = nil, nil
	return q.Pattern() == other.Pattern() && reflect.DeepEqual(a, b)
}
