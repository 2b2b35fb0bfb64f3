package host

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/client"
	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/descriptor"
	"github.com/skipgraph/skipgraph/internal/core/member"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/timing"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

var errNoHosts = errors.New("its new hosts keep declining")

// change proposes what a bucket needs, when it is this voter's turn.
func (t tender) change(ctx context.Context, r *replica) error {
	const attempts = 4
	p, v, now := t.p, t.p.roster.view(), t.p.now()
	if !r.measured {
		if _, err := (rows{p}).tallyOf(ctx, r, time.Time{}); err != nil {
			return err
		}
		*r, _ = p.table.get(r.ID())
	}
	turn := v.turn(r.Voters, p.local.Self)
	if !v.hasLiveQuorum(r.Voters) || !t.wantsCuts(r, v) && !p.roster.wantsOtherVoters(v, r, turn == 0) {
		p.table.note(r.ID(), func(r *replica) { r.wantedSince = 0 })
		return nil
	}
	// A bucket that lacks nothing sits out a turn, so that hosts which rank differently cannot pass it to and fro at full speed.
	turns, wait := turn, 0
	if len(r.Voters) == p.settings().Replicas && !t.wantsCuts(r, v) && v.allWilling(r.Voters) {
		turns++
	}
	p.table.note(r.ID(), func(r *replica) { wait = turns*timing.TurnTicks - since(&r.wantedSince, now) })
	if r.votedAt != 0 {
		wait = max(wait, r.votedAt+2-now) // another proposer is at it
	}
	if wait > 0 {
		return later(wait)
	}
	if t.lostItsQuorum(ctx, r, v) {
		return errNoQuorum
	}
	surveyed := false
	for range attempts {
		wish, err := t.plan(ctx, r, turn == 0)
		if wish == nil || err != nil {
			return err
		}
		// Two voters that each go by an old profile of the other would swap places without end.
		if !surveyed && reorders(r.Descriptor, wish) {
			p.roster.survey(ctx, wish.Successors[0].Voters[:1].Hosts())
			surveyed = true
			continue
		}
		ready, err := t.reserve(ctx, r, wish)
		if err != nil {
			return err
		}
		if ready {
			return t.propose(ctx, r, wish)
		}
	}
	return errNoHosts
}

// lostItsQuorum asks the voters of a bucket that is in trouble, once one of them has lost its disk.
// Others may have too, though they answer probes. No change can then be agreed, and the new hosts
// would copy the range only to throw it away.
func (t tender) lostItsQuorum(ctx context.Context, r *replica, v *view) bool {
	if r.lostSince == 0 || !slices.ContainsFunc(r.Voters, v.wiped) {
		return false
	}
	canAgree := func(s client.Sighting) bool {
		return s.Quorum(func(report *wire.Report) bool { return report.State.Filled() })
	}
	return !canAgree(t.p.Client.Examine(ctx, r.Descriptor, wire.Inquiry{}, canAgree))
}

// reorders reports whether a change only gives a bucket another of its voters for the first.
func reorders(d *descriptor.Descriptor, c *descriptor.Change) bool {
	next := c.Successors[0]
	return next.Span == d.Span && len(next.Voters) == len(d.Voters) && !slices.ContainsFunc(next.Voters, func(v descriptor.Voter) bool { return !slices.Contains(d.Voters, v) })
}

func (t tender) propose(ctx context.Context, r *replica, wish *descriptor.Change) error {
	err := t.agree(ctx, r, wish)
	if err != nil {
		t.p.agenda.after(r.ID(), compare, 1) // a voter may not be filled, or the bucket may be gone
	}
	return err
}

// wantsCuts reports whether the bucket's range should change. A host that is stopping begins nothing that can wait.
func (t tender) wantsCuts(r *replica, v *view) bool {
	stopping := v.of(t.p.local.Self).mode == wire.Stopping
	return r.yielded != nil || !stopping && (r.cuts != nil || r.splitDue(t.p.settings().BucketSize, t.p.now()))
}

// plan returns the change that the bucket should have, or nil.
func (t tender) plan(ctx context.Context, r *replica, leads bool) (*descriptor.Change, error) {
	p := t.p
	if right := r.yielded; right != nil {
		hasYielded := func(s client.Sighting) bool {
			return s.Quorum(func(report *wire.Report) bool { return report.State == wire.Yielded })
		}
		if hasYielded(p.Client.Examine(ctx, right, wire.Inquiry{}, hasYielded)) {
			return r.Annex(right, r.Voters, p.local.Env.Now(), p.local.Env.Uint64()), nil
		}
		p.table.note(r.ID(), func(r *replica) { r.yielded = nil }) // if it has, it will say so again
		r.yielded = nil
	}
	starts, err := t.starts(ctx, r)
	if err != nil {
		return nil, err
	}
	v, ranked, err := p.roster.rank(ctx, starts, r.unfit)
	if err != nil {
		return nil, err
	}
	pieces := make([]descriptor.Piece, len(starts))
	for i, start := range starts {
		c := v.choice(r, ranked[i], p.settings().Replicas)
		c.fresh, c.rebalance = i > 0, c.rebalance && leads
		pieces[i] = descriptor.Piece{From: start, Voters: c.voters()}
	}
	if len(pieces) == 1 && slices.Equal(pieces[0].Voters, r.Voters) {
		return nil, nil
	}
	return r.Split(pieces), nil
}

