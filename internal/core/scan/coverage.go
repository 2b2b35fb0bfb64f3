package scan

import (
	"cmp"
	"slices"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/member"
	"github.com/skipgraph/skipgraph/internal/core/query"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/timing"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

// evidence is all that a read has heard, and all that cover looks at.
type evidence struct {
	query.Query
	spare   int      // as in Reader
	replies []*reply // in the order of their passes
	claims  []claim  // those of the replies, by key and then by pass
	// pass is the current one, leads the nodes named in it, and passDone is set when it
	// has nobody left to ask. waited is the time spent between passes.
	pass     int
	leads    []ring.Key
	passDone bool
	waited   time.Duration
	status   func(ring.Peer) member.Status
}

// reply is one host's answer in one pass. Scanned is nil if the host was silent.
type reply struct {
	*wire.Scanned
	host ring.Peer
	pass int
	// afterSplit is set if the host has just come back from the far side of a split,
	// and no other host stands in for the peers whose nodes it may not know.
	afterSplit bool
	// expected is set if the host was silent, and others know a node of it in the window.
	expected bool
}

// claim is a node and its interval, as its host saw them during the read.
type claim struct {
	*wire.Item
	reply *reply
}

// listed reports whether the node lies in its reply's window, and so has its payload.
func (c claim) listed() bool { return c.Item != &c.reply.Before }

// live is false for a rejoining node, which has no interval.
func (c claim) live() bool { return c.Right.IsNode() }

// coverage is what the evidence shows.
type coverage struct {
	holes, tolerated []ring.Span
	// silent and unsure are the hosts of the current pass that did not answer in full.
	silent, unsure []ring.Peer
	// unheard are the nodes of silent hosts that live nodes point at, in order.
	unheard []ring.Key
	// hidden are the peers that have not answered, and whose nodes may lie in any interval.
	hidden []ring.Peer
	// stuck is set if another pass would only wait for peers that keep failing.
	stuck bool
}

// cover decides which parts of a window are holes. A read with a hole is partial.
//
// A key is covered if it lies in a live node's interval, within the window of that
// node's reply. Three rules keep a host in another ring, or a liar, from hiding nodes:
//
//  1. An interval stops at any node that the same pass saw live, or that is unheard.
//  2. Once a reply is afterSplit, nothing is covered while an established member is silent
//     that it names as partitioned, or that is expected. Its host has dropped the first
//     kind, and may have missed inserts of the second. Any node that was swapped in at that
//     host has taken over a part of its intervals.
//  3. Nothing is covered while a peer that a reply names as rejoining is silent, unless
//     rule 4 does without it. Its nodes may lie in any interval.
//
// What is left is holes, unless none of it can hide a record:
//
//  4. The pass is done, and each hole is owned by an excluded peer, or by one of at
//     most spare peers that did not answer in full.
func cover(e *evidence) coverage {
	c := gather(e)
	c.holes = e.uncovered(c.unheard)
	spared := c.spared(e)
	if c.hidden = slices.DeleteFunc(e.hiddenPeers(), func(p ring.Peer) bool { return slices.Contains(spared, p) }); len(c.hidden) > 0 {
		c.holes = []ring.Span{e.Window}
	}
	switch {
	case len(c.holes) == 0:
	case len(c.hidden) == 0 && e.passDone && c.ownAllHoles(e, spared):
		c.holes, c.tolerated = nil, c.holes
	case e.passDone && e.waited >= timing.SilentWait:
		failing := slices.DeleteFunc(slices.Clone(c.silent), func(p ring.Peer) bool { s := e.status(p); return s.Excluded || !s.Failing })
		// Who owns the window's start goes by hints, which an unsure host may yet prove stale.
		guessed := len(c.unsure) > 0 && slices.ContainsFunc(c.holes, func(hole ring.Span) bool { return !hole.From.IsNode() })
		c.stuck = !guessed && c.ownAllHoles(e, failing) || slices.ContainsFunc(c.hidden, func(p ring.Peer) bool { return slices.Contains(failing, p) })
	}
	return c
}

// add takes in replies of the current pass.
func (e *evidence) add(replies ...*reply) {
	var fresh []claim
	for _, r := range replies {
		if e.replies = append(e.replies, r); r.Scanned != nil {
			fresh = r.appendClaims(fresh)
		}
	}
	slices.SortFunc(fresh, func(a, b claim) int { return a.Key.Compare(b.Key) })
	old, merged := e.claims, make([]claim, 0, len(e.claims)+len(fresh))
	for _, c := range fresh {
		for len(old) > 0 && !c.Key.Less(old[0].Key) {
			merged, old = append(merged, old[0]), old[1:]
		}
		merged = append(merged, c)
	}
	e.claims = append(merged, old...)
}

// gather finds the hosts that did not answer in full, and their nodes.
func gather(e *evidence) (c coverage) {
	for i, r := range e.replies {
		if r.Scanned == nil {
			c.unheard = append(c.unheard, e.unheardOf(r, e.replies[i+1:])...)
			if r.pass == e.pass {
				c.silent = append(c.silent, r.host)
			}
			continue
		}
		if r.Unsure && r.pass == e.pass {
			c.unsure = append(c.unsure, r.host)
		}
	}
	slices.SortFunc(c.unheard, ring.Key.Compare)
	c.unheard = slices.Compact(c.unheard)
	return c
}

func (r *reply) appendClaims(claims []claim) []claim {
	claims = slices.Grow(claims, len(r.Items)+1)
	if r.Before.Key.IsNode() {
		claims = append(claims, claim{&r.Before, r})
	}
	for i := range r.Items {
		claims = append(claims, claim{&r.Items[i], r})
	}
	return claims
}

// unheardOf returns a silent host's nodes that were pointed at in the same pass. It
// returns none if the host has answered since, or has been declared dead.
func (e *evidence) unheardOf(silence *reply, later []*reply) (nodes []ring.Key) {
	if e.status(silence.host).State.IsDown() || slices.ContainsFunc(later, func(r *reply) bool { return r.host == silence.host && r.Scanned != nil }) {
		return nil
	}
	for _, r := range e.replies {
		if r.pass == silence.pass && r.Scanned != nil {
			for _, c := range r.appendClaims(nil) {
				if c.Right.Host == silence.host && !e.withdrawn(c) {
					nodes = append(nodes, c.Right)
				}
			}
		}
	}
	return nodes
}

// withdrawn reports whether a node has pointed past its link in a later pass, as it does once
// its neighbour has left. A read that began then would never have heard of that neighbour.
func (e *evidence) withdrawn(c claim) bool {
	after, _ := slices.BinarySearchFunc(e.claims, c.Key, func(other claim, k ring.Key) int { return cmp.Or(other.Key.Compare(k), -1) })
	last := e.claims[after-1]
	return last.live() && ring.ArcOf(c.Key, last.Right).Contains(c.Right)
}

// hiddenPeers returns the peers of rules 2 and 3 that were asked, and never heard.
func (e *evidence) hiddenPeers() (peers []ring.Peer) {
	for _, silence := range e.replies {
		p := silence.host
		if silence.Scanned != nil || slices.Contains(peers, p) {
			continue
		}
		status := e.status(p)
		mayHide := func(r *reply) bool {
			overlooked := r.afterSplit && status.Established() && (silence.expected || slices.Contains(r.Partitioned, p))
			return overlooked || r.Scanned != nil && slices.Contains(r.Rejoining, p)
		}
		heard := func(r *reply) bool { return r.Scanned != nil && r.host == p }
		if !status.Excluded && slices.ContainsFunc(e.replies, mayHide) && !slices.ContainsFunc(e.replies, heard) {
			peers = append(peers, p)
		}
	}
	return peers
}

// uncovered returns the parts of the window that lie in no interval, by rule 1.
func (e *evidence) uncovered(unheard []ring.Key) (holes []ring.Span) {
	window := e.Window
	covered := make([]ring.Span, 0, 8)
	for i, claim := range e.claims {
		if !claim.live() {
			continue
		}
		for _, span := range ring.SpansOf(claim.Key, e.intervalEnd(i, unheard)) {
			if span.To == (ring.Key{}) {
				continue
			}
			if !claim.listed() && span.From == claim.Key && !claim.Key.Less(claim.reply.Window.From) {
				span.From = claim.Key.After() // it lies round the ring, and its payload was not sent
			}
			span = span.Intersect(claim.reply.Window)
			switch last := len(covered) - 1; {
			case span.IsEmpty():
			case last >= 0 && covered[last].To == span.From:
				covered[last].To = span.To
			case last >= 0 && covered[last].Contains(span.From):
				covered[last] = covered[last].Hull(span)
			default:
				covered = append(covered, span)
			}
		}
	}
	slices.SortFunc(covered, func(a, b ring.Span) int { return a.From.Compare(b.From) })
	for _, span := range append(covered, ring.Span{From: window.To, To: ring.End}) {
		if hole := (ring.Span{From: window.From, To: span.From}).Intersect(window); !hole.IsEmpty() {
			holes = append(holes, hole)
		}
		if window.From.Less(span.To) {
			window.From = span.To
		}
	}
	return holes
}

// intervalEnd returns how far claim i counts. Mostly a node that cuts it short is
// simply newer than the claim, and its own interval covers the rest.
func (e *evidence) intervalEnd(i int, unheard []ring.Key) ring.Key {
	const lookAhead = 64
	claim, end := e.claims[i], e.claims[i].Right
	stopAt := func(next ring.Key) {
		if next != end && ring.ArcOf(claim.Key, end).Contains(next) {
			end = next
		}
	}
	for step := 1; step < min(len(e.claims), lookAhead); step++ {
		if next := e.claims[(i+step)%len(e.claims)]; next.reply.pass == claim.reply.pass && next.Key != claim.Key && next.live() {
			stopAt(next.Key)
			break
		}
	}
	if len(unheard) > 0 {
		next, _ := slices.BinarySearchFunc(unheard, claim.Key, ring.Key.Compare)
		stopAt(unheard[next%len(unheard)])
	}
	return end
}

// nearestLive returns the nearest node left of target that a pass saw live.
func (e *evidence) nearestLive(target ring.Key, pass int) ring.Key {
	after, _ := slices.BinarySearchFunc(e.claims, target, func(c claim, k ring.Key) int { return c.Key.Compare(k) })
	for step := range e.claims {
		if claim := e.claims[(after-1-step+len(e.claims))%len(e.claims)]; claim.reply.pass == pass && claim.live() {
			return claim.Key
		}
	}
	return ring.Key{}
}
