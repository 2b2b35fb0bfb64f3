package bucket

import (
	"context"
	"errors"
	"fmt"
	"math/bits"
	"slices"
	"sync/atomic"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/member"
	"github.com/skipgraph/skipgraph/internal/core/query"
	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/scan"
	"github.com/skipgraph/skipgraph/internal/core/store"
	"github.com/skipgraph/skipgraph/internal/core/timing"
	"github.com/skipgraph/skipgraph/internal/core/wire"
	"github.com/skipgraph/skipgraph/protocol"
)

// A bulk write goes in chunks of deliverySize, of which pipelineDepth are under way at
// once, so that hosts check one while they sync another.
const deliverySize, pipelineDepth = 2 * records.ChunkSize, 2

// bulk is the number of records from which a write is worth the wait for new buckets.
const bulk = 64

// writer brings this peer's writes to their hosts. It runs on its caller's task.
type writer struct {
	held holdings
	post courier
	size int
}

// publish stores all of the records before it sends any, so that ErrPending is true of them all.
func (w writer) publish(ctx context.Context, own []protocol.Record) (err error) {
	if len(own) == 0 {
		return nil
	}
	end := w.held.audit.beginWrite()
	defer func() { end(err == nil, own) }()
	if err := w.held.keeper.storeOwn(ctx, own, w.held.committed); err != nil {
		return err
	}
	given := itemsOf(own)
	defer func() {
		for i, it := range given {
			own[i] = it.Record // it may have been numbered again
		}
	}()
	items := sortedItems(given)
	if len(items) > max(w.size, bulk) {
		w.presplit(ctx, items)
	}
	chunks := slices.Collect(slices.Chunk(items, deliverySize))
	failures := make([]error, len(chunks))
	w.inParallel(ctx, len(chunks), func(i int) { failures[i] = w.deliver(ctx, chunks[i]) })
	if i := slices.IndexFunc(failures, func(err error) bool { return err != nil }); i >= 0 {
		return failures[i]
	}
	return nil
}

func (w writer) inParallel(ctx context.Context, count int, do func(i int)) {
	local := w.post.caller.local
	var next, finished atomic.Int64
	work := func(context.Context) {
		for i := int(next.Add(1)) - 1; i < count; i = int(next.Add(1)) - 1 {
			do(i)
			finished.Add(1)
		}
	}
	for range min(count, pipelineDepth) - 1 {
		local.Env.Go(work)
	}
	// Each call of do ends with ctx, and its result must be waited for even then.
	work(ctx)
	for pauses := 0; int(finished.Load()) < count; pauses++ {
		_ = local.Env.Sleep(context.WithoutCancel(ctx), timing.WritePoll.After(min(pauses, fewItems)))
	}
}

// deliver returns once a quorum of each record's bucket has it, or has refused it.
func (w writer) deliver(ctx context.Context, items []*item) (refusal error) {
	local := w.post.caller.local
	var outdated []*item
	m := manner{outdated: func(it *item, host ring.Peer, newer *protocol.Record) bool {
		counts, beaten := w.judgeNewer(ctx, it, host, newer)
		if beaten && it.newer == nil {
			outdated = append(outdated, it)
		}
		if beaten && (it.newer == nil || it.newer.Seq < newer.Seq) {
			it.newer = newer
		}
		return counts
	}}
	for attempt := 0; ; attempt++ {
		m.askFirst, m.prompt, outdated = attempt > 0 && len(items) > fewItems, attempt%fewItems == promptAfter, nil
		unsent := w.post.attempt(ctx, items, m)
		if err := w.renumber(ctx, outdated); err != nil && (ctx.Err() == nil || errors.As(err, new(*records.SupersededError))) {
			return err
		}
		if err := w.retract(ctx, items); errors.As(err, new(*records.RefusedError)) {
			refusal = err
		} else if err != nil {
			return err
		}
		if items = slices.DeleteFunc(items, (*item).ended); len(items) == 0 {
			return refusal
		}
		if local.Stopped() {
			return records.Pending(member.ErrStopped)
		}
		if err := local.Env.Sleep(ctx, timing.WritePoll.After(attempt)); err != nil {
			if unsent != nil && !errors.Is(unsent, err) {
				err = fmt.Errorf("%w; finding its hosts: %w", err, unsent)
			}
			return records.Pending(err)
		}
	}
}

// judgeNewer hears a host say that it has a later version of a record. That counts if
// a concurrent write has overtaken this one. Otherwise the data folder was lost and the
// clock set back, and the write must be numbered again to win.
func (w writer) judgeNewer(ctx context.Context, it *item, host ring.Peer, newer *protocol.Record) (counts, beaten bool) {
	base := w.held.keeper.base
	if records.KeyOf(*newer) != it.key || newer.Seq < it.Seq || base.Rules.Verify(*newer) != nil {
		base.Local.ReportMisbehaviour(host, "it claimed a newer version that its publisher did not sign")
		return false, false
	}
	if it.key.Publisher != base.Local.Self {
		return false, true
	}
	own, _, err := base.DB.Store.Get(ctx, it.key)
	if err != nil || base.Seq.Overtaken(it.Seq, newer.Seq, own.Seq) {
		return err == nil, false
	}
	return false, true
}

