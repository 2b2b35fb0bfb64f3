package records

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/env"
)

// NameLocks gives a conditional write its name to itself, from its test until the hosts
// have answered. Other writes pass each other freely. Writes that meet go in order of arrival.
type NameLocks struct {
	Env env.Env

	mu    sync.Mutex
	queue []*hold
}

// hold is a write that is under way or waiting. An exclusive one has one name.
type hold struct {
	names     []string
	exclusive bool
	// ahead are the earlier holds that it waits for.
	ahead []*hold
	wake  env.Signal
}

func (h *hold) excludes(other *hold) bool {
	return h.exclusive && slices.Contains(other.names, h.names[0])
}

// Share waits until no conditional write of any of the names is ahead.
func (l *NameLocks) Share(ctx context.Context, names []string) (unlock func(), err error) {
	return l.lock(ctx, &hold{names: names})
}

// Own waits until no write of the name is ahead.
func (l *NameLocks) Own(ctx context.Context, name string) (unlock func(), err error) {
	return l.lock(ctx, &hold{names: []string{name}, exclusive: true})
}

func (l *NameLocks) lock(ctx context.Context, h *hold) (unlock func(), err error) {
	l.mu.Lock()
	for _, earlier := range l.queue {
		if earlier.excludes(h) || h.excludes(earlier) {
			h.ahead = append(h.ahead, earlier)
		}
	}
	if l.queue = append(l.queue, h); len(h.ahead) > 0 {
		h.wake = l.Env.NewSignal()
	}
	for len(h.ahead) > 0 && err == nil {
		l.mu.Unlock()
		err = h.wake.Wait(ctx, time.Hour)
		l.mu.Lock()
	}
	l.mu.Unlock()
	if err != nil {
		l.release(h)
		return nil, err
	}
	return func() { l.release(h) }, nil
}

func (l *NameLocks) release(h *hold) {
	l.mu.Lock()
	defer l.mu.Unlock()
	isIt := func(other *hold) bool { return other == h }
	l.queue = slices.DeleteFunc(l.queue, isIt)
	for _, other := range l.queue {
		if waited := len(other.ahead) > 0; waited {
			if other.ahead = slices.DeleteFunc(other.ahead, isIt); len(other.ahead) == 0 {
				other.wake.Raise()
			}
		}
	}
}
