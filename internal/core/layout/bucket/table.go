package bucket

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/tidwall/btree"

	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/store"
	"github.com/skipgraph/skipgraph/internal/core/timing"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

// maxPerOpener bounds the replicas that one peer has opened lately and that hold too little
// to be worth a node. maxEmptyReplicas bounds those of all peers that have never held a row.
const maxPerOpener, maxEmptyReplicas = 256, 8192

// burstGrowth is how many times its size a bucket may grow to while writes keep coming.
const burstGrowth = 4

// replicaTable is this peer's replicas.
//
// A replica never reaches past the next filled one here. So those that cover a key are
// the last filled one before it, and any fresh ones between.
type replicaTable struct {
	base   *records.Base
	size   int
	strays *strayQueue
	// revivals counts the members that came back. Their events may come with the graph
	// locked, and so must not wait for this table.
	revivals atomic.Uint64

	mu      sync.Mutex
	byStart *btree.BTreeG[*replica]
	probe   replica // a key for byStart
	queue   workQueue
	// opened counts the replicas that each peer is charged for, and empty those that never held a row.
	opened map[ring.Peer]int
	empty  int
}

func newReplicaTable(base *records.Base, size int, strays *strayQueue) *replicaTable {
	byStart := btree.NewBTreeGOptions(func(a, b *replica) bool { return a.start.Less(b.start) }, btree.Options{NoLocks: true})
	return &replicaTable{base: base, size: size, strays: strays, byStart: byStart, opened: map[ring.Peer]int{}}
}

// restore takes up the replicas of an earlier run. Until each has read the graph, it may
// hold anything up to the next.
func (t *replicaTable) restore(boundaries []store.Note) {
	nodes, end := make([]ring.Key, len(boundaries)), ring.End
	for i, note := range slices.Backward(boundaries) {
		t.byStart.Set(&replica{start: note.Key, end: end, ceiling: ring.End, state: wire.Returning, deadlines: noDeadlines, work: work{tasks: measure, retryAt: 1}})
		nodes[i], end = t.base.NodeOf(note.Key), note.Key
	}
	t.base.Graph.Restore(nodes)
	t.strays.add(ring.Span{From: ring.FirstName, To: end}, 0)
}

// now is never zero, which stands for no tick.
func (t *replicaTable) now() int { return t.base.Local.Members.Now() + 1 }

// with calls f on a replica, if there is one, with the lock held.
func (t *replicaTable) with(start ring.Key, f func(*replica)) (exists bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.probe.start = start
	r, exists := t.byStart.Get(&t.probe)
	if exists {
		t.checkCurrent(r)
		f(r)
	}
	return exists
}

func (t *replicaTable) get(start ring.Key) (copied replica, exists bool) {
	exists = t.with(start, func(r *replica) { copied = *r })
	return copied, exists
}

// each calls f on every replica, with the lock held for a few at a time.
func (t *replicaTable) each(f func(*replica)) {
	const perLock = 1024
	for from, more := (ring.Key{}), true; more; {
		t.mu.Lock()
		seen := 0
		more = false
		t.byStart.Ascend(&replica{start: from}, func(r *replica) bool {
			if from, more = r.start, seen == perLock; !more {
				t.checkCurrent(r)
				f(r)
			}
			seen++
			return !more
		})
		t.mu.Unlock()
	}
}

// counts returns how many replicas there are, and how many of them have work left.
func (t *replicaTable) counts() (replicas, unsettled int) {
	t.each(func(r *replica) {
		if replicas++; r.state != wire.Ready || r.oversize(t.size, 1) || r.dirtySince != 0 || r.reviewAt != 0 || r.work.pending() {
			unsettled++
		}
	})
	return replicas, unsettled
}

