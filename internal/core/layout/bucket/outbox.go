package bucket

import (
	"cmp"
	"context"
	"encoding/binary"
	"reflect"
	"slices"
	"sync"
	"time"

	"github.com/tidwall/btree"

	"github.com/skipgraph/skipgraph/internal/core/env"
	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/client"
	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/descriptor"
	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/store"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

// keptRefusals is how many refusals of pending writes the status shows.
const keptRefusals = 8

// namedWrites is how many pending writes of an outbox the status names.
const namedWrites = 8

// keptGenerations is how many generations are remembered. Forgetting one only costs another offer.
const keptGenerations = 256

// outbox is the writes that have yet to reach their buckets. One whose caller has given up has
// a note. One that a crash cut off has none, and is found by its number, from the saved floor on.
type outbox struct {
	base *records.Base
	wake env.Signal
	// cutOff is the floor of the writes that a crash has cut off, or zero.
	cutOff uint64

	mu      sync.Mutex
	pending *btree.BTreeG[wire.Head]
	// floors has the least sequence number of each write that is under way. unnoted has those of the
	// writes whose notes could not be stored, until nothing is pending.
	floors, unnoted []uint64
	state, saved    publisherState
	// offers counts the reasons to offer all own records, so that one during an offer is not lost.
	offers   int
	refused  int
	refusals []records.RefusedError
}

// publisherState is stored, as JSON.
type publisherState struct {
	// Store is the one that this was saved in. Any other has been restored, or migrated.
	Store descriptor.StoreID `json:"store"`
	// Floor is the sequence number below which every write is either acknowledged or has a note.
	Floor uint64 `json:"floor"`
	// Seen has the nonces of the generations that have been seen, and Generation is the highest of them.
	Seen       []uint64              `json:"seen"`
	Generation descriptor.Generation `json:"generation"`
	// Offer is set while one of them may lack own records.
	Offer bool `json:"offer"`
	// Old, if set, is where the own records up to OldUpTo come from. They may have been deleted since.
	Old     *descriptor.Copy `json:"old,omitempty"`
	OldUpTo uint64           `json:"old_up_to,omitempty"`
}

func openOutbox(ctx context.Context, base *records.Base, clock *records.Clock, id descriptor.StoreID) (*outbox, error) {
	db := base.DB.Store
	state, _, err := store.LoadJSON[publisherState](ctx, db, publisherMeta)
	if err != nil {
		return nil, err
	}
	notes, err := db.Notes(ctx, store.Outbox)
	if err != nil {
		return nil, err
	}
	byKey := func(a, b wire.Head) bool { return a.Key.Less(b.Key) }
	o := &outbox{base: base, wake: base.Local.Env.NewSignal(), pending: btree.NewBTreeGOptions(byKey, btree.Options{NoLocks: true}), state: state, saved: state}
	if state.Store != id {
		return o, o.adopt(ctx, id, clock.LastRan(base.Local.Env.Now()), notes)
	}
	for _, note := range notes {
		seq, _ := binary.Uvarint(note.Value)
		o.pending.Set(wire.Head{Key: note.Key, Seq: seq})
	}
	if state.Floor <= base.Seq.Last() {
		o.cutOff, o.floors = state.Floor, []uint64{state.Floor}
	}
	return o, nil
}

// adopt takes over a store that is new, restored or migrated. What it has as pending may have been
// delivered and replaced since, so all of its own records are only offered, as an old copy.
func (o *outbox) adopt(ctx context.Context, id descriptor.StoreID, lastRan time.Time, notes []store.Note) error {
	for i := range notes {
		notes[i].Value = nil
	}
	if err := o.base.DB.Store.Write(ctx, nil, nil, notes...); err != nil {
		return err
	}
	o.state.Store = id
	if o.hasOwn() {
		o.state.Offer, o.state.OldUpTo = true, o.base.Seq.Last()
		o.state.Old = cmp.Or(o.state.Old, &descriptor.Copy{Generation: o.state.Generation, InStep: lastRan})
	}
	return o.save(ctx)
}

func (o *outbox) hasOwn() bool { return o.base.DB.ShareOf(o.base.Local.Self).Bytes > 0 }

// begin comes before a write is numbered, and returns what to give to end.
func (o *outbox) begin() (floor uint64) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.floors = append(o.floors, o.base.Seq.Last()+1)
	return o.floors[len(o.floors)-1]
}

