package follow

import (
	"slices"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/changelog"
	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/descriptor"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/timing"
)

// maxBuckets bounds the buckets that one watch knows of, whatever its hosts say.
const maxBuckets = 1 << 20

// bucket is one that a watch has heard of, with what it has of each voter's log.
type bucket struct {
	*descriptor.Descriptor
	replicas []replica
	// trusted is set unless it rests on the word of a peer that could have made it up.
	trusted bool
	// pieces counts those that follow it. metIn is the round in which it was first heard of, and
	// comparedIn the last in which its replicas were compared.
	pieces, metIn, comparedIn int
}

// replica is one voter's part of a bucket, as its log shows it.
type replica struct {
	log *changelog.Stretch
	// whole is set if the log has told of every row that the voter has gained since the watch
	// began, or since the bucket did. early is set if it was serving when the watch began.
	whole, early, ended bool
	// witness is a whole log whose voter had the same rows in the round witnessedIn. Once that has
	// been heard past the round, this one is whole too.
	witness     *changelog.Stretch
	witnessedIn int
	// successors are those that it named when it ended.
	successors []*bucket
}

// live reports whether the voter serves, as far as a log that goes on has said.
func (r replica) live() bool { return r.log != nil && !r.log.Broken && !r.ended }

func (r replica) connected() bool { return r.live() && !r.log.Silent }

// heeded reports whether the rows in its log are changes. Otherwise they may be those that a voter catches up on.
func (r replica) heeded() bool { return r.whole || r.witness != nil }

func (b *bucket) quorum(counts func(replica) bool) bool {
	return b.Voters.Quorum(func(i int) bool { return counts(b.replicas[i]) })
}

// followed reports whether a quorum's whole logs go on.
func (b *bucket) followed() bool {
	return b.quorum(func(r replica) bool { return r.whole && r.connected() })
}

// finished reports whether a quorum's whole logs have come to its end. Every write that it acknowledged is in one of them.
func (b *bucket) finished() bool {
	return b.quorum(func(r replica) bool { return r.whole && r.ended })
}

// replicaAt returns that of a log's host, or nil if it is no voter.
func (b *bucket) replicaAt(log *changelog.Stretch) *replica {
	if i := b.Voters.IndexOf(log.Host); i >= 0 {
		return &b.replicas[i]
	}
	return nil
}

// piece is a part of the window, and the bucket in which the watch has got to its keys. It has none at first.
type piece struct {
	ring.Span
	bucket *bucket
	// asOf is a round before which every acknowledged write there has been reported.
	asOf changelog.Round
	// looseSince is set while it is not followed, and stuckSince while it is not although a quorum's logs are at hand.
	looseSince, stuckSince time.Time
}

// chain has the rule by which a watch is whole. For each key it goes from the bucket that served
// when it began to the one that serves now, and has the whole logs of a quorum of each. It does no I/O.
type chain struct {
	window ring.Span
	// pieces tile the window.
	pieces ring.SpanIndex[*piece]
	byID   map[descriptor.ID]*bucket
	known  ring.SpanIndex[*bucket]
}

func newChain(window ring.Span, began changelog.Round) *chain {
	c := &chain{window: window, byID: map[descriptor.ID]*bucket{}}
	if !window.IsEmpty() {
		c.pieces.Add(window, &piece{Span: window, asOf: began})
	}
	return c
}

// learn returns the bucket of a descriptor, or nil if it is of no use.
func (c *chain) learn(d *descriptor.Descriptor, trusted bool, round int) *bucket {
	b := c.byID[d.ID()]
	if b == nil {
		if !d.Overlaps(c.window) || len(c.byID) >= maxBuckets {
			return nil
		}
		b = &bucket{Descriptor: d, replicas: make([]replica, len(d.Voters)), metIn: round}
		c.byID[d.ID()] = b
		c.known.Add(d.Span, b)
	}
	b.trusted = b.trusted || trusted
	return b
}

