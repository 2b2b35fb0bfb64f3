package sim

import (
	"slices"
	"time"
)

// leastPurge is the size below which the heap is not worth purging.
const leastPurge = 1 << 16

type event struct {
	at    time.Duration
	order uint64
	run   func()
	// moot, unless nil, is set once running the event would do nothing.
	moot *bool
}

func (e *event) before(other *event) bool {
	return e.at < other.at || e.at == other.at && e.order < other.order
}

// eventHeap is not container/heap, whose calls and pointers took a tenth of a run's time.
type eventHeap struct {
	events []event
	pushed uint64
	// purged is the size after the last purge.
	purged int
}

func (h *eventHeap) push(at time.Duration, run func(), moot *bool) {
	if len(h.events) >= max(leastPurge, 2*h.purged) {
		h.purge()
	}
	h.pushed++
	h.insert(event{at, h.pushed, run, moot})
}

// purge drops the moot events. Most are the timeouts of waits that have ended, some an hour away.
func (h *eventHeap) purge() {
	kept := slices.DeleteFunc(h.events, func(e event) bool { return e.moot != nil && *e.moot })
	h.events, h.purged = kept[:0], len(kept)
	for _, e := range kept {
		h.insert(e)
	}
}

func (h *eventHeap) insert(e event) {
	h.events = append(h.events, e)
	i := len(h.events) - 1
	for ; i > 0 && e.before(&h.events[(i-1)/2]); i = (i - 1) / 2 {
		h.events[i] = h.events[(i-1)/2]
	}
	h.events[i] = e
}

// pop returns the first event, if it is due by some time.
func (h *eventHeap) pop(by time.Duration) (_ event, due bool) {
	if len(h.events) == 0 || h.events[0].at > by {
		return event{}, false
	}
	size := len(h.events) - 1
	first, last := h.events[0], h.events[size]
	i := 0
	for child := 1; child < size; child = 2*i + 1 {
		if child+1 < size && h.events[child+1].before(&h.events[child]) {
			child++
		}
		if last.before(&h.events[child]) {
			break
		}
		h.events[i], i = h.events[child], child
	}
	h.events[i] = last
	h.events[size] = event{}
	h.events = h.events[:size]
	return first, true
}
