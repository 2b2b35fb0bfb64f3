package bucket

import (
	"context"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"hash"
	"math"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/store"
	"github.com/skipgraph/skipgraph/internal/core/timing"
	"github.com/skipgraph/skipgraph/internal/core/wire"
	"github.com/skipgraph/skipgraph/protocol"
)

// maxScan bounds the rows that one reply or one step of upkeep looks at. It is several
// times the largest bucket.
const maxScan = 4 * wire.MaxBatch

// holdings reads the stored records, and keeps the replica table and the auditor in step
// with them. It has no state of its own.
type holdings struct {
	keeper *keeper
	table  *replicaTable
	audit  *auditor
	deaths *losses
}

func (h holdings) committed(changes []records.Change) {
	h.table.track(changes)
	h.audit.track(changes)
	for _, c := range changes {
		if c.New != nil && c.New.Hosted {
			h.keeper.base.Changed(ring.Span{From: c.Key, To: c.Key.After()})
		}
	}
}

func (h holdings) flush(ctx context.Context) error { return h.keeper.base.DB.Flush(ctx) }

func weightOf(r *protocol.Record) int {
	return ring.Key{Name: r.Name}.Weight() + len(r.Value) + len(r.Signature) + len(r.PublicKey)
}

// digester sums up a list of records. A sum that could be kept up to date by XOR would let
// a replica hide a record behind others of its own making.
type digester struct {
	count   int
	hash    hash.Hash
	scratch []byte
}

func appendKey(b []byte, r *protocol.Record) []byte {
	b = append(binary.AppendUvarint(b, uint64(len(r.Name))), r.Name...)
	return append(binary.AppendUvarint(b, uint64(len(r.Publisher))), r.Publisher...)
}

func (d *digester) add(r *protocol.Record) {
	if d.count++; d.hash == nil {
		d.hash = sha256.New()
	}
	d.scratch = binary.BigEndian.AppendUint64(appendKey(d.scratch[:0], r), r.Seq)
	d.hash.Write(d.scratch)
}

func (d *digester) digest() (sum wire.Digest) {
	if d.count > 0 {
		copy(sum[:], d.hash.Sum(d.scratch[:0]))
	}
	return sum
}

// sumsUpAll reports whether a read is for the digest by which replicas compare their disks.
// Every other read leaves out what this host's policy rejects.
func sumsUpAll(read wire.Read) bool { return read.Tally && read.Limit == 0 && read.Tombstones }

// slice reads the near end of a window. Hosts that hold the same records end it at the same
// place, whether they send them or not, unless the time is up.
func (h holdings) slice(ctx context.Context, read wire.Read, window ring.Span, deadline time.Time) (wire.Slice, error) {
	env, s := h.keeper.base.Local.Env, wire.Slice{Window: window}
	counting := read.Tally && read.Limit == 0
	if window.IsEmpty() || !counting && read.Limit == 0 {
		return wire.Slice{}, nil
	}
	var sum digester
	now, budget, scanned := env.Now(), wire.MessageBudget, 0
	err := h.keeper.base.DB.Store.ScanHosted(ctx, window, read.Reverse, func(key ring.Key, e store.Entry) bool {
		live := !records.IsTombstone(e.Record) && !records.Expired(e.Record, now)
		if read.Selects(key) && (live || read.Tombstones) && (sumsUpAll(read) || h.keeper.base.Serves(e.Record)) {
			if sum.add(&e.Record); read.Brief {
				budget += len(e.Value)
			}
			budget -= weightOf(&e.Record)
			if read.Brief && !read.Tally {
				s.Records = append(s.Records, e.Brief())
			} else if !read.Tally {
				s.Records = append(s.Records, e.Record)
			}
		}
		if scanned++; scanned < maxScan && (counting || sum.count < min(read.Limit, wire.MaxBatch) && budget > 0) && env.Now().Before(deadline) {
			return true
		}
		if read.Reverse {
			s.Window.From = key
		} else {
			s.Window = window.Intersect(ring.Span{To: key.After()})
		}
		return false
	})
	s.Count, s.Digest = sum.count, sum.digest()
	return s, err
}

// deadlines are when the first of some rows needs attention.
type deadlines struct {
	// expiry is in Unix milliseconds, and tombstone is the running time at which the
	// oldest one was stored.
	expiry    int64
	tombstone time.Duration
}

var noDeadlines = deadlines{math.MaxInt64, math.MaxInt64}

func (d *deadlines) add(e *store.Entry) {
	if records.IsTombstone(e.Record) {
		d.tombstone = min(d.tombstone, e.Since)
	} else if !e.Expires.IsZero() {
		d.expiry = min(d.expiry, e.Expires.UnixMilli())
	}
}

// due reports whether any has passed at a moment, which is a deadlines too.
func (d deadlines) due(now deadlines) bool {
	return d.expiry <= now.expiry || d.tombstone < now.tombstone
}

func momentOf(k *keeper) deadlines {
	return deadlines{k.base.Local.Env.Now().UnixMilli(), k.collectable()}
}

