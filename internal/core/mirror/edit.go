package mirror

import (
	"context"
	"encoding/json"
	"fmt"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/store"
	"github.com/skipgraph/skipgraph/protocol"
)

// Edit is some changes to a copy, which are stored all together or not at all.
type Edit struct {
	copy  *Copy
	now   time.Time
	state state
	notes []store.Note
	room  int64
	// Short is the bytes of the versions that were left out for want of room.
	Short int64
}

// Verdict says what becomes of a row that is ahead of a complete read: the read lacks it, or has an older version.
type Verdict uint8

// The verdicts.
const (
	// Keep leaves the row as it is.
	Keep Verdict = iota
	// Yield takes the read's word.
	Yield
	// Withdraw does so too, and says that the publisher has deleted it.
	Withdraw
)

// Reconcile makes a span equal to a complete read of it, whose genuine records are in order. judge
// is asked about each row that is ahead of the read. matters is false for a tombstone of a record that the read lacks.
func (e *Edit) Reconcile(ctx context.Context, span ring.Span, found []protocol.Record, judge func(r protocol.Record, matters bool) Verdict) error {
	err := e.copy.store.ScannerOf(store.Mirror)(ctx, span, false, func(key ring.Key, entry store.Entry) bool {
		for ; len(found) > 0 && records.KeyOf(found[0]).Less(key); found = found[1:] {
			e.take(nil, found[0])
		}
		old := rowOf(entry)
		if len(found) == 0 || records.KeyOf(found[0]) != key {
			if old.stands(e.now) {
				e.drop(old, judge(old.Record, old.live && records.Live(old.Record, e.now)))
			}
			return true
		}
		if records.CompareVersions(&old.Record, &found[0]) <= 0 || !old.stands(e.now) || judge(old.Record, true) != Keep {
			e.take(old, found[0])
		}
		found = found[1:]
		return true
	})
	for _, r := range found {
		e.take(nil, r)
	}
	return err
}

// Put takes in a genuine version.
func (e *Edit) Put(ctx context.Context, r protocol.Record) error {
	old, err := e.copy.get(ctx, records.KeyOf(r))
	if err == nil {
		e.take(old, r)
	}
	return err
}

// Drop ends a record, unless the verdict is to keep it.
func (e *Edit) Drop(ctx context.Context, key ring.Key, v Verdict) error {
	old, err := e.copy.get(ctx, key)
	if old != nil {
		e.drop(old, v)
	}
	return err
}

// Note adds a note to the same write.
func (e *Edit) Note(n store.Note) { e.notes = append(e.notes, n) }

func (e *Edit) take(old *row, r protocol.Record) {
	next := &row{Record: r, live: records.Live(r, e.now)}
	if old != nil && old.live == next.live && records.CompareVersions(&old.Record, &r) == 0 {
		return
	}
	// What ends a record always fits, or a full mirror would keep deleted ones.
	if growth := next.cost() - old.cost(); growth > max(e.room, 0) && (next.live || old == nil) {
		e.Short += growth
		return
	}
	e.replace(old, next, next.live != old.isLive() || next.live && !old.renewedBy(r))
}

func (e *Edit) drop(old *row, v Verdict) {
	switch {
	case !old.live || v == Keep:
	case records.Expired(old.Record, e.now):
		e.expire(old)
	case v == Withdraw:
		e.replace(old, &row{Record: protocol.Record{Name: old.Name, Publisher: old.Publisher, Seq: old.Seq, Deleted: true}}, true)
	default:
		e.replace(old, &row{Record: old.Brief()}, true)
	}
}

// expire leaves the row its value, since the clock may be wrong and this the only copy.
func (e *Edit) expire(old *row) {
	e.replace(old, &row{Record: old.Record}, true)
	if e.now.After(e.state.Expired) {
		e.state.Expired = e.now
	}
}

// lapse deals with a row whose deadline has come.
func (e *Edit) lapse(ctx context.Context, key ring.Key) error {
	old, err := e.copy.get(ctx, key)
	if old.isLive() {
		e.expire(old)
	} else if old != nil {
		e.remove(old)
	}
	return err
}

// remove forgets a row, and so resets the cursors that have not seen its last change.
func (e *Edit) remove(old *row) {
	e.unindex(old)
	e.Note(store.Note{In: store.Changes, Key: indexKey(old.number)})
	e.Note(store.Note{In: store.Mirror, Key: records.KeyOf(old.Record)})
	e.state.Horizon = max(e.state.Horizon, old.number)
	e.count(old, -1)
}

// replace stores a row. Only one that is news to a reader of the changes goes to the end of those.
func (e *Edit) replace(old, next *row, news bool) {
	if old != nil {
		next.number = old.number
		e.unindex(old)
		e.count(old, -1)
	}
	if news || old == nil {
		next.number = e.nextNumber()
	}
	e.count(next, +1)
	// A reader of the changes goes from the index to the row, so the row comes first.
	e.Note(next.note())
	pointer := pointerTo(records.KeyOf(next.Record))
	if news {
		e.Note(store.Note{In: store.Changes, Key: indexKey(next.number), Value: pointer})
	}
	if news && old != nil {
		e.Note(store.Note{In: store.Changes, Key: indexKey(old.number)})
	}
	if deadline := next.deadline(); deadline != 0 {
		e.Note(store.Note{In: store.Deadlines, Key: indexKey(deadline, next.number), Value: pointer})
		e.copy.nextDeadline = min(e.copy.nextDeadline, deadline)
	}
}

func (e *Edit) nextNumber() uint64 {
	e.state.Last = max(e.state.Last+1, nanosOf(e.now))
	return e.state.Last
}

func (e *Edit) unindex(old *row) {
	if deadline := old.deadline(); deadline != 0 {
		e.Note(store.Note{In: store.Deadlines, Key: indexKey(deadline, old.number)})
	}
}

func (e *Edit) count(r *row, sign int) {
	e.state.Bytes, e.room = e.state.Bytes+int64(sign)*r.cost(), e.room-int64(sign)*r.cost()
	if r.live {
		e.state.Records += sign
	}
}

// Commit stores the changes, if there are any.
func (e *Edit) Commit(ctx context.Context) error {
	if len(e.notes) == 0 {
		return nil
	}
	return e.write(ctx)
}

func (e *Edit) write(ctx context.Context) error {
	c := e.copy
	text, err := json.Marshal(e.state)
	if err == nil {
		// A write that has begun must not end with ctx, or nobody would know whether it took effect.
		err = c.store.Write(context.WithoutCancel(ctx), nil, nil, append(e.notes, store.Note{In: store.Positions, Key: stateKey, Value: text})...)
	}
	if err != nil {
		return fmt.Errorf("storing the mirror: %w", err)
	}
	c.base.DB.SetMirrored(e.state.Bytes)
	c.mu.Lock()
	defer c.mu.Unlock()
	c.state = e.state
	return nil
}
