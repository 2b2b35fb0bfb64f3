package sim

import "time"

type event struct {
	at    time.Duration
	order uint64
	run   func()
}

func (e *event) before(other *event) bool {
	return e.at < other.at || e.at == other.at && e.order < other.order
}

// eventHeap is not container/heap, whose calls and pointers took a tenth of a run's time.
type eventHeap struct {
	events []event
	pushed uint64
}

func (h *eventHeap) push(at time.Duration, run func()) {
	h.pushed++
	e := event{at, h.pushed, run}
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