func (w writer) renumber(ctx context.Context, items []*item) error {
	own := make([]protocol.Record, len(items))
	for i, it := range items {
		if it.key.Publisher != w.post.caller.local.Self {
			return &records.SupersededError{Newer: *it.newer}
		}
		w.held.keeper.base.Seq.Advance(it.newer.Seq)
		own[i], it.done, it.newer = it.Record, false, nil
	}
	if err := w.held.keeper.storeOwn(ctx, own, w.held.committed); err != nil {
		return err
	}
	for i, it := range items {
		it.Record = own[i]
	}
	return nil
}

// retract drops this peer's copies of records that no host took, and returns the first
// refusal. A record that some host did take has replaced the version before it, and must stay.
func (w writer) retract(ctx context.Context, items []*item) (refusal error) {
	var heads []wire.Head
	for _, it := range slices.Backward(items) {
		if it.refusal != "" && it.taken {
			refusal = &records.RefusedError{Name: it.Name, Reason: it.refusal + partlyTaken}
		} else if it.refusal != "" {
			refusal, heads = &records.RefusedError{Name: it.Name, Reason: it.refusal}, append(heads, it.head())
		}
	}
	if len(heads) > 0 {
		drop := func(_ ring.Key, e store.Entry) (*store.Entry, bool) { return nil, !e.Hosted }
		if err := w.held.keeper.base.DB.EditVersions(ctx, heads, drop, w.held.committed); err != nil {
			return err
		}
	}
	return refusal
}

// presplit opens boundaries where a write would overfill a bucket, so that its records
// are not sent to one set of hosts only to be copied to another. It halves each such
// bucket at a time, since neighbouring new buckets fill one after another. It may give up.
func (w writer) presplit(ctx context.Context, items []*item) {
	piece := max(w.size*3/4, 1)
	// known are the buckets whose replicas have said where they end. The cache may be stale.
	known := map[ring.Key]bool{}
	for range 4 * bits.Len(uint(len(items))) {
		groups, err := w.post.group(ctx, items)
		if err != nil {
			return
		}
		var unknown []bucket
		var cuts []ring.Key
		if len(groups) == 0 { // the first bucket has only just been opened
			cuts = append(cuts, ring.FirstName)
		}
		for _, g := range groups {
			if pieces := (len(g.items) + piece - 1) / piece; len(g.items) > w.size && known[g.bucket.start] {
				cuts = append(cuts, g.items[len(g.items)*(pieces/2)/pieces].key)
			} else if len(g.items) > w.size {
				unknown = append(unknown, g.bucket)
			}
		}
		opened, err := w.post.caller.open(ctx, cuts...)
		if unknown = append(unknown, opened...); err != nil || len(unknown) == 0 || !w.awaitReady(ctx, unknown) {
			return
		}
		for _, b := range unknown {
			known[b.start] = true
		}
	}
}

// awaitReady asks buckets where they end, and reports whether all gave a quorum soon.
func (w writer) awaitReady(ctx context.Context, buckets []bucket) bool {
	caller := w.post.caller
	for waited, pauses := time.Duration(0), 0; waited < timing.Request; pauses++ {
		polls := make([]readPoll, len(buckets))
		for i, b := range buckets {
			polls[i] = caller.toAll(b, wire.Read{})
		}
		caller.fetch(ctx, polls, nil)
		var unready []bucket
		for i, p := range polls {
			if !learn(w.post.dir, p.ballot) {
				unready = append(unready, buckets[i])
			}
		}
		pause := timing.WritePoll.After(pauses + 2)
		if buckets, waited = unready, waited+pause; len(buckets) == 0 || caller.local.Env.Sleep(ctx, pause) != nil {
			break
		}
	}
	return len(buckets) == 0
}

// Delete writes a tombstone for every key, since a version that no read finds may yet lie
// at one host. The network is asked only to count those that the store does not know.
func (l *Layout) Delete(ctx context.Context, keys []ring.Key) (deleted int, err error) {
	var tombstones []protocol.Record
	var unknown []ring.Span
	for _, key := range slices.Compact(slices.SortedFunc(slices.Values(keys), ring.Key.Compare)) {
		entry, stored, err := l.base.DB.Store.Get(ctx, key)
		if err != nil {
			return 0, err
		}
		if stored && !records.IsTombstone(entry.Record) && !records.Expired(entry.Record, l.base.Local.Env.Now()) {
			deleted++
		} else {
			unknown = append(unknown, ring.Span{From: key, To: key.After()})
		}
		tombstones = append(tombstones, protocol.Record{Name: key.Name, Publisher: key.Publisher.PeerID(), Deleted: true})
	}
	q := query.Query{Brief: true, Limit: 1}
	for chunk := range slices.Chunk(unknown, records.ChunkSize) {
		pages, err := l.reader.readEach(ctx, records.PageQuery{Query: q}, chunk)
		if err != nil {
			return 0, err
		}
		for i, page := range pages {
			if page != nil {
				deleted += len(slices.Collect(page.Records))
				continue
			}
			q.Window = chunk[i]
			found, err := records.Get(ctx, l, q.Window.From.Name, q)
			if _, partial := errors.AsType[*scan.PartialError](err); partial || len(found) > 0 {
				deleted++
			} else if err != nil {
				return 0, err
			}
		}
	}
	return deleted, l.writer.publish(ctx, tombstones)
}
