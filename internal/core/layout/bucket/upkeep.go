package bucket

import (
	"context"
	"errors"
	"slices"

	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/store"
	"github.com/skipgraph/skipgraph/internal/core/timing"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

// splitSample is how many buckets' worth of rows a split looks at. A larger bucket, as a
// conversion makes, is split from the right, so that no row moves many times.
const splitSample = 16

var (
	errUndelivered = errors.New("some of its records have not reached all of their hosts")
	errUnready     = errors.New("the replicas that take its place are not ready")
)

// upkeep makes the steps that keep one replica right. A step never waits for another
// replica: it fails, and is tried again. It has no state of its own.
type upkeep struct {
	caller *caller
	dir    *directory
	post   courier
	held   holdings
}

func (u upkeep) step(ctx context.Context, r replica, todo tasks) error {
	keeper := u.held.keeper
	// Until the peer is back in the graph it may know too few members.
	if !keeper.base.Graph.Ready() || keeper.pending() {
		return errors.Join(u.caller.local.Await(ctx, func() bool { return keeper.base.Graph.Ready() && !keeper.pending() }), errUnlinked)
	}
	switch {
	case r.unlinking:
		return u.unlink(ctx, r)
	case r.state != wire.Ready && r.state != wire.HandingOver:
		return u.fill(ctx, r)
	}
	// A leaving replica reviews too, since it counts as missing for keys past its end.
	var unreviewed error
	if todo&review != 0 {
		unreviewed = u.review(ctx, r)
		r, _ = u.held.table.get(r.start)
	}
	if r.state == wire.HandingOver {
		return errors.Join(unreviewed, u.handOver(ctx, r))
	}
	if unreviewed != nil {
		return unreviewed
	}
	if _, err := u.held.tallyOf(ctx, r); err != nil {
		return err
	}
	if err := u.split(ctx, r.start); err != nil || todo&reconcile == 0 {
		return err
	}
	return u.reconcile(ctx, r)
}

// review moves the end to the next boundary in the graph. The end grows only if no node
// can be hidden there. It shrinks only for a bucket that is filled: a fresh one fences.
func (u upkeep) review(ctx context.Context, r replica) error {
	doubt := u.doubt()
	n, err := u.locate(ctx, r.start)
	switch {
	case err != nil:
		return err
	case r.end.Less(n.next.start) && !n.certain:
		return errHoles
	case n.next.start.Less(r.end) && !u.filled(ctx, n.next):
		return nil
	}
	u.held.table.with(r.start, func(own *replica) {
		if own.doubt == 0 && own.end.Less(n.next.start) {
			own.doubt = doubt
		}
		u.held.table.moveEnd(own, n.next.start)
	})
	return nil
}

// split opens a boundary in a replica that is too large: the key of least hash in its
// middle third, so that siblings mostly choose alike.
func (u upkeep) split(ctx context.Context, start ring.Key) error {
	table := u.held.table
	var span ring.Span
	table.with(start, func(r *replica) {
		if table.shouldSplit(r) {
			span, r.splitAfter = r.span(), table.now()+timing.SplitTicks
		}
	})
	if span.IsEmpty() {
		return nil
	}
	// A second boundary would only queue up behind one that is being filled.
	if n, err := u.locate(ctx, start); err != nil || n.next.start.Less(span.To) {
		return err
	}
	var keys []ring.Key
	err := table.base.DB.Store.ScanHosted(ctx, span, true, func(key ring.Key, _ store.Entry) bool {
		keys = append(keys, key)
		return len(keys) < splitSample*table.size
	})
	if err != nil || len(keys) < 2 {
		return err
	}
	third := len(keys) / 3
	least, boundary := ^uint64(0), ring.Key{}
	for _, key := range keys[third : len(keys)-max(third, 1)] {
		if hash := ring.Hash(placementName(key)); hash <= least {
			least, boundary = hash, key
		}
	}
	_, err = u.caller.open(ctx, boundary)
	return err
}

// reconcile makes a replica hold what its siblings do, and them what it does. It also opens
// the hosts that are missing, and begins to leave if it is not wanted or not needed.
func (u upkeep) reconcile(ctx context.Context, r replica) error {
	local, table := u.caller.local, u.held.table
	all, err := u.caller.wanted(ctx, r.start)
	if err != nil {
		return err
	}
	wanted, asked := all[0], u.withSelf(r)
	// Copying for a member that is restarting would be undone on its return.
	if slices.Contains(r.siblings, local.Members.Restarting()) && u.caller.placer.hosting() {
		wanted = asked.hosts
	}
	asked.hosts = union(asked.hosts, wanted)
	siblings := u.askDigests(ctx, wire.Announce, r.span(), asked)[0]
	if err := u.copyFrom(ctx, siblings, r.span()); err != nil && !errors.Is(err, errOverQuota) {
		return err
	}
	table.hearSiblings(r, siblings)
	unheard := len(siblings.missing(anyAnswer)) > 0
	if !unheard && r.dueToRetire(table.now()) && siblings.count(func(v *readVoter) bool { return v.answer.Count > 0 }) == 0 {
		return u.retire(ctx, r)
	}
	stateOf := func(p ring.Peer) wire.ReplicaState {
		return siblings.voters[slices.IndexFunc(siblings.voters, func(v *readVoter) bool { return v.host == p })].State
	}
	absent := slices.DeleteFunc(slices.Clone(wanted), func(p ring.Peer) bool { return stateOf(p) != wire.Absent || local.Members.IsDown(p) })
	opened := u.caller.tell(ctx, wire.Open, bucket{start: r.start, hosts: absent})
	table.with(r.start, func(own *replica) { table.addSiblings(own, opened...) })
	if err := u.pushDifferences(ctx, r.start, siblings); err != nil {
		return err
	}
	switch {
	case unheard || len(opened) < len(absent):
		return errUnheard
	case slices.ContainsFunc(wanted, func(p ring.Peer) bool { return stateOf(p) == wire.HandingOver }):
		return errUnready // it will have to be opened again
	case slices.Contains(wanted, local.Self) || len(wanted) == 0:
		return nil
	case slices.ContainsFunc(wanted, func(p ring.Peer) bool { return !isReady(stateOf(p)) }):
		return errUnready
	}
	table.with(r.start, func(own *replica) {
		own.state, own.handedAt = wire.HandingOver, 0
		table.schedule(own, measure)
	})
	return nil
}

// pushDifferences sends a replica's records to its siblings, if a ready one has others.
func (u upkeep) pushDifferences(ctx context.Context, start ring.Key, siblings *readBallot) error {
	r, _ := u.held.table.get(start)
	own, err := u.held.tallyOf(ctx, r)
	differs := func(v *readVoter) bool {
		return v.host != u.caller.local.Self && isReady(v.State) && (v.answer.Digest != own.all.Digest || v.answer.Window != r.span())
	}
	spurned := false
	if err == nil && siblings.count(differs) > 0 {
		spurned, _, err = u.push(ctx, r.span())
	}
	u.held.table.with(start, func(own *replica) {
		if own.reofferAt = 0; spurned {
			own.reofferAt, own.refusals = u.held.table.now()+reofferTicks(own.refusals), own.refusals+1
		} else if err == nil {
			own.refusals = 0
		}
	})
	return err
}

func reofferTicks(refusals int) int { return int(timing.RefusalRetry.After(refusals) / timing.Tick) }

// push brings all that is served in a span to all of its hosts. It reports whether any host
// refused a record, and whether too many did.
func (u upkeep) push(ctx context.Context, span ring.Span) (spurned, refused bool, err error) {
	for !span.IsEmpty() {
		var items []*item
		if items, _, span, err = u.held.gather(ctx, span, func(_ ring.Key, e *store.Entry) bool { return u.held.keeper.base.Serves(e.Record) }); err != nil {
			return spurned, refused, err
		}
		if !u.post.copy(ctx, items) {
			return spurned, refused, errUndelivered
		}
		spurned = spurned || slices.ContainsFunc(items, func(it *item) bool { return it.spurned })
		refused = refused || slices.ContainsFunc(items, func(it *item) bool { return !it.done })
	}
	return spurned, refused, nil
}

// handOver takes a leaving replica out, once its successors have held its records for longer
// than a read may last. If they cannot, it returns. An empty one goes at once: its siblings
// may retire, and its node alone would leave the range without a quorum.
func (u upkeep) handOver(ctx context.Context, r replica) error {
	table := u.held.table
	if r.handedAt != 0 && table.now() < r.handedAt+timing.HandoffGraceTicks && !u.isEmpty(ctx, r.start) {
		return nil // the patrol comes back each tick
	}
	wanted, err := u.caller.wanted(ctx, r.start)
	if err = errors.Join(err, u.held.flush(ctx)); err != nil {
		return err
	}
	siblings := u.caller.askState(ctx, bucket{start: r.start, hosts: union(slices.Clone(r.siblings), wanted[0])})
	ready := siblings.count(func(v *readVoter) bool { return isReady(v.State) && slices.Contains(wanted[0], v.host) })
	refused := false
	if ready > 0 && ready == len(wanted[0]) && r.handedAt == 0 {
		_, refused, err = u.push(ctx, r.span())
	}
	switch {
	case ready == 0 || ready < len(wanted[0]) || refused || err != nil:
		table.with(r.start, func(own *replica) { own.state = wire.Returning })
		return errors.Join(err, errUndelivered)
	case r.handedAt == 0 && !u.isEmpty(ctx, r.start):
		table.with(r.start, func(own *replica) { own.handedAt = table.now() })
		return nil
	}
	return u.unlink(ctx, r)
}

// retire takes an empty replica out. Its left neighbour extends once all have gone.
func (u upkeep) retire(ctx context.Context, r replica) error {
	// The bucket at its end may have yet to copy what this one held before it was fenced.
	if n, err := u.locate(ctx, r.start); err != nil || !u.filled(ctx, n.next) {
		return errors.Join(err, errRightFirst)
	}
	table := u.held.table
	table.with(r.start, func(own *replica) { own.state = wire.HandingOver })
	err := u.held.flush(ctx)
	if err == nil && u.isEmpty(ctx, r.start) {
		r, _ = table.get(r.start)
		return u.unlink(ctx, r)
	}
	table.with(r.start, func(own *replica) { own.state = wire.Returning })
	return errors.Join(err, errUndelivered)
}

// isEmpty reports whether a replica is known to have no record and no tombstone.
func (u upkeep) isEmpty(ctx context.Context, start ring.Key) bool {
	r, _ := u.held.table.get(start)
	own, err := u.held.tallyOf(ctx, r)
	return err == nil && own.all.Count == 0
}

// unlink takes a replica's node out of the graph, forgets it, and tells its siblings.
func (u upkeep) unlink(ctx context.Context, r replica) error {
	base := u.held.keeper.base
	u.held.table.with(r.start, func(own *replica) { own.unlinking = true })
	node := base.NodeOf(r.start)
	base.Graph.Remove([]ring.Key{node})
	for pauses := 0; ; pauses++ {
		if known, _ := base.Graph.Lookup(node); !known {
			break
		}
		if pauses > quickRetries || base.Local.Env.Sleep(ctx, timing.FillPoll.After(pauses)) != nil {
			return errors.New("its node is still in the graph")
		}
	}
	if err := u.note(ctx, r.start, nil); err != nil {
		return err
	}
	u.held.table.remove(r.start)
	u.caller.tell(ctx, wire.Retire, bucket{start: r.start, hosts: r.siblings})
	return nil
}
