package scan

import (
	"cmp"
	"slices"
	"time"

	"github.com/skipgraph/skipgraph/internal/member"
	"github.com/skipgraph/skipgraph/internal/ring"
	"github.com/skipgraph/skipgraph/internal/timing"
	"github.com/skipgraph/skipgraph/internal/wire"
)

// evidence is all that a read has heard, and all that cover looks at.
type evidence struct {
	Query
	replies []*reply // in the order of their passes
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
	// and no other host stands in for the peers that it dropped there.
	afterSplit bool
}

// claim is a live node and its interval, as its host saw them during the read.
type claim struct {
	*wire.Item
	reply *reply
}

// listed reports whether the node lies in its reply's window, and so has its payload.
func (c claim) listed() bool { return c.Item != &c.reply.Before }

// coverage is what the evidence shows.
type coverage struct {
	claims []claim // by key, and then by pass
	holes  []ring.Span
	// silent and unsure are the hosts of the current pass that did not answer in full.
	silent, unsure []ring.Peer
	// unheard are the nodes of silent hosts that live nodes point at, in order.
	unheard []ring.Key
	// stuck is set if another pass would only wait for peers that keep failing.
	stuck bool
}

// cover decides which parts of a window are holes. A read with a hole is partial.
//
// A key is covered if it lies in a live node's interval, within the window of that
// node's reply. Two rules keep a host in another ring, or a liar, from hiding nodes:
//
//  1. An interval stops at any node that the same pass saw live, or that is unheard.
//  2. A reply that is afterSplit covers nothing if it names as partitioned a peer that
//     we count as an established member, and that peer is silent.
//
// What is left is holes, unless none of it can hide a record:
//
//  3. All Replicas have answered, and only the keys before the first of them are left.
//  4. The pass is done, and each hole is owned by an excluded peer, or by one of at
//     most Spare peers that did not answer in full.
func cover(e evidence) coverage {
	c := gather(e)
	void, overlooked := e.distrusted()
	c.holes = c.uncovered(e.Window, void)
	switch {
	case len(c.holes) == 0:
	case c.replicasSuffice(e), e.passDone && c.ownAllHoles(e, c.tolerated(e)):
		c.holes = nil
	case e.passDone && e.waited >= timing.SilentWait:
		failing := slices.DeleteFunc(slices.Clone(c.silent), func(p ring.Peer) bool { s := e.status(p); return s.Excluded || !s.Failing })
		// Who owns the window's start goes by hints, which an unsure host may yet prove stale.
		guessed := len(c.unsure) > 0 && slices.ContainsFunc(c.holes, func(hole ring.Span) bool { return !hole.From.IsNode() })
		c.stuck = !guessed && c.ownAllHoles(e, failing) || slices.ContainsFunc(overlooked, func(p ring.Peer) bool { return slices.Contains(failing, p) })
	}
	return c
}

// gather sorts the replies into claims and hosts.
func gather(e evidence) (c coverage) {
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
		c.claims = r.appendClaims(c.claims)
	}
	slices.SortFunc(c.claims, func(a, b claim) int { return cmp.Or(a.Key.Compare(b.Key), a.reply.pass-b.reply.pass) })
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
func (e evidence) unheardOf(silence *reply, later []*reply) (nodes []ring.Key) {
	if e.status(silence.host).State.IsDown() || slices.ContainsFunc(later, func(r *reply) bool { return r.host == silence.host && r.Scanned != nil }) {
		return nil
	}
	for _, r := range e.replies {
		if r.pass == silence.pass && r.Scanned != nil {
			for _, c := range r.appendClaims(nil) {
				if c.Right.Host == silence.host {
					nodes = append(nodes, c.Right)
				}
			}
		}
	}
	return nodes
}

// distrusted returns the replies that rule 2 voids, and the silent peers of the
// current pass that it does so for.
func (e evidence) distrusted() (void []*reply, overlooked []ring.Peer) {
	for _, r := range e.replies {
		if !r.afterSplit {
			continue
		}
		for _, other := range e.replies {
			if other.Scanned == nil && other.pass == r.pass && slices.Contains(r.Partitioned, other.host) && e.status(other.host).Established() {
				if void = append(void, r); r.pass == e.pass {
					overlooked = append(overlooked, other.host)
				}
			}
		}
	}
	return void, overlooked
}

