package overlay

import (
	"cmp"
	"errors"
	"fmt"
	"strings"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/client"
	"github.com/skipgraph/skipgraph/internal/core/mirror"
	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/scan"
	"github.com/skipgraph/skipgraph/internal/node/access"
	"github.com/skipgraph/skipgraph/internal/node/twins"
)

// Errors to test for with [errors.Is]. A name or value that is too long gives
// one that matches protocol.ErrLimit.
var (
	// ErrNotFound means that no record matches, and the answer is complete.
	ErrNotFound = errors.New("no such record")
	// ErrClosed means that the node has been closed, or has left.
	ErrClosed = errors.New("the node is closed")
	// ErrPending means that a write is stored here, and that others cannot see it yet: the
	// context ended first, or its hosts are known to be absent. The node keeps trying.
	// A [*PendingError] has the details.
	ErrPending = records.ErrPending
	// ErrNowhereToGo means that [Node.Leave] found no other host for this peer's replicas.
	ErrNowhereToGo = records.ErrNowhereToGo
	// ErrConflict means that a write's condition did not hold, and nothing was written.
	ErrConflict = records.ErrConflict
	// ErrNotDenied means that [Node.Evict] was asked about a publisher that is welcome.
	ErrNotDenied = errors.New("the publisher is not denied here")
	// ErrReadOnly means that a client tried to write under owner placement.
	ErrReadOnly = records.ErrReadOnly
	// ErrDuplicateIdentity means that a peer with the same key started earlier in this
	// network, and ran beside this one. The node takes no further part, and every call
	// returns this error: close it.
	ErrDuplicateIdentity = twins.ErrDuplicateIdentity
	// ErrStale means that [Node.Offer] has left out a record that may have been deleted since its export.
	ErrStale = records.ErrStale
	// ErrNotMirrored means that a [Local] query or [Node.Changes] reaches past this node's mirrors.
	ErrNotMirrored = mirror.ErrNotMirrored
	// ErrInvalidQuery means that a query option is malformed, or does not apply.
	ErrInvalidQuery = errors.New("invalid query")
	// ErrInvalidArgument means that a key, an invitation or a setting is malformed, or does not apply.
	ErrInvalidArgument = errors.New("invalid argument")
)

// The errors of private networks.
var (
	// ErrTicket means that a ticket is cut short, mistyped or for another network.
	ErrTicket = access.ErrTicket
	// ErrRevoked and ErrExpired mean that this node's ticket has ended. Every call then returns the error.
	ErrRevoked, ErrExpired = access.ErrRevoked, access.ErrExpired
	// ErrForbidden means that this node's role does not allow a call. A write gives a [*RefusedError] instead.
	ErrForbidden = access.ErrForbidden
	// ErrNoSuchTicket means that [Node.Revoke] knows no such label.
	ErrNoSuchTicket = errors.New("no such ticket")
	// ErrOpenNetwork means that a call is only for a private network.
	ErrOpenNetwork = errors.New("this network is open: it has no tickets and no admin, and each peer has its own settings")
)

// invalid marks an error, unless it is nil, as an [ErrInvalidArgument], and keeps its text.
func invalid(err error) error {
	if err == nil {
		return nil
	}
	return invalidArgument{err}
}

type invalidArgument struct{ error }

func (e invalidArgument) Unwrap() []error { return []error{e.error, ErrInvalidArgument} }

// RefusedError says that a record breaks a rule of this node or of its hosts.
type RefusedError struct {
	Name   string
	Reason string
}

func (e *RefusedError) Error() string {
	return fmt.Sprintf("record %q was refused: %s", e.Name, e.Reason)
}

// PendingError matches [ErrPending].
type PendingError struct {
	// Absent are the hosts for lack of which the write's range has no quorum, if they are known.
	Absent []peer.ID
	// InMemory is set if the node has no datastore, so that the write is lost if it stops first.
	InMemory bool

	cause error
}

func (e *PendingError) Error() string {
	if e.InMemory {
		return e.Unwrap().Error() + "; this peer has no disk, so the write may be lost if it stops first"
	}
	return e.Unwrap().Error()
}

func (e *PendingError) Unwrap() error { return cmp.Or(e.cause, ErrPending) }

// PartialError comes with an answer that may lack records.
type PartialError struct {
	// Peers did not answer.
	Peers []peer.ID
	// Gaps are where records may be missing.
	Gaps []Gap
}

// Gap is the names from From to To, both included. An empty name leaves that
// end open.
type Gap struct{ From, To string }

func (e *PartialError) Error() string {
	const advice = "try again shortly; if it lasts because hosts are gone for good, or run on wiped or restored stores, the last resort is Node.Recover"
	if len(e.Peers) == 0 {
		return "the answer is partial: part of the range is being repaired, or has no quorum; " + advice
	}
	silent := make([]string, len(e.Peers))
	for i, p := range e.Peers {
		silent[i] = p.String()
	}
	return fmt.Sprintf("the answer is partial: no answer from %s; %s", strings.Join(silent, ", "), advice)
}

func gapOf(s ring.Span) (gap Gap) {
	gap.From, gap.To = s.Names()
	return gap
}

// publicError turns the index's errors into this package's.
func (n *Node) publicError(err error) error {
	if errors.Is(err, ErrPending) {
		pending := &PendingError{InMemory: !n.store.Durable(), cause: err}
		if absent, ok := errors.AsType[*client.AbsentError](err); ok {
			pending.Absent = convert(absent.Hosts, idOf)
		}
		return pending
	}
	if partial, ok := errors.AsType[*scan.PartialError](err); ok {
		return &PartialError{Peers: convert(partial.Peers, idOf), Gaps: convert(partial.Holes, gapOf)}
	}
	if refused, ok := errors.AsType[*records.RefusedError](err); ok {
		return &RefusedError{Name: refused.Name, Reason: refused.Reason}
	}
	return err
}
