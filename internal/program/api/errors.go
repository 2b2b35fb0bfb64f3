package api

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strings"

	"github.com/skipgraph/skipgraph/internal/node/keyring"
	"github.com/skipgraph/skipgraph/overlay"
	"github.com/skipgraph/skipgraph/protocol"
)

// Code is the kind of an Error, for programs.
type Code string

// The codes.
const (
	Invalid      Code = "invalid"
	Unauthorized Code = "unauthorized"
	Forbidden    Code = "forbidden"
	NotFound     Code = "not_found"
	WrongMethod  Code = "wrong_method"
	Conflict     Code = "conflict"
	TooLarge     Code = "too_large"
	Refused      Code = "refused"
	Unsupported  Code = "unsupported"
	Pending      Code = "pending"
	Timeout      Code = "timeout"
	NotReady     Code = "not_ready"
	Stopping     Code = "stopping"
	Failed       Code = "failed"
)

var statusOfCode = map[Code]int{
	Invalid:      http.StatusBadRequest,
	Unauthorized: http.StatusUnauthorized,
	Forbidden:    http.StatusForbidden,
	NotFound:     http.StatusNotFound,
	WrongMethod:  http.StatusMethodNotAllowed,
	Conflict:     http.StatusPreconditionFailed,
	TooLarge:     http.StatusRequestEntityTooLarge,
	Refused:      http.StatusUnprocessableEntity,
	Unsupported:  http.StatusNotImplemented,
	Pending:      http.StatusGatewayTimeout,
	Timeout:      http.StatusGatewayTimeout,
	NotReady:     http.StatusServiceUnavailable,
	Stopping:     http.StatusServiceUnavailable,
	Failed:       http.StatusInternalServerError,
}

// Error is the body of every answer that is not a success.
type Error struct {
	Code    Code   `json:"code"`
	Message string `json:"error"`
}

func (e *Error) Error() string { return e.Message }

// Is lets a client's caller test for a failed condition or a pending write as a node's does.
func (e *Error) Is(target error) bool {
	return e.Code == Conflict && target == overlay.ErrConflict || e.Code == Pending && target == overlay.ErrPending
}

// HasCode reports whether err is an Error of that kind.
func HasCode(err error, code Code) bool {
	e, ok := errors.AsType[*Error](err)
	return ok && e.Code == code
}

// ErrLost means that a Client cannot tell what became of its request.
var ErrLost = errors.New("lost the connection to the daemon")

var errStopping = &Error{Stopping, "the daemon is stopping"}

// explain gives err its code. ctx is the request's, and says why it ended.
func explain(ctx context.Context, err error) *Error {
	interrupted := errors.Is(err, context.Canceled) || errors.Is(err, context.DeadlineExceeded)
	if interrupted && ctx.Err() != nil && !errors.Is(err, overlay.ErrPending) {
		err = context.Cause(ctx)
	}
	if known, ok := errors.AsType[*Error](err); ok {
		return &Error{known.Code, err.Error()}
	}
	_, refused := errors.AsType[*overlay.RefusedError](err)
	_, stranded := errors.AsType[*overlay.QuorumError](err)
	code := Failed
	switch {
	case errors.Is(err, overlay.ErrPending):
		return pending("stored here, and will be delivered without being written again", err)
	case errors.Is(err, overlay.ErrNowhereToGo):
		return &Error{Refused, err.Error() + ", so it stays; start another host first, or go all the same with `skipgraph leave --force`"}
	case stranded:
		return &Error{Refused, err.Error() + ", with --force and `skipgraph recover`; nothing was revoked"}
	case errors.Is(err, overlay.ErrForbidden), errors.Is(err, overlay.ErrRevoked), errors.Is(err, overlay.ErrExpired):
		code = Forbidden
	case errors.Is(err, overlay.ErrOpenNetwork):
		code = Refused
	case errors.Is(err, overlay.ErrStale):
		return &Error{Refused, err.Error() + "; that may have been deleted since, so import with --force only if it should come back"}
	case errors.Is(err, overlay.ErrNotMirrored):
		return &Error{Refused, err.Error() + "; to mirror more, start the daemon with --mirror for each prefix, or --mirror '' for everything"}
	case errors.Is(err, overlay.ErrNoSuchTicket):
		return &Error{NotFound, err.Error() + "; `skipgraph invites` lists them"}
	case errors.Is(err, overlay.ErrNotFound), errors.Is(err, keyring.ErrNoKey):
		code = NotFound
	case errors.Is(err, overlay.ErrConflict):
		code = Conflict
	case errors.Is(err, overlay.ErrNotDenied):
		return &Error{Refused, err.Error() + "; to evict a publisher, first put its ID in the --deny file, or take it off --writers, and send the daemon SIGHUP; in a private network an admin can run `skipgraph settings deny ID`"}
	case errors.Is(err, overlay.ErrInvalidQuery), errors.Is(err, overlay.ErrInvalidArgument), errors.Is(err, keyring.ErrInvalid):
		code = Invalid
	case errors.Is(err, overlay.ErrClosed):
		return errStopping
	case errors.Is(err, protocol.ErrLimit):
		code = TooLarge
	case errors.Is(err, overlay.ErrReadOnly):
		return &Error{Refused, "a client cannot publish or withdraw under owner placement; start the daemon again with its other flags, and drop --client"}
	case refused:
		code = Refused
	case errors.Is(err, context.DeadlineExceeded):
		code = Timeout
	}
	return &Error{code, wordsOf(err)}
}

