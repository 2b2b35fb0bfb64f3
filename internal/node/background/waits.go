package background

import (
	"context"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"
)

// Waits holds what the peer is waiting for, one phrase a topic.
type Waits struct {
	notify func(string)

	mu      sync.Mutex
	phrases map[string]string
	// telling keeps calls of notify apart, yet lets it ask for the phrases.
	telling sync.Mutex
}

// NewWaits returns waits that tell notify each new phrase.
func NewWaits(notify func(string)) *Waits {
	return &Waits{notify: notify, phrases: map[string]string{}}
}

// Set replaces a topic's phrase. The empty phrase ends the wait.
func (w *Waits) Set(topic, phrase string) {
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

// Pause sleeps for d, and ends the topic's wait within a second of stillWaiting
// turning false. It reports false if ctx ends first.
func (w *Waits) Pause(ctx context.Context, topic string, d time.Duration, stillWaiting func() bool) bool {
	for ; d > 0; d -= time.Second {
		if !stillWaiting() {
			w.Set(topic, "")
		}
		if !Sleep(ctx, min(d, time.Second)) {
			return false
		}
	}
	return true
}

func (w *Waits) String() string {
	w.mu.Lock()
	defer w.mu.Unlock()
	return strings.Join(slices.Sorted(maps.Values(w.phrases)), "; ")
}
