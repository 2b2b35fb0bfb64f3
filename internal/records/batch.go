package records

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/skipgraph/skipgraph/internal/graph"
	"github.com/skipgraph/skipgraph/internal/ring"
	"github.com/skipgraph/skipgraph/internal/store"
	"github.com/skipgraph/skipgraph/protocol"
)

// change is one record's passage from one stored state to another. A nil entry
// is no record.
type change struct {
	key      ring.Key
	old, new *store.Entry
}

// batch gathers changes to the store. ix.writing must be held from its first
// use until it is committed.
type batch struct {
	*Index
	ctx     context.Context
	changes []change
	slots   map[ring.Key]int
	// share is set if the changes are this host's share of a bulk write.
	share bool
	// growth is what the changes add, for the rules that bound storage.
	bytesGrowth int64
	growth      map[ring.Peer]int
}

func (ix *Index) newBatch(ctx context.Context) *batch {
	// A write that has begun is finished, so that store and graph agree.
	return &batch{Index: ix, ctx: context.WithoutCancel(ctx), slots: map[ring.Key]int{}, growth: map[ring.Peer]int{}}
}

// current returns a record as it will be after the changes so far.
func (b *batch) current(key ring.Key) (*store.Entry, error) {
	if slot, changed := b.slots[key]; changed {
		return b.changes[slot].new, nil
	}
	entry, found, err := b.cfg.Store.Get(b.ctx, key)
	if err != nil || !found {
		return nil, err
	}
	return &entry, nil
}

// set replaces old, which current returned, by entry.
func (b *batch) set(key ring.Key, old, entry *store.Entry) {
	b.grow(key, old, -1)
	b.grow(key, entry, +1)
	if slot, changed := b.slots[key]; changed {
		b.changes[slot].new = entry
		return
	}
	b.slots[key] = len(b.changes)
	b.changes = append(b.changes, change{key, old, entry})
}

func (b *batch) grow(key ring.Key, entry *store.Entry, sign int) {
	if entry == nil {
		return
	}
	b.bytesGrowth += int64(sign) * sizeOf(entry.Record)
	if !entry.Deleted {
		b.growth[key.Publisher] += sign
	}
}

// refusal says which rule would be broken by storing r in place of old.
func (b *batch) refusal(key ring.Key, old *store.Entry, r protocol.Record) string {
	b.mu.Lock()
	held, bytes := b.perPublisher[key.Publisher], b.bytes+b.bytesGrowth
	b.mu.Unlock()

	count, growth := held.records+b.growth[key.Publisher], sizeOf(r)
	if old != nil {
		growth -= sizeOf(old.Record)
	}
	adds := !r.Deleted && (old == nil || old.Deleted)
	if r.Deleted && old == nil {
		count, adds = held.tombstones, true // or tombstones would be a way round the bound
	}
	if limit := b.cfg.MaxPerPublisher; limit > 0 && adds && count >= limit {
		return fmt.Sprintf("a host keeps at most %d records of one publisher", limit)
	}
	if limit := b.cfg.MaxBytes; limit > 0 && growth > 0 && bytes+growth > limit {
		return fmt.Sprintf("a host has reached its storage limit of %d bytes", limit)
	}
	return ""
}

// commit puts the changes on disk, and then asks the graph for their nodes.
func (b *batch) commit() (added, removed *graph.Ticket, err error) {
	var puts []store.Entry
	var deletes, adding, removing []ring.Key
	for i := range b.changes {
		c := &b.changes[i]
		c.key.Name = strings.Clone(c.key.Name) // it may be part of a whole message
		if c.new != nil {
			puts = append(puts, *c.new)
			puts[len(puts)-1].Name = c.key.Name // a store in memory then shares it with the graph
		} else {
			deletes = append(deletes, c.key)
		}
		if c.new != nil && c.new.Hosted {
			adding = append(adding, b.nodeOf(c.key))
		} else if c.old != nil && c.old.Hosted {
			removing = append(removing, b.nodeOf(c.key))
		}
	}
	if len(b.changes) > 0 {
		if err := b.cfg.Store.Write(b.ctx, puts, deletes); err != nil {
			return nil, nil, fmt.Errorf("storing records: %w", err)
		}
	}

	b.mu.Lock()
	rest := b.restOf(b.share)
	for _, c := range b.changes {
		if c.old != nil {
			b.count(c.key, *c.old, -1)
		}
		if c.new != nil {
			b.shelve(c.key, *c.new, rest)
		} else if b.hybrid() {
			b.untrack(c.key)
		}
	}
	b.mu.Unlock()
	for _, c := range b.changes {
		// A record that is new to the store may find its node still in the graph.
		if c.old != nil && c.old.Hosted || c.new != nil && c.new.Hosted {
			b.changed(ring.Span{From: c.key, To: b.nodeOf(c.key)})
		}
	}
	if b.share {
		b.held.hold(adding)
		adding = nil
	}
	b.held.releaseWith(slices.Concat(adding, removing))
	return b.graph.Add(adding), b.graph.Remove(removing), nil
}

// edit replaces each stored record of keys by what f makes of it.
func (ix *Index) edit(ctx context.Context, keys []ring.Key, f func(ring.Key, store.Entry) (entry *store.Entry, changed bool)) (*graph.Ticket, error) {
	ix.writing.Lock()
	defer ix.writing.Unlock()
	b := ix.newBatch(ctx)
	for _, key := range keys {
		old, err := b.current(key)
		if err != nil {
			return nil, err
		}
		if old == nil {
			continue
		}
		if entry, changed := f(key, *old); changed {
			b.set(key, old, entry)
		}
	}
	_, removed, err := b.commit()
	return removed, err
}
