package overlay

import (
	"fmt"
	"strings"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/scan"
	"github.com/skipgraph/skipgraph/protocol"
)

// QueryOption narrows or shapes a query. Bounds add up: a record must meet all
// of them, and bounds that cross give an empty answer.
type QueryOption func(*query)

// Trace is what a query cost.
type Trace struct {
	// Hops is how many peers were asked, one after another, until the start of
	// the range was found. Path lists them.
	Hops int
	Path []peer.ID
	// Waves counts round trips, and Requests the messages sent in them.
	Waves, Requests int
}

type query struct {
	*records.Query // a pointer keeps the type comparable, as it was released
	prefix         string
	delimiter      string
	cursor         string
	initial        bool
	traced         *Trace
	// resumable is set by Resume, and nobody by Publishers with no IDs.
	resumable, nobody bool
	resumeAfter       string
}

// Prefix keeps the names that begin with prefix.
func Prefix(prefix string) QueryOption {
	return func(q *query) {
		q.Window = q.Window.Intersect(prefixSpan(prefix))
		if len(prefix) > len(q.prefix) {
			q.prefix = prefix
		}
	}
}

// GT keeps the names greater than name.
func GT(name string) QueryOption { return within(before(name+"\x00"), ring.End) }

// GTE keeps the names greater than or equal to name.
func GTE(name string) QueryOption { return within(before(name), ring.End) }

// LT keeps the names less than name.
func LT(name string) QueryOption { return within(ring.FirstName, before(name)) }

// LTE keeps the names less than or equal to name.
func LTE(name string) QueryOption { return within(ring.FirstName, before(name+"\x00")) }

// Reverse lists from the greatest name down.
func Reverse() QueryOption { return func(q *query) { q.Reverse = true } }

// Limit ends the answer after n rows, and spares the peers beyond them. 0 is no limit.
func Limit(n int) QueryOption { return func(q *query) { q.Limit = n } }

// Cursor resumes a listing just past the row that [Record.Cursor] was taken
// from, in the direction of this query. The empty cursor is the beginning.
func Cursor(cursor string) QueryOption { return func(q *query) { q.cursor = cursor } }

// Publisher keeps the records of one publisher. It adds up as [Publishers] does.
func Publisher(id peer.ID) QueryOption {
	if id == "" {
		return func(*query) {}
	}
	return Publishers(id)
}

// Publishers keeps the records of these publishers, and of any that another such option
// names. With none named at all, the answer is empty. The hosts pick out up to 256, so the
// records of others cost little; past that, this node does.
func Publishers(ids ...peer.ID) QueryOption {
	return func(q *query) {
		q.Publishers = setOf(q.Publishers, convert(ids, peerOf))
		q.nobody = len(q.Publishers) == 0
	}
}

// Proofs gives each record a [Record.Proof], with which anybody can [Verify] it later.
func Proofs() QueryOption { return func(q *query) { q.Proofs = true } }

// NamesOnly leaves values on their hosts.
func NamesOnly() QueryOption { return func(q *query) { q.Brief = true } }

// Delimiter lists like a directory: all names that have delimiter somewhere
// after the [Prefix] are rolled up into one row for each subfolder, whose name
// ends with the delimiter and whose Folder is true. A subfolder is sought past,
// so its size does not matter.
func Delimiter(delimiter string) QueryOption { return func(q *query) { q.delimiter = delimiter } }

// Initial makes [Node.Watch] begin with the records that exist already.
func Initial() QueryOption { return func(q *query) { q.initial = true } }

// Resume makes a [Node.Watch] that can be taken up again: each event has an ID, and an
// [EventBookmark] comes first. The empty ID begins a new watch. With the ID of an event, the
// watch yields just what came after that event, if it has the same options and the loop
// stopped within the last 5 minutes on this node. Otherwise it begins with [EventReset].
//
// For those 5 minutes the node goes on following the range.
func Resume(id string) QueryOption { return func(q *query) { q.resumable, q.resumeAfter = true, id } }

// Traced fills t with the query's cost once the query has ended.
func Traced(t *Trace) QueryOption { return func(q *query) { q.traced = t } }

func within(from, to ring.Key) QueryOption {
	return func(q *query) { q.Window = q.Window.Intersect(ring.Span{From: from, To: to}) }
}

// before returns the bound between the names less than name and the rest. An
// overlong name is cut to the shortest one that divides them in the same place.
func before(name string) ring.Key {
	if len(name) > protocol.MaxName {
		name = name[:protocol.MaxName] + "\x00"
	}
	return ring.Key{Name: name}
}

func prefixSpan(prefix string) ring.Span {
	stem := prefix
	for strings.HasSuffix(stem, "\xff") {
		stem = stem[:len(stem)-1]
	}
	if stem == "" {
		return ring.Span{From: before(prefix), To: ring.End}
	}
	next := []byte(stem)
	next[len(next)-1]++
	return ring.Span{From: before(prefix), To: before(string(next))}
}

// newQuery applies the caller's options, and then those of the method it called.
func newQuery(options []QueryOption, forced ...QueryOption) (*query, error) {
	q := &query{Query: &records.Query{Window: ring.AllNames}}
	for _, apply := range options {
		apply(q)
	}
	for _, apply := range forced {
		apply(q)
	}
	if q.Limit < 0 {
		return nil, fmt.Errorf("%w: the limit cannot be negative; 0 means no limit", ErrInvalidQuery)
	}
	if q.cursor != "" {
		last, err := parseCursor(q.cursor)
		if err != nil {
			return nil, err
		}
		q.seekPast(last)
	}
	if q.Trace = new(scan.Trace); q.nobody {
		q.Window = ring.Span{From: ring.End, To: ring.End}
	}
	return q, nil
}

// seekPast takes row, and all that comes before it in q's direction, out of the window.
func (q *query) seekPast(row Record) {
	if q.Reverse {
		within(ring.FirstName, row.span().From)(q)
	} else {
		within(row.span().To, ring.End)(q)
	}
}

// report hands the query's cost to a caller that asked for it.
func (q *query) report() {
	if t := q.Trace; q.traced != nil {
		*q.traced = Trace{Hops: t.Hops, Path: convert(t.Path, idOf), Waves: t.Waves, Requests: t.Requests}
	}
}
