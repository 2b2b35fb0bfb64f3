package records

import (
	"slices"
	"time"

	"github.com/skipgraph/skipgraph/internal/env"
	"github.com/skipgraph/skipgraph/internal/ring"
	"github.com/skipgraph/skipgraph/internal/timing"
	"github.com/skipgraph/skipgraph/internal/wire"
)

// inboxSize is how many pages a watch may fall behind its feed, before it is skipped.
const inboxSize = 16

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
	// listing is set during the first pass, and quiet if that is to report nothing.
	listing, quiet bool
	// unread is where hosts have reported changes ahead of the quiet listing, until the feed has read them.
	unread spanSet
	// unheard are the hosts behind its holes. One that turns out to be alive may have deleted there.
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
// A quiet listing has no order to keep, so changes need not wait for its end.
func (in *inbox) offer(page *wholePage, since, now time.Time) {
	if len(in.queue) >= inboxSize || !in.quiet && (in.listing || !in.skipped.IsEmpty()) {
		in.skip(page.window, since)
	} else {
		in.push(in.deliveryOf(page, now))
	}
}

func (in *inbox) deliveryOf(page *wholePage, now time.Time) delivery {
	d := delivery{page: page, news: newsOf(in.began, now)}
	if in.quiet {
		d.quiet = in.pass
	}
	return d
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

// explain takes what a page of changes accounts for out of unread. It reports false if a
// record may have gone there before the quiet listing saw it. Where changes are stale, their
// report may be newer than the page, and the next one decides.
func (in *inbox) explain(page *wholePage, stale spanSet, now time.Time) bool {
	news := newsOf(in.began, now)
	for _, span := range slices.Clone(in.unread) {
		if span = span.Intersect(page.window); span.IsEmpty() {
			continue
		}
		put, deleted := false, false
		for _, r := range page.records {
			if news.has(r) && span.Contains(KeyOf(r)) {
				put, deleted = put || !r.Deleted, deleted || r.Deleted
			}
		}
		if deleted || !put && !stale.overlaps(span) {
			return false
		} else if put {
			in.unread.remove(span)
		}
	}
	return true
}

// advance gives the watch the next page of its own pass. That of a quiet listing has no
// values, so its news is read again.
func (in *inbox) advance(page *wholePage, now time.Time) {
	d := in.deliveryOf(page, now)
	if d.bare = in.quiet; d.bare {
		for _, r := range page.records {
			if d.news.has(r) {
				in.skip(ring.Span{From: KeyOf(r), To: KeyOf(r).After()}, in.began)
			}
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
