package bucket

import (
	"context"
	"sync"
	"time"

	"github.com/tidwall/btree"

	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/client"
	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/store"
)

// maxDeadlines bounds the deadlines that are kept in memory.
const maxDeadlines = 1 << 16

// expirer ages the copies of its own records that this peer keeps without hosting them. It
// remembers their first deadlines, so that its work follows what is due. It reads the store
// for more only when those have passed.
type expirer struct {
	p *publisher

	mu        sync.Mutex
	deadlines *btree.BTreeG[deadline]
	// rescanAt is the running time of the first deadline that is not among them.
	rescanAt time.Duration
}

type deadline struct {
	at  time.Duration
	key ring.Key
}

func newExpirer(p *publisher) *expirer {
	sooner := func(a, b deadline) bool { return a.at < b.at || a.at == b.at && a.key.Less(b.key) }
	x := &expirer{p: p, deadlines: btree.NewBTreeGOptions(sooner, btree.Options{NoLocks: true}), rescanAt: records.Never}
	if p.outbox.hasOwn() {
		x.rescanAt = 0
	}
	return x
}

// track takes in committed changes. The deadline of an older version stays, and does no harm.
func (x *expirer) track(changes []records.Change) {
	now := x.p.moment()
	for _, c := range changes {
		if c.New != nil && !c.New.Hosted {
			x.remember(deadline{now.DueAt(c.New), c.Key})
		}
	}
}

func (x *expirer) remember(d deadline) {
	if d.at == records.Never {
		return
	}
	x.mu.Lock()
	defer x.mu.Unlock()
	if x.deadlines.Set(d); x.deadlines.Len() > maxDeadlines {
		last, _ := x.deadlines.PopMax()
		x.rescanAt = min(x.rescanAt, last.at)
	}
}

// take returns the first keys that are due, and whether the store must be read for more.
func (x *expirer) take(running time.Duration) (due []ring.Key, rescan bool) {
	x.mu.Lock()
	defer x.mu.Unlock()
	for first, ok := x.deadlines.Min(); ok && first.at <= running && len(due) < records.ChunkSize; first, ok = x.deadlines.Min() {
		x.deadlines.Delete(first)
		due = append(due, first.key)
	}
	if rescan = len(due) == 0 && x.rescanAt <= running; rescan {
		x.rescanAt = records.Never
	}
	return due, rescan
}

// tick does all that is due. After a failure it reads the store again in a minute.
func (x *expirer) tick(ctx context.Context) (err error) {
	now := x.p.moment()
	for err == nil {
		due, rescan := x.take(now.Running)
		switch {
		case rescan:
			err = x.p.eachOwn(ctx, func(e *store.Entry) bool { return !e.Hosted && now.DueAt(e) != records.Never }, func(items []*client.Item) error {
				keys := make([]ring.Key, len(items))
				for i, it := range items {
					keys[i] = it.Key
				}
				return x.expire(ctx, keys, now)
			})
		case len(due) > 0:
			err = x.expire(ctx, due, now)
		default:
			return nil
		}
	}
	x.mu.Lock()
	defer x.mu.Unlock()
	x.rescanAt = min(x.rescanAt, now.Running+time.Minute)
	return err
}

// expire ages the copies that are due, and remembers the others. A tombstone that has yet to be
// delivered stays, however old.
func (x *expirer) expire(ctx context.Context, keys []ring.Key, now records.Moment) error {
	return x.p.base.DB.Edit(ctx, keys, func(key ring.Key, e store.Entry) (*store.Entry, bool) {
		switch {
		case e.Hosted:
		case !now.Due(&e):
			x.remember(deadline{now.DueAt(&e), key})
		case x.p.outbox.holds(key, e.Seq):
			x.remember(deadline{now.Running + time.Minute, key})
		case records.IsTombstone(e.Record):
			return nil, true
		default:
			return now.Remains(e), true
		}
		return nil, false
	}, x.p.committed)
}
