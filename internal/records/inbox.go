package records

import (
	"slices"
	"time"

	"github.com/skipgraph/skipgraph/internal/env"
	"github.com/skipgraph/skipgraph/internal/ring"
	"github.com/skipgraph/skipgraph/internal/timing"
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
	// unread is where hosts have reported changes that the quiet listing has yet to reach.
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
func (in *inbox) offer(page *wholePage, since time.Time) {
	if in.listing || len(in.queue) >= inboxSize || !in.skipped.IsEmpty() {
		in.skip(page.window, since)
	} else {
		in.push(delivery{page: page})
	}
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

// mayHideDelete reports whether a page of the quiet listing may lack a record that was there
// when the watch began: a change was reported that no new version explains.
func (in *inbox) mayHideDelete(page *wholePage, news []ring.Key) bool {
	return slices.ContainsFunc(in.unread, func(span ring.Span) bool {
		span = span.Intersect(page.window)
		return !span.IsEmpty() && !slices.ContainsFunc(news, span.Contains)
	})
}

// advance gives the watch the next page of its own pass.
func (in *inbox) advance(page *wholePage) {
	in.push(delivery{page: page, quiet: in.quiet})
	in.pass.From, in.holed, in.listed = page.window.To, in.holed || len(page.holes) > 0, in.listed+len(page.records)
	if in.listing && in.pass.IsEmpty() {
		if in.listing, in.quiet, in.unread = false, false, nil; !in.holed && !in.warned {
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
