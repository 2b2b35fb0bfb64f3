package watch

import (
	"slices"
	"sync"

	"github.com/skipgraph/skipgraph/internal/core/env"
	"github.com/skipgraph/skipgraph/internal/core/query"
)

const (
	// journalWeight bounds both the events that a journal keeps after handing them out, and
	// those that it gathers before. Past that the watch stands still, and changes are joined.
	journalWeight = 1 << 20
	// sizeWeight is the bytes in a unit of a [Standing]'s Size.
	sizeWeight = 200
)

// journal is the latest events of a watch that can be resumed.
type journal struct {
	id    uint64
	query query.Query
	// room wakes the task that writes it.
	room env.Signal

	mu sync.Mutex
	// entries follow the event numbered before. handed of them have been given out.
	entries []journalEntry
	before  uint64
	handed  int
	// weight is that of all events so far.
	weight int
	// size is that of the feed's tracker.
	size int
	// readers wake at each event. idleSince is the tick at which the last of them went.
	readers   []env.Signal
	idleSince int
	// err is set once nothing more will be written.
	err error
}

type journalEntry struct {
	Event
	weightBefore int
}

// weightAt returns the weight of the events before an entry. It needs the lock.
func (j *journal) weightAt(i int) int {
	if i == len(j.entries) {
		return j.weight
	}
	return j.entries[i].weightBefore
}

func (j *journal) write(events []Event, err error) {
	j.mu.Lock()
	defer j.mu.Unlock()
	for _, e := range events {
		e.Position = Position{j.id, j.before + uint64(len(j.entries)) + 1}
		j.entries = append(j.entries, journalEntry{e, j.weight})
		j.weight += e.weight()
	}
	if j.err == nil {
		j.err = err
	}
	for i := 0; i < len(j.readers) && (len(events) > 0 || err != nil); i++ {
		j.readers[i].Raise()
	}
}

// read returns the event after a position, if there is one yet. It fails with errLost if
// the journal no longer has that event.
func (j *journal) read(after uint64) (e Event, ok bool, err error) {
	j.mu.Lock()
	defer j.mu.Unlock()
	if !j.has(after) {
		return e, false, errLost
	}
	i := int(after - j.before)
	if i == len(j.entries) {
		return e, false, j.err
	}
	e, j.handed = j.entries[i].Event, max(j.handed, i+1)
	for j.weightAt(j.handed)-j.weightAt(0) > journalWeight {
		j.entries[0] = journalEntry{}
		j.entries, j.before, j.handed = j.entries[1:], j.before+1, j.handed-1
	}
	j.room.Raise()
	return e, true, nil
}

func (j *journal) has(position uint64) bool {
	return j.before <= position && position <= j.before+uint64(len(j.entries))
}

// enter adds a reader, if it can go on from a position.
func (j *journal) enter(reader env.Signal, position uint64) bool {
	j.mu.Lock()
	defer j.mu.Unlock()
	if j.err != nil || !j.has(position) {
		return false
	}
	j.readers = append(j.readers, reader)
	return true
}

func (j *journal) exit(reader env.Signal, now int) {
	j.mu.Lock()
	defer j.mu.Unlock()
	j.readers, j.idleSince = slices.DeleteFunc(j.readers, func(other env.Signal) bool { return other == reader }), now
}

// endIfIdle ends a journal that has had no reader since a tick, and reports whether it has ended.
func (j *journal) endIfIdle(since int) (ended bool) {
	j.mu.Lock()
	defer j.mu.Unlock()
	if len(j.readers) == 0 && j.idleSince <= since {
		j.err = errLost
	}
	return j.err != nil
}

// idleness is since when a journal has had no reader, and the memory that it holds meanwhile.
type idleness struct {
	journal       *journal
	since, weight int
}

func (j *journal) idle() (_ idleness, idle bool) {
	j.mu.Lock()
	defer j.mu.Unlock()
	return idleness{j, j.idleSince, j.weight - j.weightAt(0) + j.size*sizeWeight}, len(j.readers) == 0 && j.err == nil
}

func (j *journal) weigh(size int) {
	j.mu.Lock()
	defer j.mu.Unlock()
	j.size = size
}

func (j *journal) full() bool {
	j.mu.Lock()
	defer j.mu.Unlock()
	return j.weight-j.weightAt(j.handed) >= journalWeight
}

// started reports whether it has had an event, or has ended.
func (j *journal) started() bool {
	j.mu.Lock()
	defer j.mu.Unlock()
	return j.weight > 0 || j.err != nil
}