// pass hands the pieces of a bucket that is finished on to its successors.
func (c *chain) pass(b *bucket) {
	if b.pieces == 0 || !b.finished() {
		return
	}
	for _, next := range c.known.Overlapping(b.Span) {
		if next.trusted && next.Succeeds(b.Descriptor) {
			c.take(next, func(p *piece) bool { return p.bucket == b })
			c.pass(next)
		}
	}
}

// take gives a bucket its part of the pieces that pick wants.
func (c *chain) take(b *bucket, pick func(*piece) bool) (taken []*piece) {
	for _, p := range c.pieces.Overlapping(b.Span) {
		if !pick(p) {
			continue
		}
		c.remove(p)
		for _, span := range p.Without([]ring.Span{b.Span}) {
			rest := *p
			rest.Span = span
			c.add(&rest)
		}
		taken = append(taken, &piece{Span: p.Intersect(b.Span), bucket: b, asOf: p.asOf})
		c.add(taken[len(taken)-1])
	}
	return taken
}

func (c *chain) add(p *piece) {
	if c.pieces.Add(p.Span, p); p.bucket != nil {
		p.bucket.pieces++
	}
}

func (c *chain) remove(p *piece) {
	if c.pieces.Remove(p.Span, p); p.bucket != nil {
		p.bucket.pieces--
	}
}

// mend joins up the pieces that are not followed, where it can. Where it has to begin anew, it
// returns the span, whose changes may have been missed.
func (c *chain) mend(now changelog.Round) (lost []ring.Span) {
	for _, b := range c.known.Overlapping(c.window) {
		b.hearWitnesses()
	}
	for _, p := range c.loose() {
		c.root(p)
	}
	for _, p := range c.loose() {
		if p.bucket != nil {
			c.pass(p.bucket)
		}
	}
	for _, p := range c.loose() {
		serving := slices.DeleteFunc(c.ranked(p.Span), func(b *bucket) bool { return !b.quorum(replica.connected) })
		if len(serving) == 0 {
			p.stuckSince = time.Time{}
		}
		for _, b := range serving {
			if c.isLoose(b.Intersect(p.Span)) && p.givesUp(b, now.Began) {
				lost = append(lost, c.restart(b, now))
			}
		}
	}
	return lost
}

func (b *bucket) hearWitnesses() {
	for i := range b.replicas {
		switch r := &b.replicas[i]; {
		case r.witness == nil:
		case r.witness.Reached.Number > r.witnessedIn:
			r.whole, r.witness = true, nil
		case r.witness.Broken:
			r.witness = nil
		}
	}
}

func (c *chain) loose() []*piece {
	return slices.DeleteFunc(c.pieces.Overlapping(c.window), (*piece).followed)
}

func (c *chain) isLoose(span ring.Span) bool {
	return !slices.ContainsFunc(c.pieces.Overlapping(span), (*piece).followed)
}

func (p *piece) followed() bool { return p.bucket != nil && p.bucket.followed() }

// ranked returns the trusted buckets in a span, the highest first.
func (c *chain) ranked(span ring.Span) []*bucket {
	buckets := slices.DeleteFunc(c.known.Overlapping(span), func(b *bucket) bool { return !b.trusted })
	slices.SortFunc(buckets, func(a, b *bucket) int { return b.Compare(a.Descriptor) })
	return buckets
}

// root gives a piece to the buckets that were serving there when the watch began. One that still does needs no history.
func (c *chain) root(p *piece) {
	for _, b := range c.ranked(p.Span) {
		if !b.quorum(func(r replica) bool { return r.whole && r.early }) {
			continue
		}
		c.take(b, func(p *piece) bool {
			return p.bucket == nil || b.followed() && p.bucket.Generation == b.Generation && p.bucket.Epoch < b.Epoch
		})
	}
}

