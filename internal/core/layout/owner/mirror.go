package owner

import (
	"context"
	"slices"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/member"
	"github.com/skipgraph/skipgraph/internal/core/mirror"
	"github.com/skipgraph/skipgraph/internal/core/query"
	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/timing"
	"github.com/skipgraph/skipgraph/internal/core/watch"
)

// busyPause is how long a follower waits for more events, while they keep coming.
const busyPause = 10 * time.Millisecond

// follower implements [mirror.Follower]. There are no digests to compare, so it follows a watch
// that begins with a listing. It has no other source: what it drops by mistake, the watch knows
// to be absent, and reports when it is back.
type follower struct {
	mirror.Target
	layout *Layout
	local  *member.Local
	stream *watch.Stream

	// listed has the keys of the listing that is under way, and is nil once that has ended.
	listed map[ring.Key]bool
	// kept has the rows that the index lacks, and whose publishers may only be away. Those were last asked after at askedAt.
	kept    keptRows
	askedAt time.Time
	// short has the bytes that each version lacks room for.
	short    map[ring.Key]int64
	standing mirror.Standing
}

func (l *Layout) Follow(_ context.Context, target mirror.Target) (mirror.Follower, error) {
	return &follower{Target: target, layout: l, local: l.base.Local}, nil
}

// Spare goes by whether the index has any record there, since each is its publisher's to keep.
func (l *Layout) Spare(ctx context.Context, span ring.Span) bool {
	count, err := records.Count(ctx, l, query.Query{Window: span})
	return err == nil && count > 0
}

// Own returns nothing, since this peer is the host of its own records.
func (*Layout) Own() []mirror.Shelf { return nil }

func (f *follower) Standing() mirror.Standing {
	s := f.standing
	s.Kept, s.Short = f.kept.count(), f.shortBytes()
	return s
}

func (f *follower) shortBytes() (sum int64) {
	for _, bytes := range f.short {
		sum += bytes
	}
	return sum
}

// Review lists the window again.
func (f *follower) Review(bool) {
	old := f.stream
	f.stream = new(f.Watchers.Open(query.Query{Window: f.Window, Renewals: true, Initial: true}, nil))
	if old != nil {
		old.Close() // last, so that the feed lives on
	}
	f.beginListing()
}

func (f *follower) beginListing() {
	f.listed, f.kept, f.short, f.standing.Checked = map[ring.Key]bool{}, keptRows{}, map[ring.Key]int64{}, false
}

func (f *follower) Step(ctx context.Context) (rest time.Duration, err error) {
	if f.stream == nil {
		f.Review(true)
	}
	asOf := f.stream.AsOf()
	events, err := f.stream.Take()
	if err == nil {
		err = f.apply(ctx, events)
	}
	if err != nil {
		f.stream.Close()
		f.stream, f.standing.Checked = nil, false
		return 0, err
	}
	if len(events) > 0 {
		return busyPause, nil
	}
	if f.listed == nil && !asOf.IsZero() {
		f.standing.Checked = !f.awaitsPublisher()
		switch {
		case len(f.short) > 0:
		case len(f.kept) == 0:
			f.standing.InStep = asOf.Round(0)
		case f.standing.InStep.IsZero():
			// A publisher went away during the first listing. Its rows are no older than the copy.
			f.standing.InStep = f.InStep
		}
		f.retry(ctx)
	}
	return timing.WatchRetry.First, nil
}

// awaitsPublisher reports whether a row is kept for one that is only slow to answer. It may have deleted that row.
func (f *follower) awaitsPublisher() bool {
	return slices.ContainsFunc(f.kept.publishers(), func(p ring.Peer) bool { return f.local.Members.Status(p).State.IsUp() })
}

// apply takes in the last event of each record.
func (f *follower) apply(ctx context.Context, events []watch.Event) error {
	last := map[ring.Key]int{}
	for i, e := range events {
		last[records.KeyOf(e.Record)] = i
	}
	edit, synced := f.Copy.Edit(), false
	for i, e := range events {
		switch {
		case e.Type == watch.Reset:
			f.beginListing()
			synced = false
		case e.Type == watch.Synced:
			synced = true
		case last[records.KeyOf(e.Record)] == i:
			if err := f.change(ctx, edit, e); err != nil {
				return err
			}
		}
	}
	if err := edit.Commit(ctx); err != nil || !synced {
		return err
	}
	return f.endListing(ctx)
}

func (f *follower) change(ctx context.Context, edit *mirror.Edit, e watch.Event) error {
	key, short := records.KeyOf(e.Record).Clone(), edit.Short
	f.kept.remove(key)
	delete(f.short, key)
	if e.Type == watch.Delete && e.Reason == watch.Unavailable {
		delete(f.listed, key) // or the end of a listing would forget that it is only kept
		f.kept.add(key)
		return nil
	}
	if e.Type == watch.Delete {
		return edit.Drop(ctx, key, mirror.Withdraw)
	}
	if f.listed != nil {
		f.listed[key] = true
	}
	err := edit.Put(ctx, e.Record)
	if edit.Short > short {
		f.short[key] = edit.Short - short
	}
	return err
}

// endListing drops the rows that the listing has lacked, unless their publishers are away.
func (f *follower) endListing(ctx context.Context) error {
	var lacked []ring.Key
	err := f.Copy.EachLive(ctx, f.Window, func(key ring.Key) {
		if !f.listed[key] {
			lacked = append(lacked, key.Clone())
		}
	})
	if err != nil {
		return err
	}
	f.listed, f.kept = nil, keptRows{}
	verdicts := map[ring.Peer]mirror.Verdict{}
	for keys := range slices.Chunk(lacked, records.ChunkSize) {
		edit := f.Copy.Edit()
		for _, key := range keys {
			if _, asked := verdicts[key.Publisher]; !asked {
				verdicts[key.Publisher] = f.verdictOn(ctx, key.Publisher)
			}
			if verdicts[key.Publisher] == mirror.Keep {
				f.kept.add(key)
			} else if err := edit.Drop(ctx, key, verdicts[key.Publisher]); err != nil {
				return err
			}
		}
		if err := edit.Commit(ctx); err != nil {
			return err
		}
	}
	return nil
}

// retry now and then lists the window again, if a publisher of kept rows is back or has left, or if more fits by now.
func (f *follower) retry(ctx context.Context) {
	now := f.local.Env.Now()
	if now.Sub(f.askedAt).Abs() < timing.MirrorCheck {
		return
	}
	f.askedAt = now
	decided := func(p ring.Peer) bool { return f.verdictOn(ctx, p) != mirror.Keep }
	fits := len(f.short) > 0 && f.shortBytes() <= f.layout.base.DB.Room()
	if fits || slices.ContainsFunc(f.kept.publishers(), decided) {
		f.Review(true)
	}
}

// verdictOn says what the lack of a publisher's record means.
func (f *follower) verdictOn(ctx context.Context, publisher ring.Peer) mirror.Verdict {
	switch {
	case f.local.Members.Status(publisher).Departed || f.layout.base.Admits(publisher) != nil:
		return mirror.Yield
	case isServing(ctx, f.local, publisher):
		return mirror.Withdraw
	}
	return mirror.Keep
}