// starts returns where the successors are to begin.
func (t tender) starts(ctx context.Context, r *replica) (starts []ring.Key, err error) {
	var cuts []ring.Key
	if t.wantsCuts(r, t.p.roster.view()) {
		if cuts = r.cuts; cuts == nil {
			cuts, err = rows(t).cuts(ctx, r)
		}
	}
	return append([]ring.Key{r.From}, cuts...), err
}

// reserve has the new voters of a change copy their ranges. If one declines, the replica passes
// it over, and the change must be planned again.
func (t tender) reserve(ctx context.Context, r *replica, wish *descriptor.Change) (ready bool, err error) {
	p := t.p
	var waiting []member.Question[wire.Reservation]
	for _, s := range wish.Successors {
		newcomers := slices.DeleteFunc(slices.Clone(s.Voters), func(v descriptor.Voter) bool { return slices.Contains(r.Voters, v) })
		empty := len(newcomers) > 0 && rows{p}.isEmpty(ctx, s.Span)
		for _, v := range newcomers {
			waiting = append(waiting, member.Question[wire.Reservation]{To: v.Host, Item: wire.Reservation{Source: r.Descriptor, Span: s.Span, Store: v.Store, Empty: empty}})
		}
	}
	ready, began := true, p.now()
	for pauses := 0; ; pauses++ {
		asked := waiting
		waiting = nil
		for i, progress := range p.calls.reservations.Ask(ctx, asked, nil) {
			switch host := asked[i].To; {
			case progress == nil:
				ready = false
				t.passOver(r, host, timing.SuspectTicks)
			case *progress == wire.Declined, *progress == wire.Working && p.now() > began+timing.ReserveTicks:
				ready = false
				t.passOver(r, host, timing.DeclinedTicks)
				p.roster.doubt(host)
			case *progress == wire.Working:
				waiting = append(waiting, asked[i])
			}
		}
		if !ready || len(waiting) == 0 {
			return ready, ctx.Err()
		}
		if current, _ := p.table.get(r.ID()); current.Descriptor == nil || !current.mayPropose() {
			return false, later(1)
		}
		if err := p.local.Env.Sleep(ctx, timing.ChangePoll.After(pauses)); err != nil {
			return false, err
		}
	}
}

// passOver keeps a host from being chosen for a bucket's successors for a while.
func (t tender) passOver(r *replica, host ring.Peer, ticks int) {
	t.p.table.note(r.ID(), func(current *replica) {
		current.unfit, current.unfitUntil = ring.Union(slices.Clone(current.unfit), host), max(current.unfitUntil, t.p.now()+ticks)
		r.unfit = current.unfit
	})
}

// merge yields to the bucket on the left if the two are small, and tells the one on the right to see to the same.
func (t tender) merge(ctx context.Context, r *replica) error {
	p, v := t.p, t.p.roster.view()
	if v.turn(r.Voters, p.local.Self) != 0 || len(v.absent(r.Voters)) > 0 || v.of(p.local.Self).mode != wire.Hosting {
		return nil
	}
	own, err := rows{p}.tallyOf(ctx, r, time.Time{})
	if err != nil {
		return err
	}
	before, after := ring.Span{From: ring.FirstName, To: r.From}, ring.Span{From: r.To, To: ring.End}
	left, load, err := t.neighbour(ctx, r, before, true)
	if left != nil && left.MayAnnex(r.Descriptor) && mergeable(load, own.load, p.settings().BucketSize) {
		return t.yield(ctx, r)
	}
	right, load, rightErr := t.neighbour(ctx, r, after, false)
	if right != nil && r.MayAnnex(right) && mergeable(own.load, load, p.settings().BucketSize) {
		p.calls.introduce(right, right.Voters.Hosts(), r.Descriptor)
	}
	return cmp.Or(err, rightErr)
}

// yield asks all voters first, since readers may ask only the others.
func (t tender) yield(ctx context.Context, r *replica) error {
	if t.p.Client.Examine(ctx, r.Descriptor, wire.Inquiry{}, nil).Any(func(report *wire.Report) bool { return report.Warm }) {
		return later(timing.SmallTicks)
	}
	return t.propose(ctx, r, &descriptor.Change{})
}

// neighbour returns the bucket next to a replica, if that is of its generation, has all its voters, and is not warm.
func (t tender) neighbour(ctx context.Context, r *replica, side ring.Span, reverse bool) (_ *descriptor.Descriptor, load wire.Load, _ error) {
	if side.IsEmpty() {
		return nil, load, nil
	}
	s, serves := t.p.Client.Locate(ctx, side, reverse, wire.Inquiry{Sum: true})
	if !serves {
		return nil, load, errNoQuorum
	}
	for _, report := range s.Reports {
		if report == nil || report.State != wire.Serving || !report.Summed {
			return nil, load, errSilent
		}
		if report.Warm {
			return nil, load, later(timing.SmallTicks)
		}
		load = wire.Load{Records: max(load.Records, report.Load.Records), Bytes: max(load.Bytes, report.Load.Bytes)}
	}
	if s.Generation != r.Generation {
		return nil, load, nil
	}
	return s.Descriptor, load, nil
}

// mergeDelay spreads the merges of buckets in a row over some ticks. If all yielded at once,
// each would be sealed until all those on its left had been annexed.
func mergeDelay(d *descriptor.Descriptor) int { return int(d.ID()[0]) % timing.AuditTicks }
