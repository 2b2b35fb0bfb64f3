package records

import (
	"errors"
	"fmt"
)

var (
	// ErrPending means that a write is stored, and is still being linked.
	ErrPending = errors.New("stored, and still being linked")
	// ErrReadOnly means that a client tried to publish where only hosts can.
	ErrReadOnly = errors.New("a client cannot publish under owner placement")
)

// RefusedError says that a record breaks a rule, of this peer or of its hosts.
type RefusedError struct{ Name, Reason string }

func (e *RefusedError) Error() string { return fmt.Sprintf("%q was refused: %s", e.Name, e.Reason) }
