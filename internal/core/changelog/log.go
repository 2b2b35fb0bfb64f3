// Package changelog is a host's log of what it has committed, and the way to follow the logs of others.
//
// A [Log] is bounded, and lies in memory. A subscriber names its position there, and is sent the
// entries that come after it. That can fail in one way: the log has moved on. A [Tail] is the
// subscriber's side, for all the hosts of one window.
package changelog

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/member"
	"github.com/skipgraph/skipgraph/internal/core/query"
	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/timing"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

const (
	// maxSubscriptions bounds those that one host serves. A subscriber that is left out gets
	// entries only when it asks. MaxPerPeer is the share of one peer.
	maxSubscriptions = 4096
	MaxPerPeer       = 256
	// keptWeight bounds the entries that are kept for subscribers to come, and maxWeight those
	// that one is waiting for.
	keptWeight, maxWeight = 4 << 20, 32 << 20
)

// Log is this peer's log. It is safe for concurrent use, and takes no other lock while it holds its own.
type Log struct {
	local *member.Local
	db    *records.DB
	run   uint64
	// own are this peer's tails, which are told without the network.
	own *Tails

	mu      sync.Mutex
	entries []wire.LogEntry
	weight  int
	// trimmed is the position of the last entry that has gone, and head the highest that has been given out.
	trimmed, head uint64
	// ran is the running time, as of the wall time ranAt.
	ran           time.Duration
	ranAt         time.Time
	subscriptions []*subscription
	// waiting are those that are due a push, in turn. pushes counts the ones under way, and pushesTo those to each peer.
	waiting  []*subscription
	pushes   int
	pushesTo map[ring.Peer]int
}

type subscription struct {
	peer  ring.Peer
	id    uint64
	query query.Query
	lease int
	// taken is the position that the subscriber is known to have reached. From there up to
	// passed, no entry is for it.
	taken, passed uint64
	// invited is set while it may be sent one push: it has renewed since the last one began, or has taken that.
	invited bool
	// pushing is set while it waits for a push, or one is under way.
	pushing bool
}

// New returns an empty log, and the tails of its peer.
func New(local *member.Local, db *records.DB) (*Log, *Tails) {
	l := &Log{local: local, db: db, run: local.Env.Uint64() | 1, ranAt: local.Env.Now(), pushesTo: map[ring.Peer]int{}}
	l.own = &Tails{local: local, log: l, byID: map[uint64]*Stretch{}, perHost: map[ring.Peer]int{}}
	local.OnTick(l.tick)
	return l, l.own
}

// Head returns a position that all later entries come after.
func (l *Log) Head() wire.Position {
	l.mu.Lock()
	defer l.mu.Unlock()
	return wire.Position{Run: l.run, At: l.advance()}
}

// advance brings head up to the running time. A subscriber reckons back from there to the moment
// at which it began, and must not land after that. So a clock that jumps counts for little.
func (l *Log) advance() uint64 {
	now := l.local.Env.Now()
	l.ran, l.ranAt = l.ran+min(max(now.Sub(l.ranAt), 0), 2*timing.Tick), now
	l.head = max(l.head, uint64(l.ran))
	return l.head
}

// Append adds entries, and returns the position of the last. It does not block.
func (l *Log) Append(entries ...wire.LogEntry) uint64 {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.advance()
	for _, e := range entries {
		l.head++
		e.At = l.head
		l.entries, l.weight = append(l.entries, e), l.weight+e.Weight()
	}
	for _, sub := range l.subscriptions {
		l.enqueue(sub)
	}
	l.startPushes()
	l.trim()
	return l.head
}

// Watched reports whether some subscriber's window overlaps a span.
func (l *Log) Watched(span ring.Span) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.ContainsFunc(l.subscriptions, func(sub *subscription) bool { return sub.query.Window.Overlaps(span) })
}

// Forget drops the entries up to a position, even those that a subscriber is waiting for.
func (l *Log) Forget(upTo uint64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for len(l.entries) > 0 && l.entries[0].At <= upTo {
		l.dropFirst()
	}
}

func (l *Log) tick(int) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.subscriptions = slices.DeleteFunc(l.subscriptions, func(sub *subscription) bool {
		sub.lease--
		return sub.lease <= 0
	})
	l.advance()
	l.trim()
}

func (l *Log) trim() {
	wantedAfter := l.head
	for _, sub := range l.subscriptions {
		wantedAfter = min(wantedAfter, sub.passed)
	}
	for len(l.entries) > 0 {
		first := l.entries[0].At
		spare := l.weight > keptWeight || time.Duration(l.head-first) > timing.LogLife
		if l.weight <= maxWeight && (first > wantedAfter || !spare) {
			return
		}
		l.dropFirst()
	}
}

