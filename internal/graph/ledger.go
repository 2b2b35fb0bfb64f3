package graph

import (
	"cmp"
	"slices"
)

// ledger is what hosts have vouched for during one read.
type ledger struct {
	claims []claim
	sorted int // how many of claims are in order
	gaps   []Span
	// unheard are nodes of silent hosts that live nodes have pointed at, in order.
	unheard []Key
}

// claim is a live node and its interval, as its host saw them during the read.
type claim struct {
	Item
	// within is the window of the reply. The claim says nothing outside it.
	within *Span
	// listed is set if the node itself lies in that window, and so has its payload.
	listed bool
	// void is set if the node counts, but its interval does not.
	void bool
	pass int
}

func (l *ledger) record(reply *Scanned, pass int) {
	l.claims = slices.Grow(l.claims, len(reply.Items)+1)
	if reply.Before.Key.IsNode() {
		l.claims = append(l.claims, claim{Item: reply.Before, within: &reply.Window, pass: pass})
	}
	for _, item := range reply.Items {
		l.claims = append(l.claims, claim{Item: item, within: &reply.Window, listed: true, pass: pass})
	}
}

// void takes back the intervals of a reply that was recorded.
func (l *ledger) void(reply *Scanned) {
	for i := range l.claims {
		if c := &l.claims[i]; c.within == &reply.Window {
			c.void = true
		}
	}
}

func (l *ledger) noteSilence(silent []Peer, pass int) {
	for _, c := range l.claims {
		if c.pass == pass && slices.Contains(silent, c.Right.Host) {
			l.unheard = append(l.unheard, c.Right)
		}
	}
	slices.SortFunc(l.unheard, Key.Compare)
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
func (l *ledger) uncovered(window Span) []Span {
	l.sort()
	covered := make([]Span, 0, 8)
	for i, c := range l.claims {
		if c.void {
			continue
		}
		right := c.Right
		for _, next := range [...]Key{l.nextInPass(i), l.nextUnheard(c)} {
			if next.IsNode() && next != right && arcOf(c.Key, right).contains(next) {
				right = next
			}
		}
		for _, span := range spansOf(c.Key, right) {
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
	slices.SortFunc(covered, func(a, b Span) int { return a.From.Compare(b.From) })

	var gaps []Span
	for _, span := range append(covered, Span{window.To, End}) {
		if gap := (Span{window.From, span.From}).Intersect(window); !gap.IsEmpty() {
			gaps = append(gaps, gap)
		}
		if window.From.Less(span.To) {
			window.From = span.To
		}
	}
	return gaps
}

// nextInPass returns the next other node round the ring that claim i's pass saw.
func (l *ledger) nextInPass(i int) Key {
	const lookAhead = 64
	for step := 1; step < min(len(l.claims), lookAhead); step++ {
		if c := &l.claims[(i+step)%len(l.claims)]; c.pass == l.claims[i].pass && c.Key != l.claims[i].Key {
			return c.Key
		}
	}
	return Key{}
}

func (l *ledger) nextUnheard(c claim) Key {
	if len(l.unheard) == 0 {
		return Key{}
	}
	i, _ := slices.BinarySearchFunc(l.unheard, c.Key, Key.Compare)
	return l.unheard[i%len(l.unheard)]
}

// nearestVoucher returns the nearest node left of target that a pass saw live.
func (l *ledger) nearestVoucher(target Key, pass int) Key {
	l.sort()
	after, _ := slices.BinarySearchFunc(l.claims, target, func(c claim, k Key) int { return c.Key.Compare(k) })
	for step := range l.claims {
		if c := &l.claims[(after-1-step+len(l.claims))%len(l.claims)]; c.pass == pass {
			return c.Key
		}
	}
	return Key{}
}

// itemsIn returns the latest word on each node in window, and the peers whose
// intervals reach into it.
func (l *ledger) itemsIn(window Span) (items []Item, hosts []Peer) {
	l.sort()
	items = make([]Item, 0, len(l.claims))
	seen := map[Peer]bool{}
	for _, c := range l.claims {
		inside := window.Contains(c.Key)
		if !seen[c.Key.Host] && (inside || arcOf(c.Key, c.Right).reaches(window.From)) {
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