func isDue(e *store.Entry, now deadlines) bool {
	d := noDeadlines
	d.add(e)
	return d.due(now)
}

// expire turns records that have expired into tombstones, and deletes old tombstones.
func expire(ctx context.Context, k *keeper, keys []ring.Key, committed func([]records.Change)) error {
	if len(keys) == 0 {
		return nil
	}
	now := momentOf(k)
	return k.base.DB.Edit(ctx, keys, func(_ ring.Key, e store.Entry) (*store.Entry, bool) {
		if records.IsTombstone(e.Record) {
			return nil, isDue(&e, now)
		}
		return k.remains(e), isDue(&e, now)
	}, committed)
}

// tally sums up the rows of one replica. It is dropped at each write there.
type tally struct {
	// all has the tombstones too, and live holds until the first expiry.
	all, live wire.Slice
	bytes     int
	highest   ring.Key
	deadlines
	// partial is set if there were too many rows to look at.
	partial bool
}

// measure returns the tally of a span, and the rows there that are due.
func (h holdings) measure(ctx context.Context, span ring.Span) (t *tally, due []ring.Key, err error) {
	t = &tally{deadlines: noDeadlines, highest: span.From}
	var all, live digester
	now, scanned := momentOf(h.keeper), 0
	err = h.keeper.base.DB.Store.ScanHosted(ctx, span, false, func(key ring.Key, e store.Entry) bool {
		if all.add(&e.Record); !records.IsTombstone(e.Record) {
			live.add(&e.Record)
		}
		if t.add(&e); isDue(&e, now) {
			due = append(due, key)
		}
		t.bytes += int(records.SizeOf(e.Record))
		t.highest, scanned = key, scanned+1
		t.partial = scanned == maxScan
		return !t.partial
	})
	t.all, t.live = wire.Slice{Window: span, Count: all.count, Digest: all.digest()}, wire.Slice{Window: span, Count: live.count, Digest: live.digest()}
	return t, due, err
}

// tallyOf returns a replica's tally, from memory if nothing has been written since.
func (h holdings) tallyOf(ctx context.Context, r replica) (*tally, error) {
	if r.tally != nil && !r.tally.due(momentOf(h.keeper)) {
		return r.tally, nil
	}
	t, due, err := h.measure(ctx, r.span())
	if err == nil && len(due) > 0 {
		if err = expire(ctx, h.keeper, due, h.committed); err == nil {
			r, _ = h.table.get(r.start)
			t, _, err = h.measure(ctx, r.span())
		}
	}
	if err == nil {
		h.table.setTally(r, t)
	}
	return t, err
}

// gather returns the first hosted records of a span that pick wants, and the rest of the span.
func (h holdings) gather(ctx context.Context, span ring.Span, pick func(ring.Key, *store.Entry) bool) (items []*item, scanned int, rest ring.Span, err error) {
	return gather(ctx, h.keeper.base.DB.Store.ScanHosted, span, pick)
}

type scanner func(ctx context.Context, span ring.Span, reverse bool, visit func(ring.Key, store.Entry) bool) error

func gather(ctx context.Context, scan scanner, span ring.Span, pick func(ring.Key, *store.Entry) bool) (items []*item, scanned int, rest ring.Span, err error) {
	budget := 4 * wire.MessageBudget
	err = scan(ctx, span, false, func(key ring.Key, e store.Entry) bool {
		if pick(key, &e) {
			items, budget = append(items, &item{Record: e.Record, key: key}), budget-weightOf(&e.Record)
		}
		if scanned++; scanned == maxScan || len(items) == records.ChunkSize || budget <= 0 {
			rest = ring.Span{From: key.After(), To: span.To}
		}
		return rest == ring.Span{}
	})
	return items, scanned, rest, err
}

// discard implements keeper.discard.
func (h holdings) discard(ctx context.Context) error {
	base := h.keeper.base
	// First, or after a crash the replicas would count as filled.
	boundaries, err := base.DB.Store.Notes(ctx, store.Buckets)
	for i := range boundaries {
		boundaries[i].Value = nil
	}
	if err := errors.Join(err, base.DB.Store.Write(ctx, nil, nil, boundaries...)); err != nil {
		return err
	}
	for span := ring.AllNames; !span.IsEmpty(); {
		items, _, rest, err := h.gather(ctx, span, func(key ring.Key, _ *store.Entry) bool { return key.Publisher != base.Local.Self })
		if err == nil {
			err = base.DB.EditVersions(ctx, headsOf(items), h.keeper.evict, h.committed)
		}
		if span = rest; err != nil {
			return err
		}
	}
	h.table.each(func(r *replica) { r.state = wire.Fresh })
	return nil
}

func headsOf(items []*item) []wire.Head {
	heads := make([]wire.Head, len(items))
	for i, it := range items {
		heads[i] = it.head()
	}
	return heads
}

func (h holdings) replyDeadline() time.Time { return h.keeper.base.Local.Env.Now().Add(timing.Reply) }
