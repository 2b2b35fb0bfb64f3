package overlay

import (
	"errors"
	"fmt"
	"strings"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/scan"
	"github.com/skipgraph/skipgraph/internal/node/twins"
)

// Errors to test for with [errors.Is]. A name or value that is too long gives
// one that matches protocol.ErrLimit.
var (
	// ErrNotFound means that no record matches, and the answer is complete.
	ErrNotFound = errors.New("no such record")
	// ErrClosed means that the node has been closed, or has left.
	ErrClosed = errors.New("the node is closed")
	// ErrPending means that the context ended after a write was stored but before
	// others could see it. The node keeps trying.
	ErrPending = records.ErrPending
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
	// ErrInvalidQuery means that a query option is malformed, or does not apply.
	ErrInvalidQuery = errors.New("invalid query")
)

// RefusedError says that a record breaks a rule of this node or of its hosts.
type RefusedError struct {
	Name   string
	Reason string
}

func (e *RefusedError) Error() string {
	return fmt.Sprintf("record %q was refused: %s", e.Name, e.Reason)
}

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
	if len(e.Peers) == 0 {
		return "the answer is partial: part of the range is being repaired; try again shortly"
	}
	silent := make([]string, len(e.Peers))
	for i, p := range e.Peers {
		silent[i] = p.String()
	}
	return fmt.Sprintf("the answer is partial: no reply from %s; try again shortly", strings.Join(silent, ", "))
}

func gapOf(s ring.Span) (gap Gap) {
	gap.From, gap.To = s.Names()
	return gap
}

// publicError turns the index's errors into this package's.
func publicError(err error) error {
	if partial, ok := errors.AsType[*scan.PartialError](err); ok {
		return &PartialError{Peers: convert(partial.Peers, idOf), Gaps: convert(partial.Holes, gapOf)}
	}
	if refused, ok := errors.AsType[*records.RefusedError](err); ok {
		return &RefusedError{Name: refused.Name, Reason: refused.Reason}
	}
	return err
}
