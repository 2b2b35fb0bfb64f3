package records

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/env"
	"github.com/skipgraph/skipgraph/internal/core/member"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/store"
	"github.com/skipgraph/skipgraph/internal/core/timing"
	"github.com/skipgraph/skipgraph/protocol"
)

var errAborted = errors.New("a write that this one shared a commit with has panicked")

// update is one call of Update.
type update struct {
	fill      func(*Batch) error
	committed func([]Change)
	wake      env.Signal
	changes   []Change
	err       error
	done      bool // guarded by DB.mu
}

// Update writes the changes that fill makes, all or none, and shows them to committed
// once they are on disk. One that has begun does not end with ctx.
//
// Updates that arrive during a commit share the next one, and so one sync. The oldest
// one's task runs the functions of them all, in order, so the graph hears of changes in
// the order in which they were stored. The others sleep, and no lock is held meanwhile.
func (db *DB) Update(ctx context.Context, fill func(*Batch) error, committed func([]Change)) error {
	ctx = context.WithoutCancel(ctx)
	u := &update{fill: fill, committed: committed, wake: db.env.NewSignal(), err: errAborted}
	db.mu.Lock()
	db.waiting = append(db.waiting, u)
	for !u.done && db.waiting[0] != u {
		db.mu.Unlock()
		_ = u.wake.Wait(ctx, time.Hour) // ctx does not end
		db.mu.Lock()
	}
	group, leads := slices.Clone(db.waiting), !u.done
	db.mu.Unlock()
	if leads {
		db.commit(ctx, group)
	}
	return u.err
}

// Flush returns once the updates that began before it have ended.
func (db *DB) Flush(ctx context.Context) error {
	return db.Update(ctx, func(*Batch) error { return nil }, func([]Change) {})
}

// Freeze is Flush, after which every update that would change a record fails with member.ErrStopped.
func (db *DB) Freeze(ctx context.Context) error {
	return db.Update(ctx, func(*Batch) error {
		db.frozen = true
		return nil
	}, func([]Change) {})
}

// commit does the first updates of the group, and wakes their tasks and the next leader.
func (db *DB) commit(ctx context.Context, group []*update) {
	taken := 0
	defer func() {
		db.mu.Lock()
		defer db.mu.Unlock()
		for i, u := range db.waiting[:min(taken+1, len(db.waiting))] {
			u.done = i < taken
			u.wake.Raise()
		}
		db.waiting = slices.Delete(db.waiting, 0, taken)
	}()

	b := &Batch{db: db, ctx: ctx, began: db.env.Now(), slots: map[ring.Key]int{}, growth: newUsage()}
	var filled []*update
	for taken < len(group) && (taken == 0 || len(b.changes) < ChunkSize && !b.Overdue()) {
		u, first, notes := group[taken], len(b.changes), len(b.notes)
		taken++
		err := u.fill(b)
		if err == nil && db.frozen && len(b.changes) > first {
			err = member.ErrStopped
		}
		if err != nil {
			u.err, b.notes = err, b.notes[:notes]
			b.undo(first)
		} else {
			u.changes, filled = slices.Clip(b.changes[first:]), append(filled, u)
		}
	}
	err := b.write()
	if err != nil && db.Uncertain != nil {
		db.Uncertain(b.changes)
	}
	for _, u := range filled {
		if err == nil {
			db.count(u.changes)
			u.committed(u.changes)
		}
		u.err = err
	}
}

// Batch gathers the changes of one commit.
type Batch struct {
	db      *DB
	ctx     context.Context
	began   time.Time
	changes []Change
	// slots has the position of each record's last change.
	slots  map[ring.Key]int
	growth usage
	notes  []store.Note
}

// Get returns a record as it will be after the changes so far, or nil.
func (b *Batch) Get(key ring.Key) (*store.Entry, error) {
	if slot, changed := b.slots[key]; changed {
		return b.changes[slot].New, nil
	}
	entry, found, err := b.db.Store.Get(b.ctx, key)
	if err != nil || !found {
		return nil, err
	}
	return new(entry), nil // a copy, so that a miss allocates nothing
}

// Set replaces old, which Get returned, by entry.
func (b *Batch) Set(key ring.Key, old, entry *store.Entry) {
	key.Name = strings.Clone(key.Name) // or it may keep a whole message alive
	b.growth.apply(Change{key, old, entry})
	b.slots[key], b.changes = len(b.changes), append(b.changes, Change{key, old, entry})
}

// Note adds a note to the commit.
func (b *Batch) Note(note store.Note) { b.notes = append(b.notes, note) }

// undo takes back the changes from a position on.
func (b *Batch) undo(first int) {
	b.changes, b.growth = b.changes[:first], newUsage()
	clear(b.slots)
	for i, c := range b.changes {
		b.growth.apply(c)
		b.slots[c.Key] = i
	}
}

// Overdue reports whether the commit has taken so long that a request should be answered
// with what has been done.
func (b *Batch) Overdue() bool { return b.db.env.Now().Sub(b.began) >= timing.Reply }

// OverQuota says which quota would be broken by hosting r in place of old, if any.
func (b *Batch) OverQuota(old *store.Entry, r protocol.Record) string {
	return b.OverQuotaFrom(KeyOf(r).Publisher, 1, old, r)
}

// OverQuotaFrom is OverQuota for a record that a peer has sent, and so many times the quotas.
// A tombstone that another host passes on is not counted, or a host could never hand over
// those that it was left with.
func (b *Batch) OverQuotaFrom(sender ring.Peer, factor int, old *store.Entry, r protocol.Record) string {
	quota := b.db.quota
	if !IsTombstone(r) || sender.PeerID() == r.Publisher {
		quota.perPublisher = b.db.settings.Load().MaxPerPublisher
	}
	b.db.mu.Lock()
	defer b.db.mu.Unlock()
	return quota.times(factor).refusal(&b.db.usage, &b.growth, old, r)
}

func (b *Batch) write() error {
	puts := make([]store.Entry, 0, len(b.changes))
	var deletes []ring.Key
	for i, c := range b.changes {
		switch {
		case b.slots[c.Key] != i:
		case c.New == nil:
			deletes = append(deletes, c.Key)
		default:
			puts = append(puts, *c.New)
			puts[len(puts)-1].Name = c.Key.Name // a store in memory then shares it with the graph
		}
	}
	if err := b.db.Store.Write(b.ctx, puts, deletes, append(b.notes, b.usageNotes()...)...); err != nil {
		return fmt.Errorf("storing records: %w", err)
	}
	return nil
}
