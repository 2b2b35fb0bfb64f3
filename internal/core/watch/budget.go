package watch

import (
	"errors"
	"fmt"
	"sync/atomic"
)

// ErrTooWide is wrapped by the error of a watch whose window has too many records.
var ErrTooWide = errors.New("too many records to watch")

// Budget bounds the memory of watches that run for strangers. Its unit is about 200 bytes, which
// under owner placement a watch needs for each record in its window.
type Budget struct {
	// Each is the most records for one watch, and All for all of them.
	Each, All int
	used      atomic.Int64
}

// charge takes note that a watch has gone from one number of records to another. A nil
// Budget has no bounds.
func (b *Budget) charge(from, to int) error {
	if b == nil {
		return nil
	}
	switch used := int(b.used.Add(int64(to - from))); {
	case to > b.Each:
		return fmt.Errorf("%w: a watch may cover %d; watch a narrower range", ErrTooWide, b.Each)
	case used > b.All && to > from:
		return errAllOverBudget
	}
	return nil
}

var errAllOverBudget = errors.New("the watches here cover all the records that there is memory for; try again, or elsewhere")
