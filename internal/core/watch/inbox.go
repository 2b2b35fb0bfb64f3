package watch

import (
	"slices"
	"time"

	"github.com/tidwall/btree"

	"github.com/skipgraph/skipgraph/internal/core/env"
	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/timing"
	"github.com/skipgraph/skipgraph/protocol"
)

const (
	// maxQueued bounds the weight of the events that wait for a watch. Past that it is owed
	// them, and only their keys are kept. Past maxOwed of those it is reset.
	maxQueued, maxOwed = 4 << 20, 1 << 16
	// owedAtOnce is how many of them are read again together.
	owedAtOnce = 64
	// takenAtOnce bounds the events that a watch holds besides its queue.
	takenAtOnce = 1024
)

// LongListing is the number of records from which a listing may take its time. Beginning
// it again would only take longer, and the watch hears of its end anyway.
const LongListing = 1 << 16

// inbox is one watch's place in a feed. The feed's lock guards it.
type inbox struct {
	window ring.Span
	world  env.Env
	wake   env.Signal
	began  time.Time
	// budget has been charged so much.
	budget  *Budget
	charged int
	// err is set once it gets no more events.
	err error

	queue  []Event
	weight int
	// resets counts its resets. It is warned from each until it has listed its window.
	resets             int
	warned, owesSynced bool
	backlog
}

// backlog is what a watch has yet to be given by reads of its own.
type backlog struct {
	// unlisted is what is left of its listing, in order, and listed counts the records so far.
	unlisted []ring.Span
	listed   int
	// owed has the last change of each record that there was no room for.
	owed *btree.BTreeG[debt]
	// waitingSince is when it last held those reads up itself.
	waitingSince time.Time
	// blockedSince is when its listing could first have gone on, but only out of order.
	blockedSince time.Time
	// holes are what could not be read, and is left alone until retryAt.
	holes    []ring.Span
	retryAt  time.Time
	failures int
	// read has the versions that its last read gave it, at readAt. The logs may still report them.
	read   map[ring.Key]Version
	readAt time.Time
}

// debt is an event without its record. It has a reason if it is a Delete.
type debt struct {
	key    ring.Key
	reason Reason
}

func newInbox(window ring.Span, world env.Env, budget *Budget, initial bool) *inbox {
	in := &inbox{window: window, world: world, wake: world.NewSignal(), began: world.Now(), budget: budget, owesSynced: initial}
	in.backlog = newBacklog(in.began)
	if initial && !window.IsEmpty() {
		in.unlisted = []ring.Span{window}
	}
	return in
}

func newBacklog(now time.Time) backlog {
	byKey := func(a, b debt) bool { return a.key.Less(b.key) }
	return backlog{owed: btree.NewBTreeGOptions(byKey, btree.Options{NoLocks: true}), waitingSince: now}
}

func (in *inbox) push(e Event) {
	in.queue, in.weight = append(in.queue, e), in.weight+e.weight()
	in.wake.Raise()
}

func (in *inbox) take() []Event {
	events := slices.Clone(in.queue[:min(len(in.queue), takenAtOnce)])
	clear(in.queue[:len(events)])
	if in.queue = in.queue[len(events):]; len(in.queue) == 0 {
		in.queue = nil // and so frees the array
	}
	for i := range events {
		in.weight -= events[i].weight()
	}
	if len(events) > 0 && in.owed.Len() > 0 {
		in.waitingSince = in.world.Now()
	}
	return coalesce(events)
}

// coalesce drops each change that a later one replaces, so that a busy name does not keep a slow
// watch from the others. None is dropped across a Synced.
func coalesce(events []Event) []Event {
	if len(events) < 2 {
		return events
	}
	later, first := make(map[ring.Key]bool, len(events)), len(events)
	for _, e := range slices.Backward(events) {
		key := records.KeyOf(e.Record)
		switch {
		case e.Type != Put && e.Type != Delete:
			clear(later)
		case later[key]:
			continue
		}
		later[key] = true
		first--
		events[first] = e
	}
	return events[first:]
}

func (in *inbox) complete() bool { return len(in.unlisted) == 0 && in.owed.Len() == 0 }

// hasRoom reports whether the watch has taken enough of its events to be given a page.
func (in *inbox) hasRoom() bool { return in.weight < maxQueued/4 }

// offer gives the watch those of some changes that no read of its own shows.
func (in *inbox) offer(events []Event) {
	for _, e := range events {
		key := records.KeyOf(e.Record)
		version, wasRead := in.read[key]
		delete(in.read, key)
		switch {
		case ring.AnyContains(in.unlisted, key), wasRead && e.Type == Put && version == VersionOf(&e.Record):
		case in.weight < maxQueued && in.owed.Len() == 0:
			in.push(e)
		case in.owed.Len() < maxOwed:
			in.owed.Set(debt{key.Clone(), e.Reason})
		default:
			in.reset(in.world.Now())
		}
	}
}

// toList returns the span of which the watch wants a page now, if any. It keeps to the order of
// names, unless the next part has been out of reach for a while and a later one has not.
func (in *inbox) toList(gaps []ring.Span, now time.Time) ring.Span {
	left := ring.Subtract(in.unlisted, slices.Concat(gaps, in.holesAt(now)))
	if !in.hasRoom() || len(left) == 0 {
		return ring.Span{}
	}
	if left[0].From != in.unlisted[0].From && in.keepsOrder(now) {
		return ring.Span{}
	}
	return left[0]
}

