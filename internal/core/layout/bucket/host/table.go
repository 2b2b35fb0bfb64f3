package host

import (
	"cmp"
	"slices"
	"sync"

	"github.com/tidwall/btree"

	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/descriptor"
	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

// table is this peer's replicas, and the ranges that it is about to have replicas of.
//
// Replicas may overlap, as a bucket and its successors do for a moment. They share the stored
// rows. Of those that overlap, at most one serves.
type table struct {
	parts *parts

	mu    sync.Mutex
	byID  map[descriptor.ID]*replica
	index ring.SpanIndex[*replica]
	// nodes counts the replicas that each own node of the graph stands for.
	nodes map[ring.Key]int
	// named counts the replicas of each other voter. It is in order.
	named  *btree.BTreeG[namedVoter]
	claims claims
	// abandoned is the generation that this peer founded alone, if it has joined a network since.
	abandoned *descriptor.Generation
}

type namedVoter struct {
	descriptor.Voter
	replicas int
}

func newTable(p *parts) *table {
	byVoter := func(a, b namedVoter) bool { return cmp.Or(a.Host.Compare(b.Host), cmp.Compare(a.Store, b.Store)) < 0 }
	return &table{
		parts: p, byID: map[descriptor.ID]*replica{}, nodes: map[ring.Key]int{},
		named: btree.NewBTreeGOptions(byVoter, btree.Options{NoLocks: true}), claims: claims{byID: map[descriptor.ID]*claim{}},
	}
}

// get returns a copy of a replica.
func (t *table) get(id descriptor.ID) (copied replica, exists bool) {
	exists = t.note(id, func(r *replica) { copied = *r })
	return copied, exists
}

// note lets f record what has been found out about a replica, if there is one. The
// transitions are the methods of transitions.go.
func (t *table) note(id descriptor.ID, f func(*replica)) (exists bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	r, exists := t.byID[id]
	if exists {
		f(r)
	}
	return exists
}

// noteAt is note for the replicas that begin at a boundary.
func (t *table) noteAt(boundary ring.Key, f func(*replica)) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.index.At(boundary, func(r *replica) {
		if r.From == boundary {
			f(r)
		}
	})
}

// serving returns the descriptor of a replica that serves, or nil.
func (t *table) serving(id descriptor.ID) *descriptor.Descriptor {
	t.mu.Lock()
	defer t.mu.Unlock()
	if r := t.byID[id]; r != nil && r.state() == wire.Serving {
		return r.Descriptor
	}
	return nil
}

// each is note for every replica, in order. It holds the lock for a few at a time.
func (t *table) each(f func(*replica)) {
	const perLock = 1024
	t.mu.Lock()
	all := t.index.All()
	t.mu.Unlock()
	for chunk := range slices.Chunk(all, perLock) {
		t.mu.Lock()
		for _, r := range chunk {
			f(r)
		}
		t.mu.Unlock()
	}
}

// overlapping returns copies of up to limit replicas at the near end of a window.
func (t *table) overlapping(window ring.Span, reverse bool, limit int) []replica {
	t.mu.Lock()
	defer t.mu.Unlock()
	found := t.index.First(window, reverse, limit)
	copies := make([]replica, len(found))
	for i, r := range found {
		copies[i] = *r
	}
	return copies
}

// buckets is overlapping for the descriptors alone.
func (t *table) buckets(window ring.Span, reverse bool, limit int) (list []*descriptor.Descriptor) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, r := range t.index.First(window, reverse, limit) {
		list = append(list, r.Descriptor)
	}
	return list
}

// leads returns up to limit buckets at the near end of a window: those of the replicas, and their successors.
func (t *table) leads(window ring.Span, reverse bool, limit int) (leads []*descriptor.Descriptor) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, r := range t.index.First(window, reverse, limit) {
		if !r.abandoned && !r.succeeded {
			leads = append(leads, r.Descriptor)
		}
		for _, successor := range r.successors() {
			if successor.Overlaps(window) {
				leads = append(leads, successor)
			}
		}
	}
	return leads[:min(len(leads), limit)]
}

// voters returns the other voters of the replicas.
func (t *table) voters() (voters descriptor.Voters) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, v := range t.named.Items() {
		voters = append(voters, v.Voter)
	}
	return voters
}

// track takes in committed changes.
func (t *table) track(changes []records.Change) {
	at, now := t.parts.moment(), t.parts.now()
	t.mu.Lock()
	defer t.mu.Unlock()
	t.parts.history.commit(changes, at.Wall)
	for _, c := range changes {
		if (c.Old == nil || !c.Old.Hosted) && (c.New == nil || !c.New.Hosted) {
			continue
		}
		t.index.At(c.Key, func(r *replica) {
			within := !r.overflows(t.parts.settings().BucketSize)
			if r.track(c, at, now); within && r.overflows(t.parts.settings().BucketSize) {
				t.parts.agenda.offer(r.ID(), change)
			}
		})
	}
}

// doubt takes in changes that may or may not have been stored.
func (t *table) doubt(changes []records.Change) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, c := range changes {
		t.index.At(c.Key, func(r *replica) { r.forget(c.Key) })
	}
}

// uncovered returns the parts of a span whose rows no replica or claim needs.
func (t *table) uncovered(span ring.Span) []ring.Span {
	t.mu.Lock()
	defer t.mu.Unlock()
	var covered []ring.Span
	for _, r := range t.index.Overlapping(span) {
		covered = append(covered, r.Span)
	}
	for _, c := range t.claims.index.Overlapping(span) {
		covered = append(covered, c.Span)
	}
	return span.Without(covered)
}

// covers reports whether a replica or a claim needs the row of a key.
func (t *table) covers(key ring.Key) (covered bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.index.At(key, func(*replica) { covered = true })
	t.claims.index.At(key, func(*claim) { covered = true })
	return covered
}

// outranked reports whether a replica here in a span is higher than a bucket. It needs the lock held.
func (t *table) outranked(d *descriptor.Descriptor, span ring.Span) bool {
	return slices.ContainsFunc(t.index.Overlapping(span), func(r *replica) bool { return !r.givenUp() && r.Compare(d) > 0 })
}