// open makes a replica, if it may. One that exists looks at the graph again.
func (t *replicaTable) open(start ring.Key, opener ring.Peer, may bool) {
	if t.with(start, func(r *replica) { t.prompt(r, review|reconcile) }) || !may {
		return
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	r := &replica{start: start.Clone(), state: wire.Fresh, opener: opener, openedAt: t.now(), neverHeld: true, deadlines: noDeadlines, ceiling: ring.End}
	if _, exists := t.byStart.Get(r); exists || t.opened[opener] >= maxPerOpener || t.empty >= maxEmptyReplicas {
		return
	}
	r.end = t.nextFilled(r)
	t.opened[opener]++
	t.empty++
	t.byStart.Set(r)
	linking := t.base.Graph.Add([]ring.Key{t.base.NodeOf(r.start)})
	r.work.tasks = measure
	t.base.Local.Env.Go(func(ctx context.Context) {
		_ = linking.Wait(ctx) // if it fails, so does the fill
		t.with(r.start, func(r *replica) { t.schedule(r, measure) })
	})
}

// announce takes in a sibling, and where it says the bucket ends. It refuses one that does
// not rank for the bucket, until the graph has shown its node.
func (t *replicaTable) announce(start ring.Key, sibling ring.Peer, ranks bool, end ring.Key) (refused bool) {
	t.with(start, func(r *replica) {
		if refused = !ranks && !slices.Contains(r.siblings, sibling); refused {
			t.prompt(r, review)
			return
		}
		if len(r.announced) < wire.MaxSiblings && r.work.running {
			r.announced = union(r.announced, []ring.Peer{sibling})
		}
		switch t.addSiblings(r, sibling); {
		case sibling == t.base.Local.Self:
		case r.state == wire.Fresh && !r.work.running:
			r.work.failures = 0
			t.prompt(r, measure)
		case r.state == wire.Ready && end != r.end:
			t.doubtEnd(r)
		}
	})
	return refused
}

// siblingWent has a replica ask its siblings, and retire at once if all are empty.
func (t *replicaTable) siblingWent(start ring.Key, sibling ring.Peer) {
	t.with(start, func(r *replica) {
		if slices.Contains(r.siblings, sibling) {
			if r.emptySince != 0 {
				r.emptySince = -timing.RetireTicks
			}
			t.prompt(r, reconcile)
		}
	})
}

// hearSiblings takes in the answers to a ballot that began with a copy of the replica.
func (t *replicaTable) hearSiblings(then replica, b *readBallot) {
	restarting := t.base.Local.Members.Restarting()
	var gone []ring.Peer
	for _, v := range b.voters {
		if v.answer != nil && !v.present() || v.answer == nil && v.host != restarting && b.rule.down(v.host) {
			gone = append(gone, v.host)
		}
	}
	hosts := b.hosts()
	t.with(then.start, func(r *replica) {
		t.addSiblings(r, hosts...)
		r.siblings = slices.DeleteFunc(slices.Clone(r.siblings), func(p ring.Peer) bool {
			return slices.Contains(gone, p) && !slices.Contains(r.announced, p)
		})
		if r.state == wire.Ready && b.count(func(v *readVoter) bool { return isReady(v.State) && v.End != r.end }) > 0 {
			t.doubtEnd(r)
		}
	})
}

// fence ends a replica at a new bucket's boundary.
func (t *replicaTable) fence(start, at ring.Key) {
	t.with(start, func(r *replica) {
		if at.Less(r.ceiling) {
			r.ceiling = at
		}
		// A replica that waits for that bucket to be filled need not wait much longer.
		if at.Less(r.end) || at == r.awaited.start {
			t.moveEnd(r, r.end)
			r.splitAfter, r.work.failures, r.work.tasks = 0, 0, r.work.tasks|measure
			t.enqueue(r, r.state != wire.Ready)
		}
	})
}

// track takes in committed changes.
func (t *replicaTable) track(changes []records.Change) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, c := range changes {
		was, is := c.Old != nil && c.Old.Hosted, c.New != nil && c.New.Hosted
		if !was && !is {
			continue
		}
		covered := t.covering(c.Key, func(r *replica) {
			r.tally, r.version = nil, r.version+1
			if was {
				r.rows, r.bytes = r.rows-1, r.bytes-int(records.SizeOf(c.Old.Record))
			}
			if is {
				r.rows, r.bytes, r.emptySince = r.rows+1, r.bytes+int(records.SizeOf(c.New.Record)), 0
				if r.add(c.New); !was && r.state == wire.Ready {
					r.grewAt = t.now()
				}
				if t.discharge(r, false); r.highest != (ring.Key{}) && r.highest.Less(c.Key) {
					r.highest = c.Key
				}
			}
			if t.markDirty(r); t.shouldSplit(r) {
				t.schedule(r, measure)
			}
		})
		if is && !covered {
			t.strays.add(ring.Span{From: c.Key, To: c.Key.After()}, timing.FreshTicks)
		}
	}
}

// covers reports whether some replica here has a key in its range.
func (t *replicaTable) covers(key ring.Key) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.covering(key, func(r *replica) { r.shelters = true })
}

// setTally keeps a tally that was made from a copy of a replica, unless it is outdated.
func (t *replicaTable) setTally(from replica, made *tally) {
	t.with(from.start, func(r *replica) {
		if r.end != from.end {
			return
		}
		r.rows, r.bytes = made.all.Count, made.bytes
		if r.version != from.version {
			r.rows += r.version - from.version
			r.expiry, r.tombstone = min(r.expiry, made.expiry), min(r.tombstone, made.tombstone)
			return
		}
		if r.highest = made.highest; made.partial {
			r.highest = ring.Key{}
		}
		if r.tally, r.deadlines = made, made.deadlines; r.rows > 0 {
			r.emptySince = 0
			t.discharge(r, false)
		} else if r.emptySince == 0 {
			r.emptySince = t.now()
		}
	})
}

// becomeReady ends a fill.
func (t *replicaTable) becomeReady(start ring.Key, incarnation uint64, doubt uint64) {
	t.with(start, func(r *replica) {
		r.state, r.incarnation, r.handedAt, r.doubt = wire.Ready, incarnation, 0, doubt
		t.byStart.Descend(r, func(left *replica) bool {
			if left != r && r.start.Less(left.end) {
				t.setEnd(left, r.start)
			}
			return left == r || !left.state.Filled()
		})
		t.markDirty(r)
		t.base.Changed(r.span())
	})
}

// remove forgets a replica whose node has left the graph. Its rows become strays.
func (t *replicaTable) remove(start ring.Key) {
	t.with(start, func(r *replica) {
		t.discharge(r, true)
		t.byStart.Delete(r)
		r.state = wire.Absent
		t.strays.add(r.span(), 0)
		t.base.Changed(r.span())
	})
}
