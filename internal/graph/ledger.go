package graph

import (
	"cmp"
	"slices"

	"github.com/skipgraph/skipgraph/internal/ring"
	"github.com/skipgraph/skipgraph/internal/wire"
)

// ledger is what hosts have vouched for during one read.
type ledger struct {
	claims []claim
	sorted int // how many of claims are in order
	gaps   []ring.Span
	// unheard are nodes of silent hosts that live nodes have pointed at, in order.
	unheard []ring.Key
}

// claim is a live node and its interval, as its host saw them during the read.
type claim struct {
	wire.Item
	// within is the window of the reply. The claim says nothing outside it.
	within *ring.Span
	// listed is set if the node itself lies in that window, and so has its payload.
	listed bool
	// void is set if the node counts, but its interval does not.
	void bool
	pass int
}

func (l *ledger) record(reply *wire.Scanned, pass int) {
	l.claims = slices.Grow(l.claims, len(reply.Items)+1)
	if reply.Before.Key.IsNode() {
		l.claims = append(l.claims, claim{Item: reply.Before, within: &reply.Window, pass: pass})
	}
	for _, item := range reply.Items {
		l.claims = append(l.claims, claim{Item: item, within: &reply.Window, listed: true, pass: pass})
	}
}

// void takes back the intervals of a reply that was recorded.
func (l *ledger) void(reply *wire.Scanned) {
	for i := range l.claims {
		if c := &l.claims[i]; c.within == &reply.Window {
			c.void = true
		}
	}
}

func (l *ledger) noteSilence(silent []ring.Peer, pass int) {
	for _, c := range l.claims {
		if c.pass == pass && slices.Contains(silent, c.Right.Host) {
			l.unheard = append(l.unheard, c.Right)
		}
	}
	slices.SortFunc(l.unheard, ring.Key.Compare)
	l.unheard = slices.Compact(l.unheard)
}

func (l *ledger) sort() {
	if l.sorted < len(l.claims) {
		slices.SortFunc(l.claims, func(a, b claim) int {
			if c := a.Key.Compare(b.Key); c != 0 {
				return c
			}
			return cmp.Compare(a.pass, b.pass)
		})
		l.sorted = len(l.claims)
	}
}

// uncovered returns the parts of window that no claim vouches for.
//
// An interval counts only up to the next node that is unheard, or was seen live
// in the same pass. Mostly that node is simply newer. But if the host is in another
// ring, or lying, then what lies behind the node must be heard from someone else.
func (l *ledger) uncovered(window ring.Span) []ring.Span {
	l.sort()
	covered := make([]ring.Span, 0, 8)
	for i, c := range l.claims {
		if c.void {
			continue
		}
		right := c.Right
		for _, next := range [...]ring.Key{l.nextInPass(i), l.nextUnheard(c)} {
			if next.IsNode() && next != right && ring.ArcOf(c.Key, right).Contains(next) {
				right = next
			}
		}
		for _, span := range ring.SpansOf(c.Key, right) {
			if span.IsEmpty() {
				continue
			}
			if !c.listed && span.From == c.Key && !c.Key.Less(c.within.From) {
				span.From = c.Key.After() // round the ring: its payload was not sent
			}
			span = span.Intersect(*c.within)
			if last := len(covered) - 1; last >= 0 && covered[last].To == span.From && !span.IsEmpty() {
				covered[last].To = span.To
			} else if !span.IsEmpty() {
				covered = append(covered, span)
			}
		}
	}
	slices.SortFunc(covered, func(a, b ring.Span) int { return a.From.Compare(b.From) })

	var gaps []ring.Span
	for _, span := range append(covered, ring.Span{From: window.To, To: ring.End}) {
		if gap := (ring.Span{From: window.From, To: span.From}).Intersect(window); !gap.IsEmpty() {
			gaps = append(gaps, gap)
		}
		if window.From.Less(span.To) {
			window.From = span.To
		}
	}
	return gaps
}

// nextInPass returns the next other node round the ring that claim i's pass saw.
func (l *ledger) nextInPass(i int) ring.Key {
	const lookAhead = 64
	for step := 1; step < min(len(l.claims), lookAhead); step++ {
		if c := &l.claims[(i+step)%len(l.claims)]; c.pass == l.claims[i].pass && c.Key != l.claims[i].Key {
			return c.Key
		}
	}
	return ring.Key{}
}

func (l *ledger) nextUnheard(c claim) ring.Key {
	if len(l.unheard) == 0 {
		return ring.Key{}
	}
	i, _ := slices.BinarySearchFunc(l.unheard, c.Key, ring.Key.Compare)
	return l.unheard[i%len(l.unheard)]
}

// nearestVoucher returns the nearest node left of target that a pass saw live.
func (l *ledger) nearestVoucher(target ring.Key, pass int) ring.Key {
	l.sort()
	after, _ := slices.BinarySearchFunc(l.claims, target, func(c claim, k ring.Key) int { return c.Key.Compare(k) })
	for step := range l.claims {
		if c := &l.claims[(after-1-step+len(l.claims))%len(l.claims)]; c.pass == pass {
			return c.Key
		}
	}
	return ring.Key{}
}

// itemsIn returns the latest word on each node in window, and the peers whose
// intervals reach into it.
func (l *ledger) itemsIn(window ring.Span) (items []wire.Item, hosts []ring.Peer) {
	l.sort()
	items = make([]wire.Item, 0, len(l.claims))
	seen := map[ring.Peer]bool{}
	for _, c := range l.claims {
		inside := window.Contains(c.Key)
		if !seen[c.Key.Host] && (inside || ring.ArcOf(c.Key, c.Right).ContainsOrEndsAt(window.From)) {
			seen[c.Key.Host] = true
			hosts = append(hosts, c.Key.Host)
		}
		if last := len(items) - 1; c.listed && inside && last >= 0 && items[last].Key == c.Key {
			items[last] = c.Item
		} else if c.listed && inside {
			items = append(items, c.Item)
		}
	}
	return items, hosts
}
