package records

import (
	"slices"
	"sync/atomic"

	"github.com/tidwall/btree"

	"github.com/skipgraph/skipgraph/internal/env"
	"github.com/skipgraph/skipgraph/internal/ring"
	"github.com/skipgraph/skipgraph/internal/store"
	"github.com/skipgraph/skipgraph/internal/timing"
	"github.com/skipgraph/skipgraph/internal/wire"
)

// replica is a stored record under hybrid placement: one that is hosted here,
// or that this peer published and keeps in case its hosts lose it.
type replica struct {
	key    ring.Key
	seq    uint64
	hosted bool
	// queued is set while the keeper has it in hand, and gone once it is deleted.
	queued, gone bool
	// shedAt is the keeper's tick at which a replica that belongs elsewhere may go.
	shedAt int32
	// holders are the other hosts that have said that they hold this version.
	holders []ring.Peer
}

// replication is the state of hybrid placement. Index.mu guards what is not atomic.
type replication struct {
	catalogue *btree.BTreeG[*replica]
	// waiting holds the queued replicas by the tick at which they are due.
	waiting   map[int32][]*replica
	ticks     int32
	unsettled int
	// inHand is the first sequence number of each bulk write that is under way.
	inHand []uint64

	// epochs are the co-hosts' epochs when they last confirmed anything; a zero
	// one is a peer that hosts nothing. forgetful co-hosts have changed theirs.
	epochs    map[ring.Peer]uint64
	coHosts   []ring.Peer
	forgetful []ring.Peer
	declining atomic.Pointer[[]ring.Peer]
	// revision changes with anything but membership that can move a record.
	revision uint64

	epoch            atomic.Uint64
	hosting, leaving atomic.Bool
	// isolated is set while there is no member to ask about a long absence.
	isolated atomic.Bool
	wake     env.Signal
}

func (r *replication) initReplication(env env.Env, client bool) {
	r.catalogue = btree.NewBTreeGOptions(func(a, b *replica) bool { return a.key.Less(b.key) }, btree.Options{NoLocks: true})
	r.waiting, r.epochs = map[int32][]*replica{}, map[ring.Peer]uint64{}
	r.declining.Store(new([]ring.Peer))
	r.epoch.Store(env.Uint64()>>1 | 1)
	r.hosting.Store(!client)
	r.wake = env.NewSignal()
}

func (r *replication) lookUp(key ring.Key) *replica {
	found, _ := r.catalogue.Get(&replica{key: key})
	return found
}

const (
	// freshRest is how many ticks a new version is left to its publisher.
	freshRest = 3
	// shareRest is the same for a bulk write, whose hosts link it by turns. Shares
	// that arrive within shareSpan fall due together, and so share their messages.
	shareRest, shareSpan = int32(timing.HoldTicks), 8
)

func (r *replication) restOf(share bool) int32 {
	if share {
		return shareRest - r.ticks%shareSpan
	}
	return freshRest
}

func (r *replication) track(key ring.Key, entry store.Entry, rest int32) {
	rep := r.lookUp(key)
	if rep == nil {
		rep = &replica{key: key}
		r.catalogue.Set(rep)
	}
	if rep.seq != entry.Seq {
		rep.seq, rep.holders = entry.Seq, nil
	}
	rep.hosted, rep.shedAt = entry.Hosted, 0
	r.enqueue(rep, rest)
}

func (r *replication) untrack(key ring.Key) {
	if rep, found := r.catalogue.Delete(&replica{key: key}); found {
		rep.gone = true
	}
}

// enqueue has the keeper look at a replica in so many ticks.
func (r *replication) enqueue(rep *replica, ticks int32) {
	if !rep.queued {
		rep.queued = true
		r.unsettled++
		r.waiting[r.ticks+ticks] = append(r.waiting[r.ticks+ticks], rep)
	}
}

// SetHosting says whether this peer takes replicas. One that does not hands
// over those that it has.
func (ix *Index) SetHosting(hosting bool) {
	hosting = hosting && !ix.cfg.Client && !ix.leaving.Load()
	if ix.hosting.Swap(hosting) != hosting {
		ix.epoch.Add(2)
		ix.mu.Lock()
		ix.revision++
		ix.mu.Unlock()
		ix.wake.Raise()
	}
}

// skip reports whether a peer is unfit to host.
func (ix *Index) skip(p ring.Peer) bool {
	if p == ix.cfg.Self {
		return !ix.hosting.Load()
	}
	return ix.local.Members.IsDown(p) || slices.Contains(*ix.declining.Load(), p) || !ix.cfg.Allow(p)
}

// maxCoHosts bounds the peers whose epochs are polled.
const maxCoHosts = 4096

// verdicts takes a host's epoch out of its reply, and returns the rest.
func (ix *Index) verdicts(host ring.Peer, reply wire.Message) []wire.Verdict {
	holdings, ok := reply.(*wire.Holdings)
	if !ok {
		return nil
	}
	ix.mu.Lock()
	defer ix.mu.Unlock()
	last, known := ix.epochs[host]
	if host == ix.cfg.Self || known && last == holdings.Epoch || !known && len(ix.coHosts) == maxCoHosts {
		return holdings.Verdicts
	}
	ix.epochs[host] = holdings.Epoch
	if !known {
		ix.coHosts = append(ix.coHosts, host)
	} else if !slices.Contains(ix.forgetful, host) {
		ix.forgetful = append(ix.forgetful, host)
	}
	if known && last == 0 || holdings.Epoch == 0 {
		ix.listDeclining()
	}
	return holdings.Verdicts
}

func (r *replication) listDeclining() {
	r.revision++
	declining := slices.DeleteFunc(slices.Clone(r.coHosts), func(p ring.Peer) bool { return r.epochs[p] != 0 })
	r.declining.Store(&declining)
}

// dropCoHosts stops polling peers, and voids what they have confirmed.
func (r *replication) dropCoHosts(gone func(ring.Peer) bool) {
	held := len(r.coHosts)
	r.coHosts = slices.DeleteFunc(r.coHosts, func(p ring.Peer) bool {
		if !gone(p) {
			return false
		}
		delete(r.epochs, p)
		r.forgetful = append(r.forgetful, p)
		return true
	})
	if len(r.coHosts) < held {
		r.listDeclining()
	}
}
