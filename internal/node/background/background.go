// Package background has what the long-running tasks around a node share: a way to end
// together, to wait, to retry, and to say what they are waiting for.
package background

import (
	"context"
	"sync"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/timing"
)

// Tasks are goroutines that end together.
type Tasks struct {
	// Ctx ends at Close.
	Ctx    context.Context
	cancel context.CancelFunc

	// mu keeps a task from being counted after Close has begun to wait.
	mu      sync.Mutex
	running sync.WaitGroup
}

// NewTasks returns a group that the caller must close.
func NewTasks() *Tasks {
	ctx, cancel := context.WithCancel(context.Background())
	return &Tasks{Ctx: ctx, cancel: cancel}
}

// Go starts a task. After Close it does nothing.
func (t *Tasks) Go(task func()) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.Ctx.Err() == nil {
		t.running.Go(task)
	}
}

// Do runs a task on the caller's goroutine. After Close it returns Ctx's error instead.
func (t *Tasks) Do(task func() error) error {
	t.mu.Lock()
	if err := t.Ctx.Err(); err != nil {
		t.mu.Unlock()
		return err
	}
	t.running.Add(1)
	t.mu.Unlock()
	defer t.running.Done()
	return task()
}

// Close ends Ctx and waits for the tasks. It may be called again, and never fails.
func (t *Tasks) Close() error {
	t.mu.Lock()
	t.cancel()
	t.mu.Unlock()
	t.running.Wait()
	return nil
}

// Latch is something that happens once.
type Latch struct {
	once sync.Once
	done chan struct{}
}

// NewLatch returns a latch that has not happened.
func NewLatch() *Latch { return &Latch{done: make(chan struct{})} }

// Open makes it happen.
func (l *Latch) Open() { l.once.Do(func() { close(l.done) }) }

// Done is closed once it has happened.
func (l *Latch) Done() <-chan struct{} { return l.done }

// Happened reports whether Open has been called.
func (l *Latch) Happened() bool {
	select {
	case <-l.done:
		return true
	default:
		return false
	}
}

// Sleep reports false if ctx ends first.
func Sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
		return true
	case <-ctx.Done():
		return false
	}
}

// Retry says when a peer is worth another try.
type Retry struct {
	Failures int
	Next     time.Time
}

// Failed returns the state after one more failure.
func (r Retry) Failed(b timing.Backoff) Retry {
	return Retry{r.Failures + 1, time.Now().Add(b.After(r.Failures))}
}
