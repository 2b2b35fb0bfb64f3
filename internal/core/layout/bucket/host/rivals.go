package host

import (
	"context"
	"errors"
	"slices"

	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/client"
	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/descriptor"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/timing"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

var errContested = errors.New("another bucket serves part of its range")

// explore finds the other buckets in a replica's range. It gives way to those that beat it, and
// tells the rest of itself. That is how a voter that missed a change catches up, and how two
// generations become one.
func (t tender) explore(ctx context.Context, r *replica) error {
	p := t.p
	known := slices.Concat([]*descriptor.Descriptor{r.Descriptor}, r.rivals, p.table.buckets(r.Span, false, wire.MaxLeads))
	chart, err := p.Client.ExploreAll(ctx, r.Span, known...)
	if err != nil {
		return err
	}
	serves := slices.ContainsFunc(chart.Sightings, func(s client.Sighting) bool { return s.ID() == r.ID() && s.Serves() })
	p.table.note(r.ID(), func(r *replica) { r.sighted(serves, p.now()) })
	winners, contested := t.winners(r, chart, serves)
	for _, s := range chart.Sightings {
		if serves && s.ID() != r.ID() && !s.Any(func(report *wire.Report) bool { return report.State.Changing() }) {
			p.calls.introduce(s.Descriptor, s.Holders(), r.Descriptor)
		}
	}
	left := r.Without(spansOf(winners))
	switch {
	case len(left) == 0:
		p.local.Log.Debug("giving way to other buckets", "bucket", r.String(), "first", winners[0].String())
		p.table.cede(r.ID(), true)
		// A sibling that is no voter of the winners would hear of them from nobody else.
		if first := winners[0]; first.Generation != r.Generation {
			p.calls.introduce(r.Descriptor, r.Voters.Hosts(), first.Descriptor)
		}
		return nil
	case len(winners) > 0:
		t.splitAround(r, left)
		return errContested
	case contested:
		return errContested
	case !serves:
		return errNoQuorum
	case !r.verified:
		p.agenda.after(r.ID(), compare, 1)
	}
	return nil
}

// splitAround asks for cuts at the edges of what is left to a bucket, so that the rest can give way.
func (t tender) splitAround(r *replica, left []ring.Span) {
	var cuts []ring.Key
	for _, span := range left {
		cuts = append(cuts, span.From, span.To)
	}
	cuts = slices.DeleteFunc(cuts, func(k ring.Key) bool { return k == r.From || k == r.To || !descriptor.IsBoundary(k) })
	if len(cuts) > 0 {
		t.p.table.note(r.ID(), func(r *replica) { r.cuts = cuts[:min(len(cuts), descriptor.MaxSuccessors-1)] })
		t.p.agenda.offer(r.ID(), change)
	}
}

// winners returns the buckets of a chart that a replica gives way to, and whether any other serves there.
func (t tender) winners(r *replica, chart *client.Chart, serves bool) (winners []client.Sighting, contested bool) {
	c := contest{own: r.Descriptor, givenUp: r.relic || r.abandoned, serves: serves, hosts: t.p.roster.view().eligible}
	c.overdue = r.contestedSince != 0 && t.p.now() >= r.contestedSince+timing.ContestTicks
	rivalled := false
	for _, s := range chart.Sightings {
		if s.ID() == r.ID() || !s.Serves() {
			continue
		}
		if rivalled = true; c.givesWayTo(s.Descriptor) {
			winners = append(winners, s)
		} else {
			contested = true
		}
	}
	t.p.table.note(r.ID(), func(r *replica) {
		if contested {
			since(&r.contestedSince, t.p.now())
		} else if !rivalled {
			r.contestedSince = 0
		}
	})
	return winners, contested
}

// contest is a bucket's side of a meeting with another that serves some of its keys.
type contest struct {
	own *descriptor.Descriptor
	// givenUp is set if it has no claim to make, and serves if it has a quorum too.
	givenUp, serves bool
	// overdue is set if it has held out for a long time.
	overdue bool
	// hosts is how many could be voters.
	hosts int
}

// givesWayTo has the rule. The higher bucket wins, unless it has fewer voters than it could, as
// a liar's would. A higher one that cannot win gives way in the end, so that one of the two does.
func (c contest) givesWayTo(rival *descriptor.Descriptor) bool {
	thin := len(rival.Voters) < min(len(c.own.Voters), c.hosts)
	switch {
	case c.givenUp || rival.Succeeds(c.own) || rival.Compare(c.own) > 0 && !thin:
		return true
	case c.serves:
		return c.overdue && len(rival.Voters) > len(c.own.Voters) && rival.Compare(c.own) < 0 && c.hosts > len(c.own.Voters)
	}
	return c.overdue
}

func spansOf(sightings []client.Sighting) []ring.Span {
	spans := make([]ring.Span, len(sightings))
	for i, s := range sightings {
		spans[i] = s.Span
	}
	return spans
}
