package client

import (
	"context"
	"slices"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/store"
	"github.com/skipgraph/skipgraph/internal/core/wire"
	"github.com/skipgraph/skipgraph/protocol"
)

// Item is a record on its way to its bucket. Writes, repairs and hand-overs all are.
type Item struct {
	protocol.Record
	Key ring.Key
	// Age is that of a tombstone.
	Age     time.Duration
	Outcome Outcome
	// Reason says why it is Refused or Unwritable. Taken is set if some host has it all the same.
	Reason string
	Taken  bool
	// Newer is the genuine version that has Superseded it.
	Newer *protocol.Record
	// Polled is set if a quorum took part in its Outcome. No acknowledged version is then beyond Newer.
	Polled bool
}

// Outcome is what became of an item.
type Outcome uint8

// The outcomes.
const (
	// Pending: no quorum has answered for it.
	Pending Outcome = iota
	// Stored: a quorum has it, or a newer version that it may yield to.
	Stored
	// Superseded: a host has a newer version, and the sender would not yield to that.
	Superseded
	// Refused: it breaks the rules of so many voters that no quorum is left.
	Refused
	// Unwritable is as Refused, but only until their disks work again.
	Unwritable
	// Stale: no quorum has it, and it was not sent, since they may have deleted it and forgotten.
	Stale
)

// NewItem returns an item that is pending.
func NewItem(r protocol.Record, age time.Duration) *Item {
	return &Item{Record: r, Key: records.KeyOf(r), Age: age}
}

// Head names the item's version.
func (it *Item) Head() wire.Head { return wire.Head{Key: it.Key, Seq: it.Seq} }

func (it *Item) pending() bool { return it.Outcome == Pending }

// Sort puts items in the order of their keys.
func Sort(items []*Item) {
	slices.SortStableFunc(items, func(a, b *Item) int { return a.Key.Compare(b.Key) })
}

// Gather returns the first entries of a span that pick wants, as items, and the rest of the span.
func Gather(ctx context.Context, scan store.Scanner, span ring.Span, now records.Moment, pick func(ring.Key, *store.Entry) bool) (items []*Item, rest ring.Span, err error) {
	budget, scanned := 4*wire.MessageBudget, 0
	err = scan(ctx, span, false, func(key ring.Key, e store.Entry) bool {
		if pick(key, &e) {
			items, budget = append(items, &Item{Record: e.Record, Key: key, Age: now.Age(&e)}), budget-wire.WeightOf(&e.Record)
		}
		if scanned++; scanned == 8*records.ChunkSize || len(items) == records.ChunkSize || budget <= 0 {
			rest = ring.Span{From: key.After(), To: span.To}
		}
		return rest == ring.Span{}
	})
	return items, rest, err
}

// With returns the items that have any of some outcomes.
func With(items []*Item, outcomes ...Outcome) []*Item {
	return slices.DeleteFunc(slices.Clone(items), func(it *Item) bool { return !slices.Contains(outcomes, it.Outcome) })
}

// Heads names the items' versions.
func Heads(items []*Item) []wire.Head {
	heads := make([]wire.Head, len(items))
	for i, it := range items {
		heads[i] = it.Head()
	}
	return heads
}

// Records returns the items' records.
func Records(items []*Item) []protocol.Record {
	list := make([]protocol.Record, len(items))
	for i, it := range items {
		list[i] = it.Record
	}
	return list
}