// givesUp reports whether a piece has waited long enough to be joined up with a bucket that serves there.
func (p *piece) givesUp(serving *bucket, now time.Time) bool {
	if p.stuckSince.IsZero() {
		p.stuckSince = now
	}
	waited := now.Sub(p.stuckSince).Abs()
	if p.bucket == nil {
		return waited >= timing.VoteWait // for the hosts of the bucket before it to be found
	}
	hope := slices.ContainsFunc(p.bucket.replicas, func(r replica) bool { return r.whole && (r.ended || r.live()) })
	return !hope || p.bucket.Generation != serving.Generation || waited >= timing.StuckWait
}

// restart follows a bucket from now on, and returns its part of the window.
func (c *chain) restart(b *bucket, now changelog.Round) ring.Span {
	for i := range b.replicas {
		r := &b.replicas[i]
		r.whole, r.witness = r.live(), nil
	}
	for _, p := range c.take(b, func(*piece) bool { return true }) {
		p.asOf = now
	}
	return b.Intersect(c.window)
}

// survey is what a look at all pieces has found.
type survey struct {
	// oldest is the earliest asOf.
	oldest changelog.Round
	// loose are the spans that are not followed, lasting those of them that have not been for a
	// while, and gaps those that are too far behind to be listed.
	loose, lasting, gaps []ring.Span
}

// survey brings each piece's asOf up to date.
func (c *chain) survey(now changelog.Round) survey {
	s := survey{oldest: now}
	for _, p := range c.pieces.Overlapping(c.window) {
		if p.advance(); p.asOf.Number <= s.oldest.Number {
			s.oldest = p.asOf
		}
		if p.bucket == nil || !p.stuckSince.IsZero() && !p.bucket.followed() || now.Began.Sub(p.asOf.Began).Abs() >= timing.WatchBehind/2 {
			s.gaps = extend(s.gaps, p.Span)
		}
		if p.followed() {
			p.looseSince, p.stuckSince = time.Time{}, time.Time{}
			continue
		}
		if s.loose = extend(s.loose, p.Span); p.looseSince.IsZero() {
			p.looseSince = now.Began
		}
		if p.bucket == nil || now.Began.Sub(p.looseSince).Abs() >= timing.VoteWait {
			s.lasting = extend(s.lasting, p.Span)
		}
	}
	return s
}

// advance goes to the last round that a quorum's whole logs have reached before their ends.
func (p *piece) advance() {
	if p.bucket == nil {
		return
	}
	for _, candidate := range p.bucket.replicas {
		if candidate.log == nil || candidate.log.Reached.Number <= p.asOf.Number {
			continue
		}
		round := candidate.log.Reached
		if p.bucket.quorum(func(r replica) bool { return r.whole && !r.ended && r.log.Reached.Number >= round.Number }) {
			p.asOf = round
		}
	}
}

// extend appends a span to some that are in order, joined to the last if they touch.
func extend(spans []ring.Span, span ring.Span) []ring.Span {
	if last := len(spans) - 1; last >= 0 && spans[last].To == span.From {
		spans[last].To = span.To
		return spans
	}
	return append(spans, span)
}

// prune forgets the buckets that are of no more use, and returns the hosts whose logs are.
func (c *chain) prune(round int) (hosts []ring.Peer) {
	const patience = 12 // rounds, for a successor to open
	wanted := map[ring.Peer]bool{}
	for _, b := range c.known.Overlapping(c.window) {
		passed := b.pieces == 0 && !slices.ContainsFunc(c.pieces.Overlapping(b.Span), func(p *piece) bool {
			return p.bucket == nil || p.bucket.Compare(b.Descriptor) < 0 || p.bucket.Generation != b.Generation && !p.bucket.followed()
		})
		if b.pieces == 0 && (passed || round > b.metIn+patience) && !slices.ContainsFunc(b.replicas, replica.live) {
			delete(c.byID, b.ID())
			c.known.Remove(b.Span, b)
			continue
		}
		for _, v := range b.Voters {
			if b.trusted && !passed && !b.finished() && !wanted[v.Host] {
				wanted[v.Host], hosts = true, append(hosts, v.Host)
			}
		}
	}
	return hosts
}
