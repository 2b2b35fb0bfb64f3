package host

import (
	"context"
	"slices"

	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/agree"
	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/descriptor"
	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/store"
	"github.com/skipgraph/skipgraph/internal/core/timing"
	"github.com/skipgraph/skipgraph/internal/core/wire"
	"github.com/skipgraph/skipgraph/protocol"
)

// This file has every transition of a replica. Those that must outlast a crash run inside a
// commit, which puts them in order with the writes of records.

// restore takes up the replicas of an earlier run.
func (t *table) restore(replicas []*replica, abandoned *descriptor.Generation) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.abandoned = abandoned
	var nodes []ring.Key
	for _, r := range replicas {
		if t.insert(r) {
			nodes = append(nodes, t.parts.Base.NodeOf(r.From))
		}
		if !r.retiring() {
			t.parts.history.restore(r.Descriptor)
		}
	}
	for _, r := range replicas {
		t.rank(r)
	}
	slices.SortFunc(nodes, ring.Key.Compare)
	t.parts.Base.Graph.Restore(nodes)
}

// install adds the notes of a filled replica to a commit. It returns what makes the replica
// serve, once they are on disk. The rest is for [history.open].
func (t *table) install(batch *records.Batch, r *replica, kind wire.EntryKind, disputed []protocol.Record) (serve func()) {
	batch.Note(replicaNote(r.Descriptor, r.stored))
	batch.Note(lineageNote(r.Descriptor))
	return func() {
		t.mu.Lock()
		defer t.mu.Unlock()
		if t.insert(r) {
			t.parts.Base.Graph.Add([]ring.Key{t.parts.Base.NodeOf(r.From)})
		}
		t.claims.releaseWithin(r.Descriptor)
		t.rankAround(r.Span)
		if r.abandoned { // its split was under way
			t.parts.agenda.urge(r.ID(), advance)
			return
		}
		t.parts.Client.Know(r.Descriptor)
		t.parts.history.open(r.Descriptor, kind, disputed)
	}
}

// vote applies a motion, and adds the acceptor to a commit. Accepting seals the replica at once.
func (t *table) vote(batch *records.Batch, from ring.Peer, m wire.Motion) agree.Reply {
	t.mu.Lock()
	defer t.mu.Unlock()
	r, now := t.byID[m.Bucket], t.parts.now()
	if r == nil || r.relic || r.abandoned || r.dropping {
		return agree.Reply{}
	}
	reply := r.acceptor.Handle(m.Request)
	batch.Note(replicaNote(r.Descriptor, r.stored))
	if from != t.parts.local.Self {
		r.votedAt = now
	}
	if r.acceptor.Sealed() && r.sealedAt == 0 {
		// If it hears no more it drives the change on itself, after the voters before it.
		r.sealedAt = now
		t.parts.agenda.after(r.ID(), advance, 2+r.Voters.IndexOf(t.parts.local.Self))
	}
	return reply
}

// decide follows the commit of a vote that has left an acceptor decided.
func (t *table) decide(id descriptor.ID) {
	t.mu.Lock()
	defer t.mu.Unlock()
	r := t.byID[id]
	if r == nil || r.decisionStored {
		return
	}
	assert(r.acceptor.Decided, "a replica is decided without its acceptor")
	r.decisionStored = true
	t.parts.Client.Know(r.successors()...)
	// Many successors take longer to fill and link, and each look at them asks all of their hosts.
	const filledInATick = 16
	t.parts.agenda.after(id, advance, 1+min(len(r.successors())/filledInATick, timing.TurnTicks))
	t.parts.history.end(id, r.successors())
}

// cede closes a replica whose whole range others serve, or opens it again if they have ceased to.
func (t *table) cede(id descriptor.ID, ceded bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if r := t.byID[id]; r != nil && !r.dropping {
		r.ceded, r.succeeded = ceded, ceded
		t.rankAround(r.Span)
		t.parts.agenda.urge(id, advance)
		if r.retiring() {
			t.parts.history.end(id, nil)
		} else {
			t.parts.history.open(r.Descriptor, wire.Resumed, nil)
		}
	}
}

// abandon closes the buckets that this peer founded alone, and takes them out of the graph.
func (t *table) abandon(g descriptor.Generation) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.abandoned = &g
	for _, r := range t.index.Overlapping(ring.AllNames) {
		if r.Generation == g && !r.abandoned {
			t.unlink(r)
			r.abandoned = true
			t.parts.history.end(r.ID(), nil)
		}
	}
}

// save adds a replica's note to a commit, for the sake of its times.
func (t *table) save(batch *records.Batch, id descriptor.ID) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if r := t.byID[id]; r != nil && !r.dropping {
		batch.Note(replicaNote(r.Descriptor, r.stored))
		r.savedInStep = r.inStep
	}
}

// drop forgets a replica that is retiring. Its rows are then for a sweep.
func (t *table) drop(ctx context.Context, d *descriptor.Descriptor) error {
	err := t.parts.Base.DB.Update(ctx, func(batch *records.Batch) error {
		t.note(d.ID(), func(r *replica) {
			assert(r.retiring(), "a replica is dropped while it may serve")
			r.dropping = true
		})
		batch.Note(store.Note{In: store.Replicas, Key: store.KeyOfID(d.ID())})
		return nil
	}, func([]records.Change) {
		t.mu.Lock()
		defer t.mu.Unlock()
		t.remove(t.byID[d.ID()])
		t.rankAround(d.Span)
	})
	if err != nil {
		t.note(d.ID(), func(r *replica) { r.dropping = false })
	}
	return err
}

// The methods below need the lock held.

// insert reports whether the replica needs a node that is not there yet.
func (t *table) insert(r *replica) (newNode bool) {
	assert(t.byID[r.ID()] == nil, "a replica is filled twice")
	t.byID[r.ID()] = r
	t.index.Add(r.Span, r)
	t.countVoters(r, +1)
	r.abandoned = t.abandoned != nil && r.Generation == *t.abandoned
	if r.abandoned {
		return false
	}
	t.nodes[r.From]++
	return t.nodes[r.From] == 1
}

func (t *table) remove(r *replica) {
	delete(t.byID, r.ID())
	t.index.Remove(r.Span, r)
	t.countVoters(r, -1)
	if !r.abandoned {
		t.unlink(r)
	}
}

func (t *table) unlink(r *replica) {
	if t.nodes[r.From]--; t.nodes[r.From] == 0 {
		delete(t.nodes, r.From)
		t.parts.Base.Graph.Remove([]ring.Key{t.parts.Base.NodeOf(r.From)})
	}
}

func (t *table) countVoters(r *replica, more int) {
	for _, v := range r.Voters {
		if v == t.parts.self || r.relic {
			continue
		}
		old, _ := t.named.Delete(namedVoter{Voter: v})
		if old.replicas+more > 0 {
			t.named.Set(namedVoter{v, old.replicas + more})
		}
	}
}

// rankAround keeps to the rule that, of replicas that overlap, only the highest serves.
func (t *table) rankAround(span ring.Span) {
	for _, r := range t.index.Overlapping(span) {
		was := r.superseded
		if t.rank(r); r.superseded && !was && !r.retiring() {
			t.parts.agenda.after(r.ID(), advance, 2) // its own decision is mostly on its way
		}
	}
}

func (t *table) rank(r *replica) { r.superseded = !r.retiring() && t.outranked(r.Descriptor, r.Span) }

// assert is for what only a fault in this package can break. Going on might lose records.
func assert(holds bool, otherwise string) {
	if !holds {
		panic("bucket host: " + otherwise)
	}
}
