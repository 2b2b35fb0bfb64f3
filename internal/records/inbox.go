package records

import (
	"slices"
	"time"

	"github.com/skipgraph/skipgraph/internal/env"
	"github.com/skipgraph/skipgraph/internal/ring"
)

// inboxSize is how many pages a watch may fall behind its feed, before it is skipped.
const inboxSize = 16

// inbox is one watch's place in a feed. The feed's lock guards it.
type inbox struct {
	wake  env.Signal
	queue []delivery
	began time.Time

	// pass is what is left of a read for this watch alone: first its listing, and later
	// what it was skipped for. skipped is what the next such read must cover.
	pass, skipped ring.Span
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
func (in *inbox) offer(page *wholePage) {
	if in.listing || len(in.queue) >= inboxSize || !in.skipped.IsEmpty() {
		in.skip(page.window)
	} else {
		in.push(delivery{page: page})
	}
}

func (in *inbox) skip(span ring.Span) {
	if !in.skipped.IsEmpty() {
		span = span.Hull(in.skipped)
	}
	in.skipped = span
}

// wantsRead reports whether the watch is ready for a page of its own pass.
func (in *inbox) wantsRead() bool {
	if len(in.queue) > 1 {
		return false
	}
	if in.pass.IsEmpty() {
		in.pass, in.skipped = in.skipped, ring.Span{}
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
	in.pass.From, in.holed = page.window.To, in.holed || len(page.holes) > 0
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
