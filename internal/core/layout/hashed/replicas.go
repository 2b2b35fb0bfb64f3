package hashed

import (
	"context"
	"slices"
	"sync"

	"github.com/tidwall/btree"

	"github.com/skipgraph/skipgraph/internal/core/member"
	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/store"
	"github.com/skipgraph/skipgraph/internal/core/timing"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

// replicaStore keeps the replica index, the held shares and the graph in step with the DB.
type replicaStore struct {
	base  *records.Base
	index *replicaIndex
	held  *heldShares
}

func newReplicaStore(base *records.Base) *replicaStore {
	byKey := btree.NewBTreeGOptions(func(a, b *replica) bool { return a.key.Less(b.key) }, btree.Options{NoLocks: true})
	s := &replicaStore{base, &replicaIndex{local: base.Local, byKey: byKey, queue: map[int][]*replica{}}, &heldShares{local: base.Local, graph: base.Graph}}
	base.Local.OnTick(s.held.tick)
	return s
}

// committed takes in changes that are to be linked at once.
func (s *replicaStore) committed(changes []records.Change) {
	s.index.track(changes, false)
	add, remove := s.base.Announce(changes)
	s.held.releaseWith(slices.Concat(add, remove))
	s.base.Graph.Add(add)
	s.base.Graph.Remove(remove)
}

// committedShare takes in this host's share of a bulk write, which waits for its turn.
func (s *replicaStore) committedShare(changes []records.Change) {
	s.index.track(changes, true)
	add, _ := s.base.Announce(changes)
	s.held.hold(add)
}

// editVersions edits those of the given versions that are still the stored ones.
func (s *replicaStore) editVersions(ctx context.Context, heads []wire.Head, edit records.Editor) error {
	return s.base.DB.EditVersions(ctx, heads, edit, s.committed)
}

// discard deletes the replicas of other publishers' records.
func (s *replicaStore) discard(ctx context.Context) error {
	for chunk := range slices.Chunk(s.index.foreign(), records.ChunkSize) {
		if err := s.editVersions(ctx, chunk, func(ring.Key, store.Entry) (*store.Entry, bool) { return nil, true }); err != nil {
			return err
		}
	}
	return nil
}

func (s *replicaStore) isLinked(key ring.Key) bool {
	_, linked := s.base.Graph.Lookup(s.base.NodeOf(key))
	return linked
}

// backlog counts the nodes that have yet to be linked or unlinked.
func (s *replicaStore) backlog() int { return s.held.count() + s.base.Graph.Backlog() }

// replica is a stored record: one that is hosted here, or that this peer published and
// keeps in case its hosts lose it.
type replica struct {
	key    ring.Key
	seq    uint64
	hosted bool
	// queued is set until the replicator finds it settled, and gone once it is deleted.
	queued, gone bool
	// evictAt is the tick at which a replica that belongs elsewhere may go, or zero.
	evictAt int32
	// holders are the other hosts that have confirmed that they hold this version.
	holders []ring.Peer
}

// replicaIndex knows who holds each stored record, and which are due for a check. Its
// lock also guards the fields of the replicas.
type replicaIndex struct {
	local *member.Local

	mu    sync.Mutex
	byKey *btree.BTreeG[*replica]
	// queue holds the queued replicas by the tick at which they are due, from drained on.
	queue              map[int][]*replica
	drained, unsettled int
	// bulkWrites has the first sequence number of each bulk write that is under way.
	bulkWrites []uint64
}

// with runs f on a record's replica, if it has one, with the lock held.
func (x *replicaIndex) with(key ring.Key, f func(*replica)) {
	x.mu.Lock()
	defer x.mu.Unlock()
	if rep, found := x.byKey.Get(&replica{key: key}); found {
		f(rep)
	}
}

func (x *replicaIndex) backlog() int {
	x.mu.Lock()
	defer x.mu.Unlock()
	return x.unsettled
}

// track follows changes to the store. A new version is left to its publisher for a
// while. Shares are left for longer, and fall due in groups so as to share messages.
func (x *replicaIndex) track(changes []records.Change, share bool) {
	const groupTicks = 8
	delay := timing.FreshTicks
	if share {
		delay = timing.HoldTicks - x.local.Members.Now()%groupTicks
	}
	x.mu.Lock()
	defer x.mu.Unlock()
	for _, c := range changes {
		rep := &replica{key: c.Key}
		if old, found := x.byKey.Get(rep); found {
			rep = old
		}
		if rep.gone = c.New == nil; rep.gone {
			x.byKey.Delete(rep)
			continue
		}
		if x.byKey.Set(rep); rep.seq != c.New.Seq {
			rep.seq, rep.holders = c.New.Seq, nil
		}
		rep.hosted, rep.evictAt = c.New.Hosted, 0
		x.enqueue(rep, delay)
	}
}

// enqueue has a replica checked in so many ticks, unless it is queued. It needs the lock.
func (x *replicaIndex) enqueue(rep *replica, ticks int) {
	if !rep.queued {
		at := x.local.Members.Now() + ticks
		rep.queued, x.queue[at] = true, append(x.queue[at], rep)
		x.unsettled++
	}
}

// hurry makes shares due at once, because their publisher may be the member that has gone.
func (x *replicaIndex) hurry() {
	x.mu.Lock()
	defer x.mu.Unlock()
	now := x.local.Members.Now()
	for at := now + timing.FreshTicks + 1; at <= now+timing.HoldTicks; at++ {
		x.queue[now] = append(x.queue[now], x.queue[at]...)
		delete(x.queue, at)
	}
}

// recheck withdraws the confirmations of the void hosts, and queues the replicas that
// had one, or with all set every replica. It does one chunk, and returns where to go on.
func (x *replicaIndex) recheck(from ring.Key, void []ring.Peer, all bool) (next ring.Key, more bool) {
	x.mu.Lock()
	defer x.mu.Unlock()
	left := records.ChunkSize
	x.byKey.Ascend(&replica{key: from}, func(rep *replica) bool {
		if left--; left < 0 {
			next, more = rep.key, true
			return false
		}
		before := len(rep.holders)
		if rep.holders = slices.DeleteFunc(rep.holders, func(p ring.Peer) bool { return slices.Contains(void, p) }); all || len(rep.holders) < before {
			x.enqueue(rep, 0)
		}
		return true
	})
	return next, more
}

// takeDue returns the replicas that are due. They stay queued until they are concluded.
func (x *replicaIndex) takeDue() (due []*replica) {
	x.mu.Lock()
	defer x.mu.Unlock()
	now := x.local.Members.Now()
	for at := x.drained; at <= now; at++ {
		due = append(due, x.queue[at]...)
		delete(x.queue, at)
	}
	x.drained = now
	return due
}

// postpone puts a due replica back if it is part of a bulk write of this peer, or is
// hosted here and still being linked. Its other hosts would only say that they are busy.
func (x *replicaIndex) postpone(rep *replica, linking bool) bool {
	x.mu.Lock()
	defer x.mu.Unlock()
	writing := rep.key.Publisher == x.local.Self && len(x.bulkWrites) > 0 && rep.seq > slices.Min(x.bulkWrites)
	if rep.gone || !writing && (!linking || !rep.hosted) {
		return false
	}
	at := x.local.Members.Now() + timing.FreshTicks
	x.queue[at] = append(x.queue[at], rep)
	return true
}

// beginBulkWrite keeps the replicator away from own records numbered after seq, until
// end. It would offer them again, in batches too small to link cheaply.
func (x *replicaIndex) beginBulkWrite(seq uint64) (end func()) {
	x.mu.Lock()
	defer x.mu.Unlock()
	x.bulkWrites = append(x.bulkWrites, seq)
	return func() {
		x.mu.Lock()
		defer x.mu.Unlock()
		x.bulkWrites = slices.DeleteFunc(x.bulkWrites, func(first uint64) bool { return first == seq })
	}
}

// confirm notes that a host has linked a version.
func (x *replicaIndex) confirm(head wire.Head, hosts ...ring.Peer) {
	x.with(head.Key, func(rep *replica) {
		if rep.seq == head.Seq {
			rep.holders = slices.Concat(slices.DeleteFunc(rep.holders, func(p ring.Peer) bool { return slices.Contains(hosts, p) }), hosts)
		}
	})
}

// foreign returns the versions of other publishers' records.
func (x *replicaIndex) foreign() (heads []wire.Head) {
	x.mu.Lock()
	defer x.mu.Unlock()
	for _, rep := range x.byKey.Items() {
		if rep.key.Publisher != x.local.Self {
			heads = append(heads, wire.Head{Key: rep.key, Seq: rep.seq})
		}
	}
	return heads
}
