package host

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/descriptor"
	"github.com/skipgraph/skipgraph/internal/core/member"
	"github.com/skipgraph/skipgraph/internal/core/timing"
)

// maxTenders and maxCopiers bound the replicas that are worked on at once. Their requests
// share messages, so many cost little more than a few.
const maxTenders, maxCopiers = 128, 64

// task is a kind of work on a replica. Those that callers may be waiting for come first.
type task uint8

const (
	// advance takes a replica that does not serve a step towards its end.
	advance task = iota
	// change proposes a split, a merge or other voters, if one is due.
	change
	// announce logs the rows that have expired.
	announce
	// compare catches up with the siblings.
	compare
	// explore looks for other buckets in its range.
	explore
	// postpone keeps the tombstones of a replica that is out of step from ageing.
	postpone
	// collect frees expired values, and old tombstones.
	collect
	// merge yields to the bucket on the left, if both are small.
	merge
	// save stores when it was last in step.
	save
	taskKinds
)

func (t task) String() string {
	return [...]string{"advance", "change", "announce", "compare", "explore", "postpone", "collect", "merge", "save"}[t]
}

// later is the error of a task that has not failed, and wants to run again in so many ticks.
type later int

func (l later) Error() string { return fmt.Sprintf("it waits for %d ticks", int(l)) }

// agenda has the tasks that are due on each replica, and runs them, one at a time for each.
// A task that fails runs again, with back-off. Its lock is taken after the table's.
type agenda struct {
	local   *member.Local
	do      func(ctx context.Context, id descriptor.ID, t task, failures int) error
	tenders *pool

	mu      sync.Mutex
	entries map[descriptor.ID]*entry
	// timers has the replicas that may have a task due at each tick to come. ticked is the last that has.
	timers map[int][]descriptor.ID
	ticked int
}

type entry struct {
	// due has the tick of each task, or zero, and failures how often in a row it has failed.
	due, failures [taskKinds]int
	// active is set while a worker has the replica, or is about to.
	active bool
}

func newAgenda(local *member.Local, do func(context.Context, descriptor.ID, task, int) error) *agenda {
	return &agenda{
		local: local, do: do, tenders: &pool{env: local.Env, most: maxTenders},
		entries: map[descriptor.ID]*entry{}, timers: map[int][]descriptor.ID{}, ticked: 1,
	}
}

// urge runs a task at once, also one that is backing off.
func (a *agenda) urge(id descriptor.ID, t task) { a.after(id, t, 0) }

// after runs a task within so many ticks.
func (a *agenda) after(id descriptor.ID, t task, ticks int) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.set(id, t, ticks)
}

// offer runs a task at once, unless it has its time already, or is running after a failure. Or
// voters that cannot agree would each set off the other's comparison, with no pause.
func (a *agenda) offer(id descriptor.ID, t task) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if e := a.entries[id]; e == nil || e.due[t] == 0 && e.failures[t] == 0 {
		a.set(id, t, 0)
	}
}

// hurry runs at once those of a replica's tasks that are backing off.
func (a *agenda) hurry(id descriptor.ID) {
	a.mu.Lock()
	defer a.mu.Unlock()
	for t := range taskKinds {
		if e := a.entries[id]; e != nil && e.due[t] != 0 && e.failures[t] > 0 {
			a.set(id, t, 0)
		}
	}
}

// load counts the replicas with work left, but for what keeps failing or is only tidying.
func (a *agenda) load() (busy int) {
	const persistent = 4
	a.mu.Lock()
	defer a.mu.Unlock()
	for _, e := range a.entries {
		waiting := func(t task) bool { return e.due[t] != 0 && e.failures[t] < persistent }
		if e.active || waiting(change) || waiting(compare) || waiting(explore) {
			busy++
		}
	}
	return busy
}

// tick starts the tasks whose time has come.
func (a *agenda) tick(now int) {
	a.mu.Lock()
	defer a.mu.Unlock()
	for a.ticked < now {
		a.ticked++
		for _, id := range a.timers[a.ticked] {
			a.activate(id)
		}
		delete(a.timers, a.ticked)
	}
}

func (a *agenda) work(ctx context.Context, id descriptor.ID) {
	for ctx.Err() == nil && !a.local.Stopped() {
		t, failures, ok := a.take(id)
		if !ok {
			return
		}
		a.conclude(id, t, a.do(ctx, id, t, failures))
	}
}

func (a *agenda) take(id descriptor.ID) (_ task, failures int, ok bool) {
	a.mu.Lock()
	defer a.mu.Unlock()
	e := a.entries[id]
	if t, ok := a.firstDue(e); ok {
		e.due[t] = 0
		return t, e.failures[t], true
	}
	if e.active = false; e.due == [taskKinds]int{} {
		delete(a.entries, id)
	}
	return 0, 0, false
}

func (a *agenda) conclude(id descriptor.ID, t task, err error) {
	a.mu.Lock()
	defer a.mu.Unlock()
	e := a.entries[id]
	wait, waits := errors.AsType[later](err)
	switch {
	case err == nil:
		e.failures[t] = 0
	case waits:
		a.set(id, t, max(int(wait), 1))
	default:
		a.set(id, t, timing.Ticks(timing.UpkeepRetry.After(e.failures[t])))
		e.failures[t]++
	}
}

// The methods below need the lock held.

func (a *agenda) set(id descriptor.ID, t task, ticks int) {
	e, at := a.entries[id], a.ticked+ticks
	if e == nil {
		e = &entry{}
		a.entries[id] = e
	}
	if e.due[t] != 0 && e.due[t] <= at {
		return
	}
	if e.due[t] = at; ticks > 0 {
		a.timers[at] = append(a.timers[at], id)
	} else {
		a.activate(id)
	}
}

func (a *agenda) firstDue(e *entry) (task, bool) {
	first := slices.IndexFunc(e.due[:], func(at int) bool { return at != 0 && at <= a.ticked })
	return task(first), first >= 0
}

func (a *agenda) activate(id descriptor.ID) {
	e := a.entries[id]
	if e == nil || e.active {
		return
	}
	if t, ok := a.firstDue(e); ok {
		e.active = true
		a.tenders.add(t <= change, func(ctx context.Context) { a.work(ctx, id) })
	}
}
