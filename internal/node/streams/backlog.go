package streams

import (
	"slices"
	"sync"
)

// backlog bounds the memory of the replies that askers have yet to read, over all
// peers. When it is full, it ends the streams of the oldest replies. A correct
// peer reads at once, so only stalled peers are hit, and no other reply has to
// wait.
type backlog struct {
	mu      sync.Mutex
	bytes   int
	replies []unsent // the oldest first
}

type unsent struct {
	stream *stream
	bytes  int
}

// add notes a reply that is about to be written, and returns the streams that
// must end to make room for it.
func (b *backlog) add(s *stream, bytes int) (evicted []*stream) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.replies, b.bytes = append(b.replies, unsent{s, bytes}), b.bytes+bytes
	for b.bytes > maxUnsent {
		evicted = append(evicted, b.replies[0].stream)
		b.drop(0)
	}
	return evicted
}

// remove undoes add, if s has not had to make room already.
func (b *backlog) remove(s *stream) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if i := slices.IndexFunc(b.replies, func(u unsent) bool { return u.stream == s }); i >= 0 {
		b.drop(i)
	}
}

func (b *backlog) drop(i int) {
	b.bytes -= b.replies[i].bytes
	b.replies = slices.Delete(b.replies, i, i+1)
}