// uncovered returns the parts of window that lie in no interval, by rule 1.
func (c *coverage) uncovered(window ring.Span, void []*reply) (holes []ring.Span) {
	covered := make([]ring.Span, 0, 8)
	for i, claim := range c.claims {
		if slices.Contains(void, claim.reply) {
			continue
		}
		for _, span := range ring.SpansOf(claim.Key, c.intervalEnd(i)) {
			if !claim.listed() && span.From == claim.Key && !claim.Key.Less(claim.reply.Window.From) {
				span.From = claim.Key.After() // it lies round the ring, and its payload was not sent
			}
			span = span.Intersect(claim.reply.Window)
			if last := len(covered) - 1; last >= 0 && covered[last].To == span.From && !span.IsEmpty() {
				covered[last].To = span.To
			} else if !span.IsEmpty() {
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
func (c *coverage) intervalEnd(i int) ring.Key {
	const lookAhead = 64
	claim, end := c.claims[i], c.claims[i].Right
	stopAt := func(next ring.Key) {
		if next != end && ring.ArcOf(claim.Key, end).Contains(next) {
			end = next
		}
	}
	for step := 1; step < min(len(c.claims), lookAhead); step++ {
		if next := c.claims[(i+step)%len(c.claims)]; next.reply.pass == claim.reply.pass && next.Key != claim.Key {
			stopAt(next.Key)
			break
		}
	}
	if len(c.unheard) > 0 {
		next, _ := slices.BinarySearchFunc(c.unheard, claim.Key, ring.Key.Compare)
		stopAt(c.unheard[next%len(c.unheard)])
	}
	return end
}

// replicasSuffice is rule 3. A finished write before the first replica would have been
// announced to that replica's host, which would have named it.
func (c *coverage) replicasSuffice(e evidence) bool {
	unasked := func(p ring.Peer) bool {
		return !slices.ContainsFunc(e.replies, func(r *reply) bool { return r.host == p && r.pass == e.pass })
	}
	return len(e.Replicas) > 0 && len(c.silent)+len(c.unsure) == 0 && !slices.ContainsFunc(e.Replicas, unasked) &&
		len(c.holes) == 1 && c.holes[0].From == e.Window.From && c.holes[0].To != e.Window.To &&
		!slices.ContainsFunc(e.leads, func(lead ring.Key) bool { return e.Window.Contains(lead) && unasked(lead.Host) })
}

// tolerated returns the peers of rule 4. Whatever follows one of their holes was hinted
// at by the live peers before it, and those have all been asked. A silent peer gets a
// second pass first, and an unsure one some time.
func (c *coverage) tolerated(e evidence) (peers []ring.Peer) {
	missing := slices.Clone(c.unsure)
	for _, p := range c.silent {
		if e.status(p).Excluded {
			peers = append(peers, p)
		} else {
			missing = append(missing, p)
		}
	}
	if e.pass > 0 && len(missing) <= e.Spare && (len(c.unsure) == 0 || e.waited >= timing.SilentWait) {
		peers = append(peers, missing...)
	}
	return peers
}

// ownAllHoles reports whether each hole begins in the interval of one of the peers. A
// hole begins at its owner's node, except at the window's start. There it goes by a
// lead that is nearer than any node seen live.
func (c *coverage) ownAllHoles(e evidence, peers []ring.Peer) bool {
	return !slices.ContainsFunc(c.holes, func(hole ring.Span) bool {
		if hole.From.IsNode() {
			return !slices.Contains(peers, hole.From.Host)
		}
		nearest := c.nearestLive(hole.From, e.pass)
		return !slices.ContainsFunc(e.leads, func(lead ring.Key) bool {
			return slices.Contains(peers, lead.Host) && (!nearest.IsNode() || ring.NearerLeft(hole.From, lead, nearest) < 0)
		})
	})
}

// nearestLive returns the nearest node left of target that a pass saw live.
func (c *coverage) nearestLive(target ring.Key, pass int) ring.Key {
	after, _ := slices.BinarySearchFunc(c.claims, target, func(c claim, k ring.Key) int { return c.Key.Compare(k) })
	for step := range c.claims {
		if claim := c.claims[(after-1-step+len(c.claims))%len(c.claims)]; claim.reply.pass == pass {
			return claim.Key
		}
	}
	return ring.Key{}
}
