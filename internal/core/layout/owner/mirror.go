package owner

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/member"
	"github.com/skipgraph/skipgraph/internal/core/mirror"
	"github.com/skipgraph/skipgraph/internal/core/query"
	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/scan"
	"github.com/skipgraph/skipgraph/internal/core/timing"
	"github.com/skipgraph/skipgraph/internal/core/watch"
	"github.com/skipgraph/skipgraph/internal/core/wire"
	"github.com/skipgraph/skipgraph/protocol"
)

// follower implements [mirror.Follower]. There are no digests to compare, so it reads its window
// at each start, and then follows a watch. It keeps the records of a publisher that is away.
type follower struct {
	mirror.Target
	layout *Layout
	local  *member.Local
	stream *watch.Stream

	// todo is what is left of this pass. holes are for the next.
	todo, holes []ring.Span
	pager       scan.Pager
	// kept counts the records of each publisher that is away. They were last asked after at askedAt.
	kept     map[ring.Peer]int
	askedAt  time.Time
	standing mirror.Standing
}

func (l *Layout) Follow(_ context.Context, target mirror.Target) (mirror.Follower, error) {
	f := &follower{Target: target, layout: l, local: l.base.Local}
	f.Review(true)
	return f, nil
}

// Own returns nothing, since this peer is the host of its own records.
func (*Layout) Own() []mirror.Shelf { return nil }

func (f *follower) Standing() mirror.Standing {
	s := f.standing
	for _, count := range f.kept {
		s.Kept += count
	}
	return s
}

func (f *follower) Review(bool) {
	f.todo, f.holes, f.pager = []ring.Span{f.Window}, nil, scan.Pager{}
	f.kept, f.standing.Short = map[ring.Peer]int{}, 0
}

func (f *follower) Step(ctx context.Context) (rest time.Duration, err error) {
	if f.stream == nil {
		f.stream = new(f.Watchers.Open(query.Query{Window: f.Window, Renewals: true}, nil))
	}
	asOf := f.stream.AsOf()
	events, err := f.stream.Take()
	if err == nil {
		err = f.apply(ctx, events)
	}
	if err != nil {
		f.stream.Close()
		f.stream = nil
		f.Review(true)
		return 0, err
	}
	switch {
	case len(f.todo) > 0:
		return 0, f.read(ctx)
	case len(events) > 0:
		return 0, nil
	}
	if len(f.holes) == 0 && !asOf.IsZero() {
		if f.standing.Checked = asOf; len(f.kept) == 0 && f.standing.Short == 0 {
			f.standing.InStep = asOf.Round(0)
		}
	}
	f.retry(ctx)
	return timing.WatchRetry.First, nil
}

// retry begins another pass, if one may get further than the last.
func (f *follower) retry(ctx context.Context) {
	now := f.local.Env.Now()
	if now.Sub(f.askedAt).Abs() < timing.MirrorCheck {
		return
	}
	f.askedAt, f.todo, f.holes = now, f.holes, nil
	back := func(p ring.Peer) bool { return f.verdictOn(ctx, p) != mirror.Keep }
	fits := f.standing.Short > 0 && f.standing.Short <= f.layout.base.DB.Room()
	if fits || slices.ContainsFunc(slices.SortedFunc(maps.Keys(f.kept), ring.Peer.Compare), back) {
		f.Review(true)
	}
}

// verdictOn says what the lack of a publisher's record means.
func (f *follower) verdictOn(ctx context.Context, publisher ring.Peer) mirror.Verdict {
	switch status := f.local.Members.Status(publisher); {
	case status.Excluded || status.State == member.Left || f.layout.base.Admits(publisher) != nil:
		return mirror.Yield
	case isServing(ctx, f.local, publisher):
		return mirror.Withdraw
	}
	return mirror.Keep
}

// apply takes in the last event of each record. A reset is followed by a listing, which does not say what has gone.
func (f *follower) apply(ctx context.Context, events []watch.Event) error {
	last := map[ring.Key]int{}
	for i, e := range events {
		last[records.KeyOf(e.Record)] = i
	}
	edit := f.Copy.Edit()
	for i, e := range events {
		var err error
		switch key := records.KeyOf(e.Record); {
		case e.Type == watch.Reset:
			f.Review(true)
		case e.Type == watch.Synced || last[key] != i:
		case e.Type == watch.Put:
			err = edit.Put(ctx, e.Record)
		case e.Reason == watch.Unavailable:
			f.kept[key.Publisher]++
		default:
			err = edit.Drop(ctx, key, mirror.Withdraw)
		}
		if err != nil {
			return err
		}
	}
	f.standing.Short += edit.Short
	return edit.Commit(ctx)
}

// read brings the first page of todo in step.
func (f *follower) read(ctx context.Context) error {
	// The copy may have many more rows there than a page does.
	held, span, err := f.Copy.Held(ctx, f.todo[0], wire.MaxBatch)
	if err != nil {
		return err
	}
	// First, so that a publisher that comes back during the read is not taken to have deleted anything.
	verdicts := map[ring.Peer]mirror.Verdict{}
	for _, r := range held {
		publisher := records.KeyOf(r).Publisher
		if _, asked := verdicts[publisher]; !asked && !records.IsTombstone(r) {
			verdicts[publisher] = f.verdictOn(ctx, publisher)
		}
	}
	f.pager.Window = span
	page, err := records.ReadPage(ctx, f.layout, &f.pager, records.PageQuery{Query: query.Query{Limit: wire.MaxBatch}, Hasty: true})
	if err != nil {
		return err
	}
	if page.Window == span {
		f.pager = scan.Pager{} // only the pages of one span count as empty in a row
	}
	found := slices.Collect(page.Records) // first, since that may add holes
	var holes []ring.Span
	for _, hole := range page.Holes {
		holes = append(holes, hole.WholeRecords().Intersect(page.Window))
	}
	judge := func(r protocol.Record, matters bool) mirror.Verdict {
		publisher := records.KeyOf(r).Publisher
		if matters && verdicts[publisher] == mirror.Keep {
			f.kept[publisher]++
		}
		return verdicts[publisher]
	}
	edit := f.Copy.Edit()
	for _, whole := range page.Window.Without(holes) {
		inside := slices.DeleteFunc(slices.Clone(found), func(r protocol.Record) bool { return !whole.Contains(records.KeyOf(r)) })
		if err := edit.Reconcile(ctx, whole, inside, judge); err != nil {
			return err
		}
	}
	if err := edit.Commit(ctx); err != nil {
		return err
	}
	f.todo, f.holes, f.standing.Short = ring.Subtract(f.todo, []ring.Span{page.Window}), append(f.holes, holes...), f.standing.Short+edit.Short
	return nil
}
