package host

import (
	"context"
	"errors"
	"slices"

	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/agree"
	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/client"
	"github.com/skipgraph/skipgraph/internal/core/timing"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

var (
	errUncovered = errors.New("no quorum serves all of its range yet")
	errUnlinked  = errors.New("the buckets in its place are not in the graph yet")
	errUndone    = errors.New("some of its rows have yet to be taken")
)

// retire drops a replica once other buckets serve all of its range, are in the graph, and have
// its rows. Until then it points the way, and is one of the sources that they are filled from.
func (t tender) retire(ctx context.Context, r *replica, failures int) error {
	p := t.p
	if (r.relic || r.abandoned) && p.roster.joining() {
		return later(timing.AuditTicks) // the end of that hurries it
	}
	heirs, err := t.heirs(ctx, r, failures)
	if err != nil {
		return err
	}
	p.table.note(r.ID(), func(r *replica) { r.succeeded = true })
	for _, heir := range heirs {
		if own := slices.Index(heir.Voters, p.self); own >= 0 && heir.Reports[own] != nil && heir.Reports[own].State == wire.Absent {
			filler{p}.open(wire.Opening{Bucket: heir.Descriptor})
		}
	}
	if p.table.filling(r.Span) {
		return errUndone // that fill has use for the rows
	}
	if slices.ContainsFunc(heirs, func(s client.Sighting) bool { return !s.Quorum(func(r *wire.Report) bool { return r.Linked }) }) {
		return errUnlinked
	}
	if err := t.handOver(ctx, r, heirs); err != nil {
		return err
	}
	if err := p.table.drop(ctx, r.Descriptor); err != nil {
		return err
	}
	p.local.Log.Debug("dropped a bucket", "bucket", r.String())
	rows{p}.sweepLater(r.Span)
	return nil
}

// heirs returns the buckets that serve a replica's range in its place. If there are too few,
// it pushes its change on.
func (t tender) heirs(ctx context.Context, r *replica, failures int) ([]client.Sighting, error) {
	const reopenAfter = 6
	p, known := t.p, slices.Concat(r.successors(), r.rivals)
	heirs, _ := t.winners(r, p.Client.Follow(ctx, r.Span, known...), false)
	if len(r.Without(spansOf(heirs))) == 0 {
		return heirs, nil
	}
	if r.decisionStored && !r.relic && !r.abandoned {
		decide := agree.Request{Step: agree.Decide, Change: r.acceptor.Change}
		t.put(ctx, r, decide, func(replies []*agree.Reply) bool {
			return r.Voters.Quorum(func(i int) bool { return replies[i] != nil })
		})
		if t.promote(ctx, r.Descriptor, r.acceptor.Change); failures == 0 {
			return nil, errUncovered
		}
	}
	chart, err := p.Client.ExploreAll(ctx, r.Span, known...)
	if err != nil {
		return nil, err
	}
	if heirs, _ = t.winners(r, chart, false); len(r.Without(spansOf(heirs))) == 0 {
		return heirs, nil
	}
	if r.ceded && failures >= reopenAfter {
		p.table.cede(r.ID(), false) // they may have given way to this one meanwhile
	}
	return nil, errUncovered
}

// handOver sends the heirs whatever they lack. Mostly they were filled from this very replica.
func (t tender) handOver(ctx context.Context, r *replica, heirs []client.Sighting) error {
	absorbed := slices.DeleteFunc(slices.Clone(heirs), func(s client.Sighting) bool { return !t.hasAbsorbed(s, r) })
	foreign := slices.ContainsFunc(heirs, func(s client.Sighting) bool { return s.Generation != r.Generation })
	for _, span := range r.Without(spansOf(absorbed)) {
		for !span.IsEmpty() {
			items, rest, err := rows(t).gather(ctx, span, everyRow)
			if err == nil {
				err = t.send(ctx, r, items, foreign)
			}
			if span = rest; err != nil {
				return err
			}
		}
	}
	return nil
}

// hasAbsorbed reports whether some replica of an heir has all of a replica's rows in its range.
func (t tender) hasAbsorbed(heir client.Sighting, r *replica) bool {
	filledFromIt := heir.Succeeds(r.Descriptor) && heir.Any(func(report *wire.Report) bool { return report.Absorbed })
	// A host's replicas share its rows. So an heir that serves here has them, and its siblings take them from it.
	sharesRows := !r.givenUp() && heir.Generation == r.Generation && t.p.table.serving(heir.ID()) != nil
	return r.decisionStored && (filledFromIt || sharesRows)
}

// send delivers some of a replica's rows. Its own generation has every acknowledged write of
// it. Another may not, so what that does not take is set aside.
func (t tender) send(ctx context.Context, r *replica, items []*client.Item, foreign bool) error {
	p := t.p
	if err := p.Client.Deliver(ctx, items, client.Manner{AskFirst: true, Copied: true, Copy: new(r.copy())}); err != nil {
		return err
	}
	if len(client.With(items, client.Unwritable)) > 0 {
		return errUndone
	}
	if !foreign {
		return nil
	}
	// Anybody can claim a generation, take the rows, and vanish.
	if !r.relic && !r.abandoned {
		if err := p.Aside.KeepForAWeek(ctx, client.Records(client.With(items, client.Stored))); err != nil {
			return err
		}
	}
	if err := setAside(ctx, p, client.With(items, client.Refused)); err != nil {
		return err
	}
	return setAsideStale(ctx, p, client.With(items, client.Stale))
}
