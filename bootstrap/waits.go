package bootstrap

import (
	"context"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"
)

// waits holds what the peer is waiting for, one phrase a topic.
type waits struct {
	notify func(string)

	mu      sync.Mutex
	phrases map[string]string
	// telling keeps calls of notify apart, yet lets it ask for the phrases.
	telling sync.Mutex
}

func newWaits(notify func(string)) *waits {
	if notify == nil {
		notify = func(phrase string) { log.Info(phrase) }
	}
	return &waits{notify: notify, phrases: map[string]string{}}
}

// set replaces a topic's phrase. The empty phrase ends the wait.
func (w *waits) set(topic, phrase string) {
	w.mu.Lock()
	isNew := phrase != "" && phrase != w.phrases[topic]
	if w.phrases[topic] = phrase; phrase == "" {
		delete(w.phrases, topic)
	}
	w.mu.Unlock()
	if !isNew {
		return
	}
	w.telling.Lock()
	defer w.telling.Unlock()
	w.notify(phrase)
}

// pause sleeps for d, and ends the topic's wait within a second of stillWaiting
// turning false. It reports false if ctx ends first.
func (w *waits) pause(ctx context.Context, topic string, d time.Duration, stillWaiting func() bool) bool {
	for ; d > 0; d -= time.Second {
		if !stillWaiting() {
			w.set(topic, "")
		}
		if !sleep(ctx, min(d, time.Second)) {
			return false
		}
	}
	return true
}

func (w *waits) String() string {
	w.mu.Lock()
	defer w.mu.Unlock()
	return strings.Join(slices.Sorted(maps.Values(w.phrases)), "; ")
}

// latch is something that happens once.
type latch struct {
	once sync.Once
	done chan struct{}
}

func newLatch() *latch { return &latch{done: make(chan struct{})} }

func (l *latch) open() { l.once.Do(func() { close(l.done) }) }

func (l *latch) happened() bool {
	select {
	case <-l.done:
		return true
	default:
		return false
	}
}

// sleep reports false if ctx ends first.
func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
		return true
	case <-ctx.Done():
		return false
	}
}
