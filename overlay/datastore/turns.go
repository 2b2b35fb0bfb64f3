package datastore

import (
	"context"
	"sync"
)

// turns lets one write at a time have a name. Two that overlapped would both remove the parts
// of the value before them, and neither those of the one that lost.
type turns struct {
	mu sync.Mutex
	// taken has, for each name that is being written, a channel that closes when that write ends.
	taken map[string]chan struct{}
}

func newTurns() *turns { return &turns{taken: map[string]chan struct{}{}} }

// take waits until all of the names are free. It holds none meanwhile, so batches cannot deadlock.
func (t *turns) take(ctx context.Context, names []string) (release func(), _ error) {
	ended := make(chan struct{})
	for {
		other := t.tryTake(names, ended)
		if other == nil {
			return func() { t.release(names, ended) }, nil
		}
		select {
		case <-other:
		case <-ctx.Done():
			return nil, context.Cause(ctx)
		}
	}
}

// tryTake takes all of the names, or none and returns the channel of a write that has one.
func (t *turns) tryTake(names []string, ended chan struct{}) <-chan struct{} {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, name := range names {
		if other := t.taken[name]; other != nil {
			return other
		}
	}
	for _, name := range names {
		t.taken[name] = ended
	}
	return nil
}

func (t *turns) release(names []string, ended chan struct{}) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, name := range names {
		delete(t.taken, name)
	}
	close(ended)
}