// end takes over what a write has left undone.
func (o *outbox) end(ctx context.Context, floor uint64, undone []*client.Item) {
	err := o.add(ctx, client.Heads(undone))
	if err != nil {
		o.base.Local.Log.Warn("cannot note pending writes; the next start looks for them", "err", err)
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	i := slices.Index(o.floors, floor)
	if o.floors = slices.Delete(o.floors, i, i+1); err != nil {
		o.unnoted = []uint64{slices.Min(append(o.unnoted, floor))}
	}
}

func (o *outbox) add(ctx context.Context, heads []wire.Head) (err error) {
	for chunk := range slices.Chunk(heads, records.ChunkSize) {
		err = cmp.Or(err, o.base.DB.Update(ctx, func(batch *records.Batch) error {
			o.mu.Lock()
			defer o.mu.Unlock()
			for _, head := range chunk {
				if old, found := o.pending.Get(head); !found || old.Seq < head.Seq {
					o.pending.Set(head)
					batch.Note(store.Note{In: store.Outbox, Key: head.Key, Value: binary.AppendUvarint(nil, head.Seq)})
				}
			}
			return nil
		}, func([]records.Change) {}))
	}
	return err
}

// remove forgets the writes that are no newer than these. A note that stays only costs a question after the next start.
func (o *outbox) remove(ctx context.Context, heads []wire.Head) error {
	return o.base.DB.Update(ctx, func(batch *records.Batch) error {
		o.mu.Lock()
		defer o.mu.Unlock()
		for _, head := range heads {
			if old, found := o.pending.Get(head); found && old.Seq <= head.Seq {
				o.pending.Delete(head)
				batch.Note(store.Note{In: store.Outbox, Key: head.Key})
			}
		}
		return nil
	}, func([]records.Change) {})
}

// next returns the first pending writes from a key on.
func (o *outbox) next(from ring.Key, limit int) (heads []wire.Head) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.pending.Ascend(wire.Head{Key: from}, func(head wire.Head) bool {
		heads = append(heads, head)
		return len(heads) < limit
	})
	return heads
}

// holds reports whether a version may be pending.
func (o *outbox) holds(key ring.Key, seq uint64) bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	_, noted := o.pending.Get(wire.Head{Key: key})
	return noted || slices.ContainsFunc(o.floors, func(floor uint64) bool { return floor <= seq })
}

// see takes in a generation that serves. One that is new to this peer has been founded by a recovery,
// or is another network's, and may lack its records. Order says nothing here: a recovery that knew
// nothing of another can be the lower one.
func (o *outbox) see(g descriptor.Generation) {
	if another := o.remember(g); another && o.hasOwn() {
		o.offerAgain()
	}
}

// lose takes in a generation that has gone without handing over to a higher one. If this peer has
// dealt with it, it may have taken own records along.
func (o *outbox) lose(g descriptor.Generation) {
	o.mu.Lock()
	seen := slices.Contains(o.state.Seen, g.Nonce)
	o.state.Seen = slices.DeleteFunc(slices.Clone(o.state.Seen), func(nonce uint64) bool { return nonce == g.Nonce })
	o.mu.Unlock()
	if seen && o.hasOwn() {
		o.offerAgain()
	}
}

// remember reports whether a generation is new, and not the first.
func (o *outbox) remember(g descriptor.Generation) (another bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	seen := o.state.Seen
	if g == (descriptor.Generation{}) || slices.Contains(seen, g.Nonce) {
		return false
	}
	o.state.Seen = append(slices.Clone(seen[max(len(seen)-keptGenerations+1, 0):]), g.Nonce)
	o.state.Generation = descriptor.Highest(o.state.Generation, g)
	return len(seen) > 0
}

// offerDue returns the state, and what to give to offered.
func (o *outbox) offerDue() (_ publisherState, turn int) {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.state, o.offers
}

func (o *outbox) offered(turn int) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.state.Offer, o.state.Old, o.state.OldUpTo = o.offers != turn, nil, 0
}

func (o *outbox) noteRefusal(refusal records.RefusedError) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.refused++
	o.refusals = append(slices.Clone(o.refusals[max(len(o.refusals)-keptRefusals+1, 0):]), refusal)
}

// save stores the state if it has changed. An older state that overtakes a newer only costs questions.
func (o *outbox) save(ctx context.Context) error {
	o.mu.Lock()
	if o.pending.Len() == 0 {
		o.unnoted = nil
	}
	o.state.Floor = slices.Min(slices.Concat(o.floors, o.unnoted, []uint64{o.base.Seq.Last() + 1}))
	state, current := o.state, reflect.DeepEqual(o.state, o.saved)
	o.mu.Unlock()
	if current {
		return nil
	}
	if err := store.SaveJSON(ctx, o.base.DB.Store, publisherMeta, state); err != nil {
		return err
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	o.saved = state
	return nil
}

// offerAgain has all own records offered, as after a recovery.
func (o *outbox) offerAgain() {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.state.Offer, o.offers = true, o.offers+1
	o.wake.Raise()
}

func (o *outbox) idle() bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.pending.Len() == 0 && len(o.floors) == 0 && !o.state.Offer
}

func (o *outbox) addTo(p *records.Progress) {
	o.mu.Lock()
	defer o.mu.Unlock()
	p.Outbox, p.Refused, p.Refusals = o.pending.Len(), o.refused, o.refusals
	for i := range min(o.pending.Len(), namedWrites) {
		head, _ := o.pending.GetAt(i)
		p.Queued = append(p.Queued, head.Key.Name)
	}
	if p.Unsettled += p.Outbox + len(o.floors); o.state.Offer {
		p.Unsettled++
	}
}