// keepsOrder is asked when the listing could go on only past a part that is out of reach.
func (in *inbox) keepsOrder(now time.Time) bool {
	if in.blockedSince.IsZero() {
		in.blockedSince = now
	}
	return now.Sub(in.blockedSince).Abs() < timing.OrderWait
}

func (in *inbox) holesAt(now time.Time) []ring.Span {
	if wait := in.retryAt.Sub(now); wait <= 0 || wait > timing.WatchRetry.Max {
		in.holes = nil
	}
	return in.holes
}

func (in *inbox) noteHoles(holes []ring.Span, now time.Time) (whole []ring.Span) {
	for _, hole := range holes {
		whole = append(whole, hole.WholeRecords())
	}
	if len(whole) > 0 {
		in.holes, in.retryAt = append(in.holes, whole...), now.Add(timing.WatchRetry.After(in.failures))
		in.failures++
	}
	return whole
}

// list gives the watch a page of its listing. What one replica has in a hole may be out of date, and waits.
func (in *inbox) list(window ring.Span, holes []ring.Span, found []protocol.Record, now time.Time) {
	holes = in.noteHoles(holes, now)
	if parts := window.Without(holes); len(holes) > 0 && len(parts) > 0 && in.keepsOrder(now) {
		first := slices.MinFunc(holes, func(a, b ring.Span) int { return a.From.Compare(b.From) })
		holes = []ring.Span{{From: first.From, To: window.To}}
	}
	in.unlisted = ring.Subtract(in.unlisted, window.Without(holes))
	in.read, in.readAt = make(map[ring.Key]Version, len(found)), now
	for _, r := range found {
		if !ring.AnyContains(holes, records.KeyOf(r)) {
			in.give(r)
			in.listed++
		}
	}
}

func (in *inbox) give(r protocol.Record) {
	in.read[records.KeyOf(r)] = VersionOf(&r)
	in.push(Event{Type: Put, Record: r})
}

// toFetch gives the watch the first deletes that it is owed, and returns the keys of the puts among them.
func (in *inbox) toFetch(now time.Time) (keys []ring.Key) {
	if in.owed.Len() == 0 || !in.hasRoom() {
		return nil
	}
	var deletes []debt
	holes := in.holesAt(now)
	in.owed.Scan(func(d debt) bool {
		if d.reason != 0 {
			deletes = append(deletes, d)
		} else if !ring.AnyContains(holes, d.key) {
			keys = append(keys, d.key)
		}
		return len(keys) < owedAtOnce && len(deletes) < takenAtOnce
	})
	for _, d := range deletes {
		in.owed.Delete(d)
		in.push(Deletion(d.key, 0, d.reason))
	}
	return keys
}

// repay gives the watch the puts that it was owed. If one of those records has gone since, the feed will say so.
func (in *inbox) repay(keys []ring.Key, found map[string][]protocol.Record, holes []ring.Span, now time.Time) {
	holes = in.noteHoles(holes, now)
	in.read, in.readAt = map[ring.Key]Version{}, now
	for _, key := range keys {
		if d, _ := in.owed.Get(debt{key: key}); d.reason != 0 || ring.AnyContains(holes, key) {
			continue
		}
		in.owed.Delete(debt{key: key})
		for _, r := range found[key.Name] {
			if records.KeyOf(r) == key {
				in.give(r)
			}
		}
	}
}

// tidy tells the watch if it has caught up, given whether the feed has.
func (in *inbox) tidy(now time.Time, current bool) {
	if now.Sub(in.readAt).Abs() >= timing.WatchRenewal {
		in.read = nil
	}
	if !in.complete() {
		return
	}
	in.waitingSince, in.failures = now, 0
	if in.owesSynced && current {
		in.push(Event{Type: Synced})
		in.owesSynced, in.warned = false, false
	}
}

// behind reports whether a change may have been kept from the watch for too long, and it does not know.
// The time that it takes over its own events does not count.
func (in *inbox) behind(feedAsOf, now time.Time) bool {
	if in.complete() || !in.hasRoom() || len(in.unlisted) > 0 && in.listed >= LongListing {
		in.waitingSince = now
	}
	overdue := func(since time.Time) bool { return now.Sub(since).Abs() >= timing.WatchBehind }
	return !in.warned && (overdue(in.waitingSince) || overdue(feedAsOf) && overdue(in.began))
}

// reset tells the watch to drop its copy, and lists the window again.
func (in *inbox) reset(now time.Time) {
	in.queue, in.weight, in.backlog = nil, 0, newBacklog(now)
	in.unlisted, in.resets, in.warned, in.owesSynced = []ring.Span{in.window}, in.resets+1, true, true
	in.push(Event{Type: Reset})
}

func (in *inbox) charge(size int) (err error) {
	err, in.charged = in.budget.charge(in.charged, size), size
	return err
}

func (in *inbox) end(cause error) {
	_ = in.charge(0) // giving back cannot fail
	in.err = cause
	in.wake.Raise()
}
