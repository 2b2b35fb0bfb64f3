package folder

import (
	"cmp"

	"github.com/cockroachdb/pebble/v2"

	rows "github.com/skipgraph/skipgraph/internal/core/store"
)

var _ rows.Seeker = (*store)(nil)

// Seek reads from a snapshot.
func (s *store) Seek(from, to []byte, reverse bool, visit func(key, value []byte) bool) error {
	if err := s.enter(); err != nil {
		return err
	}
	defer s.users.Done()
	it, err := s.db.NewIter(&pebble.IterOptions{LowerBound: from, UpperBound: to})
	if err != nil {
		return s.readError(err)
	}
	first, next := it.First, it.Next
	if reverse {
		first, next = it.Last, it.Prev
	}
	for more := first(); more; more = next() {
		var value []byte
		if value, err = it.ValueAndErr(); err != nil || !visit(it.Key(), value) {
			break
		}
	}
	if err := cmp.Or(it.Close(), err); err != nil {
		return s.readError(err)
	}
	return nil
}