func (l *Log) dropFirst() {
	l.trimmed, l.weight = l.entries[0].At, l.weight-l.entries[0].Weight()
	l.entries[0] = wire.LogEntry{}
	if l.entries = l.entries[1:]; len(l.entries) == 0 {
		l.entries = nil // and so frees the array
	}
}

// Subscribe answers that request.
func (l *Log) Subscribe(from ring.Peer, request *wire.Subscribe) wire.Message {
	starts := request.After.Run == l.run
	if starts && !request.Cancel {
		// A read can see a change that is still being synced, and so has no entry yet.
		_ = l.db.Flush(context.Background()) // a commit that failed has ended too
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.advance()
	if request.Cancel {
		l.end(l.find(from, request.ID))
		return &wire.Logged{}
	}
	empty := &wire.Logged{Run: l.run, From: l.trimmed, To: l.trimmed, Head: l.head}
	if !starts && request.After.Run != 0 {
		return empty
	}
	sub := l.find(from, request.ID)
	if sub == nil {
		sub = l.add(from, request)
	}
	sub.lease = timing.LeaseTicks
	if !starts {
		return empty
	}
	sub.invited = true
	sub.reach(min(request.After.At, l.head))
	l.enqueue(sub)
	l.startPushes()
	return new(l.next(sub))
}

func (l *Log) find(peer ring.Peer, id uint64) *subscription {
	for _, sub := range l.subscriptions {
		if sub.peer == peer && sub.id == id {
			return sub
		}
	}
	return nil
}

// add returns a new subscription. If there is no room for it, it lasts only for this request.
func (l *Log) add(peer ring.Peer, request *wire.Subscribe) *subscription {
	sub := &subscription{peer: peer, id: request.ID, query: request.Query}
	if request.After.Run == 0 {
		sub.reach(l.trimmed)
	}
	held := 0
	for _, other := range l.subscriptions {
		if other.peer == peer {
			held++
		}
	}
	if held < MaxPerPeer && len(l.subscriptions) < maxSubscriptions {
		l.subscriptions = append(l.subscriptions, sub)
	} else {
		sub.pushing = true // so that it is never queued
	}
	return sub
}

func (l *Log) end(sub *subscription) {
	if i := slices.Index(l.subscriptions, sub); i >= 0 {
		sub.lease, l.subscriptions = 0, slices.Delete(l.subscriptions, i, i+1)
	}
}

func (sub *subscription) reach(position uint64) {
	sub.taken, sub.passed = max(sub.taken, position), max(sub.passed, position)
}

func (sub *subscription) selects(e *wire.LogEntry) bool {
	if !e.Kind.HasRecord() {
		return sub.query.Window.Overlaps(e.Span)
	}
	key := records.KeyOf(*e.Record)
	return sub.query.Window.Contains(key) && sub.query.Selects(key) && (e.Kind != wire.Restated || sub.query.Tombstones)
}

func (l *Log) after(position uint64) []wire.LogEntry {
	i, found := slices.BinarySearchFunc(l.entries, position, func(e wire.LogEntry, at uint64) int { return cmp.Compare(e.At, at) })
	if found {
		i++
	}
	return l.entries[i:]
}

// hasNews passes over the entries that are not for a subscriber, and reports whether any is, or may have been.
func (l *Log) hasNews(sub *subscription) bool {
	if sub.passed < l.trimmed {
		return true
	}
	entries := l.after(sub.passed)
	for i := range entries {
		if sub.selects(&entries[i]) {
			return true
		}
		sub.passed = entries[i].At
	}
	return false
}

// next returns as many of a subscriber's entries as fit a message.
func (l *Log) next(sub *subscription) wire.Logged {
	if sub.passed < l.trimmed {
		return wire.Logged{Run: l.run, From: l.trimmed, To: l.trimmed, Head: l.head}
	}
	batch, budget := wire.Logged{Run: l.run, From: sub.taken, To: l.head, Head: l.head}, wire.MessageBudget
	for _, e := range l.after(sub.passed) {
		if !sub.selects(&e) {
			continue
		}
		if budget -= e.Weight(); budget < 0 && len(batch.Entries) > 0 {
			batch.To = e.At - 1
			break
		}
		if sub.query.Brief && e.Record != nil {
			e.Record = new(e.Record.Brief())
		}
		if batch.Entries = append(batch.Entries, e); len(batch.Entries) == sub.query.Limit {
			break
		}
	}
	return batch
}