// wordsOf is the text of err, with a partial answer in it worded as a listing's is.
func wordsOf(err error) string {
	partial, ok := errors.AsType[*overlay.PartialError](err)
	if !ok {
		return err.Error()
	}
	coverage, _ := coverageOf(partial)
	return strings.Replace(err.Error(), partial.Error(), coverage.err().Error(), 1)
}

// pending adds to the message of a pending write what it waits for.
func pending(message string, err error) *Error {
	details, ok := errors.AsType[*overlay.PendingError](err)
	if ok && len(details.Absent) > 0 {
		message += "; its range has no quorum without " + strings.Join(idsOf(details.Absent), ", ")
	}
	if ok && details.InMemory {
		message += "; this peer has no disk, so the write may be lost if it stops first"
	}
	return &Error{Pending, message + "; `skipgraph status` counts what is pending"}
}

// ofDelete rewords the error of a pending write for a delete. Other errors pass
// unchanged.
func ofDelete(err error) error {
	if errors.Is(err, overlay.ErrPending) {
		return pending("deleted here, and still being withdrawn from the network: it will go without being deleted again", err)
	}
	return err
}

// ofCondition rewords the error of a condition that could not be tested.
func ofCondition(err error) error {
	if _, partial := errors.AsType[*overlay.PartialError](err); partial {
		return &Error{Timeout, "nothing was written, since the condition could not be tested: " + wordsOf(err)}
	}
	return err
}

// coverageOf moves a partial error into the answer, and returns any other.
func coverageOf(err error) (Coverage, error) {
	partial, ok := errors.AsType[*overlay.PartialError](err)
	if !ok {
		return Coverage{Missing: []string{}}, err
	}
	return Coverage{Missing: idsOf(partial.Peers), Partial: true, Holes: convert(partial.Gaps, holeOf)}, nil
}

// PartialError is what a Client returns beside an answer that may lack records.
type PartialError struct{ Coverage }

func (c Coverage) err() error {
	if !c.Partial {
		return nil
	}
	return &PartialError{c}
}

func (e *PartialError) Error() string {
	message := "the answer is partial"
	if e.Local {
		return message + ": the mirror has not been whole yet, or does not fit; `skipgraph status` says which"
	}
	if len(e.Missing) > 0 {
		message += ": no answer from " + strings.Join(e.Missing, ", ")
	}
	if len(e.Holes) > 0 {
		from, to := e.Holes[0].From.Raw(), e.Holes[len(e.Holes)-1].To.Raw()
		if from != "" && (to == from || to == from+"\x00") { // the least name after from
			message += fmt.Sprintf("; records named %q may be missing", from)
		} else {
			message += fmt.Sprintf("; names may be missing from %s to %s", quoteOr(from, "the start"), quoteOr(to, "the end"))
		}
	}
	if m := e.FilledFrom; m != nil {
		return fmt.Sprintf("%s; the mirror of %s gave what it has, and %s; to read it alone, pass --local and ask within it",
			message, quoteOr(m.Prefix, "everything"), LastInStep(m.InStep))
	}
	if len(e.Missing) == 0 {
		return message + "; try again shortly; " + LastResort
	}
	return message + "; try again when the hosts are back; " + LastResort
}

// LastResort is the advice for a range with no quorum. A host whose store is not the one that
// voted counts as absent although it runs, so waiting for it does not help.
const LastResort = "if it lasts because hosts are gone for good, or run on wiped or restored folders, the last resort is `skipgraph recover`, which in a private network only an admin may run"

func quoteOr(name, open string) string {
	if name == "" {
		return open
	}
	return fmt.Sprintf("%q", name)
}
