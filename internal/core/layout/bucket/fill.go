package bucket

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/skipgraph/skipgraph/internal/core/query"
	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/store"
	"github.com/skipgraph/skipgraph/internal/core/timing"
	"github.com/skipgraph/skipgraph/internal/core/wire"
	"github.com/skipgraph/skipgraph/protocol"
)

// copyQuotas is how many times its quotas a host may hold through copying. Those records
// were accepted elsewhere, and would be hidden if the new hosts of their bucket refused them.
const copyQuotas = 2

// The reasons for which a step is tried again.
var (
	errUnlinked   = errors.New("too few of its nodes are linked")
	errHoles      = errors.New("the graph has holes here")
	errRightFirst = errors.New("the bucket at its end has not been filled")
	errUnheard    = errors.New("too few replicas answered")
	errOverQuota  = errors.New("a host is past twice its quota")
)

// neighbourhood is a bucket and the next one, as the graph has them.
type neighbourhood struct {
	hosts []ring.Peer
	// next begins at ring.End, and has no hosts, if there is none.
	next    bucket
	certain bool
}

// locate reads the graph from a replica's start to the next boundary. A fence that comes
// meanwhile lowers the replica's ceiling, and so wins over what this finds.
func (u upkeep) locate(ctx context.Context, start ring.Key) (n neighbourhood, err error) {
	u.held.table.with(start, func(r *replica) { r.ceiling = ring.End })
	found, err := u.dir.list(ctx, ring.Span{From: start, To: ring.End}, false, 2, 2, nil)
	switch {
	case err != nil:
		return n, err
	case !found.whole:
		return n, errHoles
	case len(found.buckets) == 0 || found.buckets[0].start != start || !slices.Contains(found.buckets[0].hosts, u.caller.local.Self):
		return n, errUnlinked
	}
	restarting := u.caller.local.Members.Restarting()
	n = neighbourhood{hosts: found.buckets[0].hosts, next: bucket{start: ring.End}, certain: found.certain}
	if len(found.buckets) > 1 {
		n.next = found.buckets[1]
	}
	u.held.table.with(start, func(r *replica) {
		// A sibling links before it announces itself, so one with no node is none.
		r.siblings = slices.DeleteFunc(slices.Clone(r.siblings), func(p ring.Peer) bool {
			return n.certain && p != restarting && !slices.Contains(n.hosts, p) && !slices.Contains(r.announced, p)
		})
		u.held.table.addSiblings(r, n.hosts...)
	})
	return n, nil
}

// filled reports whether a majority of a bucket's replicas have had its records. Until
// then it needs the way to those on its left.
func (u upkeep) filled(ctx context.Context, b bucket) bool {
	return b.start == ring.End || u.caller.askState(ctx, b).carriedBy(wire.ReplicaState.Filled, anyAnswer)
}

// unfilled is a cheap sign that a fill must go on waiting: a majority of a bucket are fresh.
func (u upkeep) unfilled(ctx context.Context, b bucket) bool {
	asked := u.caller.toAll(b, wire.Read{})
	asked.enough = func() bool { return true }
	u.caller.fetch(ctx, []readPoll{asked}, nil)
	return asked.count(func(v *readVoter) bool { return v.State == wire.Fresh }) > u.caller.rule.minority()
}

// mayFill is the rule that buckets fill from right to left. A further replica of a bucket that
// already ends at the next needs only one filled replica there. Otherwise, when a lone host
// gets company, each of its buckets would wait for the one on its right.
func (u upkeep) mayFill(ctx context.Context, r replica, next bucket) bool {
	if next.start == ring.End {
		return true
	}
	right := u.caller.askState(ctx, next)
	return right.carriedBy(wire.ReplicaState.Filled, anyAnswer) || right.count(func(v *readVoter) bool { return v.State.Filled() }) > 0 &&
		u.caller.askState(ctx, u.withSelf(r)).count(func(v *readVoter) bool { return v.State.Filled() && v.End == next.start }) > 0
}

