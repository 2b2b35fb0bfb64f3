package watch

import (
	"time"

	"github.com/skipgraph/skipgraph/internal/core/env"
	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/timing"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

// inboxSize is how many pages a watch may fall behind its feed, before it is skipped.
const inboxSize = 16

// maxSuspects bounds what a watch remembers of reports that have yet to be read.
const maxSuspects = 4096

// longListing is the number of records from which a listing may take its time. Beginning
// it again would only take longer, and the watch hears of its end anyway.
const longListing = 1 << 16

// inbox is one watch's place in a feed. The feed's lock guards it.
type inbox struct {
	wake  env.Signal
	queue []delivery
	began time.Time

	// pass is what is left of a read for this watch alone: first its listing, and later
	// what it was skipped for. skipped is what the next such read must cover.
	pass, skipped ring.Span
	// passSince and skippedSince are when changes there may have begun to wait for the
	// network. listed counts the records of the passes.
	passSince, skippedSince time.Time
	listed                  int
	// listing is set during the first pass, and quiet if that is to report no old record.
	listing, quiet bool
	// suspects are the records that changed before the quiet listing reached them. The value
	// is true once a read of changes has begun since the key's last report.
	suspects map[ring.Key]bool
	// unheard are the hosts behind the quiet listing's holes. One that turns out to be alive may have deleted there.
	unheard []ring.Peer
	// owesSynced is set until the watch has read its whole window, and holed if its
	// listing had holes. warned is set from a Reset until then.
	owesSynced, holed, warned bool
}

func (in *inbox) push(d delivery) {
	in.queue = append(in.queue, d)
	in.wake.Raise()
}

func (in *inbox) drained() bool {
	return len(in.queue) == 0 && in.pass.IsEmpty() && in.skipped.IsEmpty()
}

// offer gives the watch a page of changes, or notes that it has yet to read that span.
// Changes need not wait for the end of a quiet listing, but must leave room for its pages.
func (in *inbox) offer(page *wholePage, since, now time.Time) {
	if in.quiet && len(in.queue) == 0 || !in.listing && len(in.queue) < inboxSize && in.skipped.IsEmpty() {
		in.push(in.deliveryOf(page, now))
	} else {
		in.skip(page.window, since)
	}
}

// deliveryOf clears the suspects among a page's news, since the watch will know them.
func (in *inbox) deliveryOf(page *wholePage, now time.Time) delivery {
	d := delivery{page: page, news: in.newsIn(page, now)}
	if in.quiet {
		d.unseen = in.pass
	}
	for key := range d.news {
		delete(in.suspects, key)
	}
	return d
}

// newsIn finds the records that were put after a quiet listing began, which sequence numbers
// show as well as clocks agree. One ahead of our clock counts only if a host has reported the record.
func (in *inbox) newsIn(page *wholePage, now time.Time) map[ring.Key]bool {
	if !in.quiet && len(in.suspects) == 0 {
		return nil
	}
	news := map[ring.Key]bool{}
	for _, r := range page.records {
		_, reported := in.suspects[records.KeyOf(r)]
		if !r.Deleted && r.Seq > uint64(in.began.UnixNano()) && (reported || r.Seq <= uint64(now.UnixNano())) {
			news[records.KeyOf(r)] = true
		}
	}
	return news
}

func (in *inbox) skip(span ring.Span, since time.Time) {
	if in.skipped.IsEmpty() {
		in.skipped, in.skippedSince = span, since
	}
	in.skipped = span.Hull(in.skipped)
}

// behind reports whether its own reads have kept a change from the watch for too long.
// The time that it takes over its own pages does not count.
func (in *inbox) behind(now time.Time) bool {
	long := in.listing && in.listed >= longListing
	if len(in.queue) > 1 || long {
		in.passSince = now
	}
	if len(in.queue) > 1 || long && !in.quiet {
		in.skippedSince = now
	}
	overdue := func(span ring.Span, since time.Time) bool {
		return !span.IsEmpty() && now.Sub(since).Abs() >= timing.WatchBehind
	}
	return overdue(in.pass, in.passSince) || overdue(in.skipped, in.skippedSince)
}

// wantsRead reports whether the watch is ready for a page of its own pass.
func (in *inbox) wantsRead() bool {
	if len(in.queue) > 1 {
		return false
	}
	if in.pass.IsEmpty() {
		in.pass, in.passSince, in.skipped = in.skipped, in.skippedSince, ring.Span{}
	}
	return !in.pass.IsEmpty()
}

// suspect takes in a host's report, which begins at the record that changed. A quiet listing
// cannot tell that a record went before it got there, so each such change must turn out to
// be a put. suspect returns false if that cannot be shown.
func (in *inbox) suspect(span ring.Span) bool {
	if !in.quiet || span.Intersect(in.pass).IsEmpty() {
		return true
	}
	in.suspects[span.From] = false
	return in.pass.Contains(span.From) && len(in.suspects) <= maxSuspects
}

// beforeRead notes that the feed's next page is newer than every report so far.
func (in *inbox) beforeRead() {
	for key := range in.suspects {
		in.suspects[key] = true
	}
}

// hidesDelete reports whether a page of changes lacks the put that would clear a suspect.
func (in *inbox) hidesDelete(page *wholePage, now time.Time) bool {
	news := in.newsIn(page, now)
	for key, due := range in.suspects {
		if due && page.window.Contains(key) && !news[key] {
			return true
		}
	}
	return false
}

// advance gives the watch the next page of its own pass. A quiet listing's pages lack
// values, so their new versions are read again.
func (in *inbox) advance(page *wholePage, now time.Time) {
	d := in.deliveryOf(page, now)
	if d.bare = in.quiet; d.bare {
		for key := range d.news {
			in.skip(ring.Span{From: key, To: key.After()}, in.began)
		}
		if len(in.unheard) < wire.MaxPartitioned {
			in.unheard = append(in.unheard, page.silent...)
		}
	}
	in.push(d)
	in.pass.From, in.holed, in.listed = page.window.To, in.holed || len(page.holes) > 0, in.listed+len(page.records)
	if in.listing && in.pass.IsEmpty() {
		if in.listing, in.quiet = false, false; !in.holed && !in.warned {
			in.sync()
		}
	}
}

func (in *inbox) sync() {
	if in.owesSynced {
		in.push(delivery{marker: Synced})
	}
	in.owesSynced, in.warned = false, false
}

// reset tells the watch that it is behind, unless it knows, and lists the window again.
func (in *inbox) reset(window ring.Span) {
	if !in.warned {
		*in = inbox{wake: in.wake, began: in.began, pass: window, listing: true, owesSynced: true, warned: true}
		in.push(delivery{marker: Reset})
	}
}
