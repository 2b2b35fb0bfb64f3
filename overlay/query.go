package overlay

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipgraph/skipgraph/internal/core/query"
	"github.com/skipgraph/skipgraph/internal/core/ring"
)

// QueryOption narrows or shapes a query. Bounds add up: a record must meet all
// of them, and bounds that cross give an empty answer.
type QueryOption func(*query.Query)

// Trace is what a query cost.
type Trace struct {
	// Hops is how many peers were asked, one after another, until the start of
	// the range was found. Path lists them.
	Hops int
	Path []peer.ID
	// Waves counts round trips, and Requests the messages sent in them.
	Waves, Requests int
}

// Prefix keeps the names that begin with prefix.
func Prefix(prefix string) QueryOption { return func(q *query.Query) { q.NarrowToPrefix(prefix) } }

// GT keeps the names greater than name.
func GT(name string) QueryOption { return within(query.GT(name)) }

// GTE keeps the names greater than or equal to name.
func GTE(name string) QueryOption { return within(query.GTE(name)) }

// LT keeps the names less than name.
func LT(name string) QueryOption { return within(query.LT(name)) }

// LTE keeps the names less than or equal to name.
func LTE(name string) QueryOption { return within(query.LTE(name)) }

// Match keeps the names that a glob matches whole, such as "*ssl*" or "photos/*.{jpg,png}".
// It has *, ?, [a-z], [!a-z], \ to quote, and one {} group of up to 16 choices with no * in it. A * also
// matches slashes. The hosts do the filtering, and a literal start narrows the range that they read.
// A query takes one pattern.
func Match(glob string) QueryOption {
	return func(q *query.Query) { q.Fault = cmp.Or(q.Fault, q.Match(glob)) }
}

// Reverse lists from the greatest name down.
func Reverse() QueryOption { return func(q *query.Query) { q.Reverse = true } }

// Limit ends the answer after n rows, and spares the peers beyond them. 0 is no limit.
func Limit(n int) QueryOption { return func(q *query.Query) { q.Limit = n } }

// Cursor resumes a listing just past the row that [Record.Cursor] was taken
// from, in the direction of this query. The empty cursor is the beginning.
func Cursor(cursor string) QueryOption { return func(q *query.Query) { q.Cursor = cursor } }

// Publisher keeps the records of one publisher. It adds up as [Publishers] does.
func Publisher(id peer.ID) QueryOption {
	if id == "" {
		return func(*query.Query) {}
	}
	return Publishers(id)
}

// Publishers keeps the records of these publishers, and of any that another such option
// names. With none named at all, the answer is empty. The hosts pick out up to 256, so the
// records of others cost little; past that, this node does.
func Publishers(ids ...peer.ID) QueryOption {
	return func(q *query.Query) { q.AddPublishers(convert(ids, peerOf)...) }
}

// Proofs gives each record a [Record.Proof], with which anybody can [Verify] it later.
func Proofs() QueryOption { return func(q *query.Query) { q.Proofs = true } }

// NamesOnly leaves values on their hosts.
func NamesOnly() QueryOption { return func(q *query.Query) { q.Brief = true } }

// Delimiter lists like a directory: all names that have delimiter somewhere
// after the [Prefix] are rolled up into one row for each subfolder, whose name
// ends with the delimiter and whose Folder is true. A subfolder is sought past,
// so its size does not matter.
func Delimiter(delimiter string) QueryOption { return func(q *query.Query) { q.Delimiter = delimiter } }

// Initial makes [Node.Watch] begin with the records that exist already.
func Initial() QueryOption { return func(q *query.Query) { q.Initial = true } }

// Resume makes a [Node.Watch] that can be taken up again: each event has an ID, and an
// [EventBookmark] comes first. The empty ID begins a new watch. With the ID of an event, the
// watch yields just what came after that event, if it has the same options and the loop
// stopped within the last 5 minutes on this node. Otherwise it begins with [EventReset].
//
// For those 5 minutes the node goes on following the range.
func Resume(id string) QueryOption { return func(q *query.Query) { q.Resumable, q.After = true, id } }

// Traced fills t with the query's cost once the query has ended.
func Traced(t *Trace) QueryOption {
	if t == nil {
		return func(*query.Query) {}
	}
	return func(q *query.Query) {
		q.Report = func(cost query.Trace) {
			*t = Trace{Hops: cost.Hops, Path: convert(cost.Path, idOf), Waves: cost.Waves, Requests: cost.Requests}
		}
	}
}

func within(span ring.Span) QueryOption { return func(q *query.Query) { q.Narrow(span) } }

// newQuery applies the caller's options, and then those of the method it called.
func newQuery(options []QueryOption, forced ...QueryOption) (query.Query, error) {
	q := query.All()
	for _, apply := range slices.Concat(options, forced) {
		apply(&q)
	}
	if q.Fault != nil {
		return q, fmt.Errorf("%w: %w", ErrInvalidQuery, q.Fault)
	}
	if q.Limit < 0 {
		return q, fmt.Errorf("%w: the limit cannot be negative; 0 means no limit", ErrInvalidQuery)
	}
	if q.Cursor != "" {
		last, err := parseCursor(q.Cursor)
		if err != nil {
			return q, err
		}
		q.SeekPast(last.span())
	}
	if nobody := q.Publishers != nil && len(q.Publishers) == 0; nobody {
		q.Window = ring.Span{From: ring.End, To: ring.End}
	}
	if q.InStep != nil {
		*q.InStep = time.Time{}
	}
	q.Trace = new(query.Trace)
	return q, nil
}