// fill makes a fresh or returning replica ready.
func (u upkeep) fill(ctx context.Context, r replica) error {
	base, table := u.held.keeper.base, u.held.table
	incarnation, doubt := base.Graph.Incarnation(), u.doubt()
	ranks := u.caller.placer.ranks(base.Local.Self, placementName(r.start))
	if r.state == wire.Fresh && !ranks {
		return u.unlink(ctx, r)
	}
	// A sibling that has announced itself may have fenced already, and callers then wait for
	// this replica. Its node is mostly live well before its walks are done.
	if _, linked := base.Graph.Lookup(base.NodeOf(r.start)); !linked && len(r.siblings) == 0 {
		return errUnlinked
	}
	if r.awaited.start == r.end && r.work.failures%quickRetries != 0 && u.unfilled(ctx, r.awaited) {
		return errRightFirst
	}
	n, err := u.locate(ctx, r.start)
	if err != nil {
		return err
	}
	table.with(r.start, func(own *replica) {
		table.moveEnd(own, n.next.start)
		own.awaited = bucket{}
		r = *own
	})
	if !ranks {
		return u.reconcile(ctx, r) // others would not let it fence, and it need only hand over
	}
	if len(n.hosts) < u.caller.rule.need(r.start) {
		if r.work.failures >= promptAfter {
			_, err = u.caller.open(ctx, r.start)
		}
		return errors.Join(err, errUnlinked)
	}
	if r.end != n.next.start || !u.mayFill(ctx, r, n.next) {
		table.with(r.start, func(own *replica) { own.awaited = n.next })
		return errRightFirst
	}
	if err := u.copyAll(ctx, r, n.hosts); errors.Is(err, errOverQuota) && r.state == wire.Fresh {
		base.Local.Log.Warn("cannot take on a bucket", "err", err)
		return u.unlink(ctx, r)
	} else if err != nil {
		return err
	}
	if r.state == wire.Fresh {
		if err := u.note(ctx, r.start, []byte{1}); err != nil {
			return err
		}
	}
	table.becomeReady(r.start, incarnation, doubt)
	wanted, _ := u.caller.wanted(ctx, r.start) // without them, it reconciles
	table.with(r.start, func(own *replica) {
		// What it copied from past a later fence must be handed over too.
		table.strays.push(straySpan{Span: ring.Span{From: own.end, To: r.end}, due: table.now() + timing.StrayTicks, atBoundary: true})
		if table.schedule(own, measure); len(wanted) == 0 || !table.placedAs(own, wanted[0]) {
			table.schedule(own, reconcile)
		}
	})
	return nil
}

// doubt returns a replica's doubt, for a range that it is about to take on.
func (u upkeep) doubt() uint64 {
	if next := u.held.table.revivals.Load() + 1; u.held.deaths.many() {
		return next
	}
	return 0
}

// note stores that this peer has a replica, or with no value that it has none.
func (u upkeep) note(ctx context.Context, start ring.Key, value []byte) error {
	return u.held.keeper.base.DB.Update(ctx, func(batch *records.Batch) error {
		batch.Note(store.Note{In: store.Buckets, Key: start, Value: value})
		return nil
	}, func([]records.Change) {})
}

// copyAll fetches every acknowledged write in a replica's range. A majority of ready siblings
// have them all. Otherwise the buckets on the left may, and those must stop taking more.
func (u upkeep) copyAll(ctx context.Context, r replica, linked []ring.Peer) error {
	siblings := u.askDigests(ctx, wire.Announce, r.span(), u.withSelf(r))[0]
	if err := u.copyFrom(ctx, siblings, r.span()); err != nil {
		return err
	}
	u.held.table.hearSiblings(r, siblings)
	if !heardEnough(siblings) {
		return fmt.Errorf("%w: %v did not", errUnheard, siblings.missing(anyAnswer))
	}
	if siblings.count(func(v *readVoter) bool { return isReady(v.State) && slices.Contains(linked, v.host) }) >= u.caller.rule.majority() {
		return nil
	}
	// Behind a row of unfilled buckets, it fences more of them at a time.
	for edge, count := r.start, 1; edge != ring.FirstName; count = min(4*count, maxRun) {
		found, err := u.dir.list(ctx, ring.Span{From: ring.FirstName, To: edge}, true, 1, count, nil)
		switch {
		case err != nil:
			return err
		case !found.whole:
			return errHoles
		case len(found.buckets) == 0:
			return nil
		}
		left := found.buckets[max(len(found.buckets)-count, 0):]
		for _, fenced := range slices.Backward(u.askDigests(ctx, wire.Fence, r.span(), left...)) {
			switch err := u.copyFrom(ctx, fenced, r.span()); {
			case err != nil:
				return err
			case !heardEnough(fenced):
				return fmt.Errorf("%w at %v: %v did not", errUnheard, fenced.start, fenced.missing(anyAnswer))
			case fenced.carriedBy(wire.ReplicaState.Filled, anyAnswer):
				return nil
			}
		}
		edge = left[0].start
	}
	return nil
}

