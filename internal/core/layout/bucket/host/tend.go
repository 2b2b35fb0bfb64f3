package host

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/client"
	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/descriptor"
	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/timing"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

var errDiffer = errors.New("a sibling has yet to catch up")

// tender does the tasks of the agenda. Each works on a copy of its replica, and may find that
// the replica has moved on: what must be exact is checked again in the table.
type tender struct{ p *parts }

func (t tender) do(ctx context.Context, id descriptor.ID, todo task, failures int) (err error) {
	r, held := t.p.table.get(id)
	if !held {
		return nil
	}
	switch serving := r.state() == wire.Serving; {
	case todo == advance:
		err = t.advance(ctx, &r, failures)
	case todo == change && r.mayPropose():
		err = t.change(ctx, &r)
	case todo == explore && !r.retiring():
		err = t.explore(ctx, &r)
	case todo == announce && !r.retiring():
		err = t.announce(ctx, &r)
	case todo == compare && serving:
		err = t.compare(ctx, &r, failures)
	case todo == postpone:
		err = t.postpone(ctx, &r)
	case todo == collect && serving:
		err = t.collect(ctx, &r)
	case todo == merge && serving:
		err = t.merge(ctx, &r)
	case todo == save:
		err = t.p.Base.DB.Update(ctx, func(batch *records.Batch) error {
			t.p.table.save(batch, id)
			return nil
		}, rows(t).committed)
	}
	if _, waits := errors.AsType[later](err); err != nil && !waits {
		t.p.local.Log.Debug("a bucket's upkeep has to wait", "bucket", r.String(), "task", todo.String(), "reason", err.Error())
	}
	return err
}

func (t tender) advance(ctx context.Context, r *replica, failures int) error {
	switch {
	case r.retiring():
		return t.retire(ctx, r, failures)
	case r.acceptor.Sealed():
		if t.agree(ctx, r, nil) == nil {
			return later(1)
		}
		return cmp.Or(t.explore(ctx, r), errNoQuorum)
	case r.superseded:
		return cmp.Or(t.explore(ctx, r), errOvertaken)
	}
	t.p.agenda.urge(r.ID(), compare) // it serves again
	return nil
}

// compare takes from the siblings what this replica lacks, and sees to those that are not filled.
// A sibling that lacks something finds that out from the digest, and takes it for itself.
func (t tender) compare(ctx context.Context, r *replica, failures int) (trouble error) {
	p := t.p
	p.table.note(r.ID(), func(r *replica) { r.dirtySince = 0 })
	own, err := rows{p}.tallyOf(ctx, r, time.Time{})
	if err != nil {
		return err
	}
	s := p.Client.Examine(ctx, r.Descriptor, wire.Inquiry{Sum: true, Own: &own.all}, nil)
	if s.Any(func(report *wire.Report) bool { return report.State.Changing() && report.State != wire.Filling }) {
		p.agenda.after(r.ID(), explore, timing.TurnTicks)
		return cmp.Or(t.finish(ctx, r, s), errDiffer)
	}
	caughtUp := make([]bool, len(r.Voters))
	for i, voter := range r.Voters {
		var err error
		if caughtUp[i] = voter == p.self; !caughtUp[i] {
			caughtUp[i], err = t.compareWith(ctx, r, voter, s.Reports[i], failures)
		}
		trouble = cmp.Or(trouble, err)
	}
	inStep := s.Serves() && r.Voters.Quorum(func(i int) bool { return caughtUp[i] })
	p.table.note(r.ID(), func(r *replica) { r.compared(s, inStep, p) })
	if !s.Serves() {
		p.agenda.offer(r.ID(), explore)
	}
	return trouble
}

// finish helps with a change that some sibling has accepted, unless its proposer is still at it.
func (t tender) finish(ctx context.Context, r *replica, s client.Sighting) error {
	decided := s.Any(func(report *wire.Report) bool { return report.State == wire.Decided || report.State == wire.Yielded })
	if !decided && s.Serves() {
		return nil
	}
	return t.agree(ctx, r, nil)
}

// compareWith reports whether this replica now has all that one sibling had.
func (t tender) compareWith(ctx context.Context, r *replica, sibling descriptor.Voter, report *wire.Report, failures int) (bool, error) {
	const hopeless = 8
	p := t.p
	switch {
	case report == nil && p.roster.awaitsReturn(sibling.Host):
		return false, nil // that brings another comparison
	case report == nil:
		return false, errSilent
	case report.State == wire.Filling:
		return false, errDiffer
	case !report.State.Filled():
		p.roster.doubt(sibling.Host) // it may have another store by now
		p.calls.open(wire.Opening{Bucket: r.Descriptor}, []ring.Peer{sibling.Host})
		if failures >= hopeless {
			t.passOver(r, sibling.Host, timing.DeclinedTicks)
			p.agenda.urge(r.ID(), change)
		}
		return false, errDiffer
	case report.Same:
		return true, nil
	}
	u := puller{p: p, host: sibling.Host, bucket: r.ID(), why: repaired, may: func() bool {
		return p.table.serving(r.ID()) != nil && p.table.mayCopy(r.Descriptor, r.Span)
	}}
	err := u.pull(ctx, r.Span)
	return err == nil || errors.Is(err, errFull), cmp.Or(err, errDiffer)
}

// compared takes in the outcome of a comparison.
func (r *replica) compared(s client.Sighting, inStep bool, p *parts) {
	for i, report := range s.Reports {
		if report != nil && report.State.Filled() {
			r.confirm(r.Voters[i].Host)
			r.learnHorizon(p.horizonOf(report.Horizon))
		}
	}
	r.sighted(s.Serves(), p.now())
	if inStep {
		r.checked, r.verified, r.inStep = true, true, p.local.Env.Now().Round(0)
	}
}

// sighted takes in whether a quorum has just been seen to serve the bucket.
func (s *standing) sighted(serves bool, now int) {
	if serves {
		s.lostSince = 0
	} else {
		s.lostSince, s.verified = cmp.Or(s.lostSince, now), false
	}
}