func (u upkeep) withSelf(r replica) bucket {
	return bucket{start: r.start, hosts: append([]ring.Peer{u.caller.local.Self}, r.siblings...)}
}

// heardEnough reports whether no acknowledged write can lie only at replicas that were not heard.
func heardEnough(b *readBallot) bool {
	return len(b.missing(anyAnswer)) == 0 || b.carriedBy(wire.ReplicaState.Filled, anyAnswer)
}

// askDigests asks all replicas of some buckets for their digests of a window.
func (u upkeep) askDigests(ctx context.Context, intent wire.Intent, window ring.Span, buckets ...bucket) []*readBallot {
	polls, ballots := make([]readPoll, len(buckets)), make([]*readBallot, len(buckets))
	for i, b := range buckets {
		polls[i] = u.caller.toAll(b, wire.Read{Query: query.Query{Window: window, Tombstones: true}, Intent: intent, Tally: true})
		ballots[i] = polls[i].ballot
	}
	u.caller.fetch(ctx, polls, nil)
	return ballots
}

// copyFrom copies from one replica for each digest that is new. One that then fails to
// serve counts as unheard.
func (u upkeep) copyFrom(ctx context.Context, asked *readBallot, window ring.Span) error {
	have := []wire.Digest{{}}
	for _, v := range asked.voters {
		if v.host == u.caller.local.Self && v.present() && v.answer.Window == window {
			have = append(have, v.answer.Digest)
		}
	}
	read := wire.Read{Start: asked.start, Query: query.Query{Window: window, Tombstones: true, Limit: wire.MaxBatch}, Intent: wire.Copy}
	for _, v := range asked.voters {
		if !v.present() || v.host == u.caller.local.Self || v.answer.Window == window && slices.Contains(have, v.answer.Digest) {
			continue
		}
		digest, err := u.copyOne(ctx, v.host, read)
		if errors.Is(err, errUnheard) {
			v.answer, v.Replica = nil, wire.Replica{}
		} else if err != nil {
			return err
		}
		have = append(have, digest)
	}
	return ctx.Err()
}

// copyOne stores what one replica has in a window, and returns the digest of that.
func (u upkeep) copyOne(ctx context.Context, host ring.Peer, read wire.Read) (wire.Digest, error) {
	var sum digester
	// A host that cuts its pages short could otherwise keep this going for ever.
	for shortPages := 0; !read.Window.IsEmpty(); {
		s := u.caller.askOne(ctx, host, read)
		if s == nil || s.Window.IsEmpty() || shortPages == maxRun {
			return wire.Digest{}, errUnheard
		}
		if err := u.store(ctx, host, s); err != nil {
			return wire.Digest{}, err
		}
		weight := 0
		for i := range s.Records {
			sum.add(&s.Records[i])
			weight += weightOf(&s.Records[i])
		}
		if read.Window.From = s.Window.To; weight < wire.MessageBudget/4 {
			shortPages++
		}
	}
	return sum.digest(), nil
}

// store keeps those of a slice's records that are newer than this peer's.
func (u upkeep) store(ctx context.Context, from ring.Peer, s *wire.Slice) error {
	base, news := u.held.keeper.base, []protocol.Record(nil)
	rest := s.Records
	err := base.DB.Store.ScanHosted(ctx, s.Window, false, func(key ring.Key, e store.Entry) bool {
		for ; len(rest) > 0 && !key.Less(records.KeyOf(rest[0])); rest = rest[1:] {
			if records.KeyOf(rest[0]) != key || e.Seq < rest[0].Seq {
				news = append(news, rest[0])
			}
		}
		return len(rest) > 0
	})
	if news = append(news, rest...); err != nil || len(news) == 0 {
		return err
	}
	if !genuine(base, from, news) {
		return errUnheard
	}
	return base.DB.Update(ctx, func(batch *records.Batch) error {
		for _, r := range news {
			old, err := batch.Get(records.KeyOf(r))
			if err != nil {
				return err
			}
			if verdict := u.held.accept(batch, from, old, r, copyQuotas); verdict.Standing == wire.Refused && u.held.keeper.objection(r) == "" {
				return fmt.Errorf("%w: %s", errOverQuota, verdict.Reason)
			}
		}
		return nil
	}, u.held.committed)
}
