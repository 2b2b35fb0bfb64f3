// Package follow keeps up with the changes to buckets, for watches and for mirrors.
//
// Each voter logs what it commits. A watch's tracker hears those logs. Its chain says whether
// they are enough to have every acknowledged write, and its votes turn what they report into events.
// A mirror's follower asks the voters which buckets have changed, and reads those again.
package follow

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/changelog"
	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/client"
	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/descriptor"
	"github.com/skipgraph/skipgraph/internal/core/member"
	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/timing"
	"github.com/skipgraph/skipgraph/internal/core/watch"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

const (
	// reviewPause is the least time between two looks at the whole chain, once the watch has begun.
	reviewPause = 50 * time.Millisecond
	// comparedAtOnce bounds the buckets whose replicas are compared in one step.
	comparedAtOnce = 1024
	// bucketSize is the memory for one bucket, in the units of a [watch.Budget].
	bucketSize = 4
)

// tracker implements [watch.Tracker].
type tracker struct {
	feed   *watch.Feed
	client *client.Client
	local  *member.Local
	tail   *changelog.Tail
	chain  *chain
	votes  *votes

	// found is the last survey, made at reviewedAt. changed is set if another is due.
	found      survey
	reviewedAt time.Time
	changed    bool
	begun      bool
	// wantsRound is set if something waits for the next round.
	wantsRound bool
	// tried has the round in which each host was last asked for its log in vain.
	tried map[ring.Peer]int
	// searches counts those in a row for the buckets of a loose span. The last ended at searchedTo.
	searches   int
	searchedAt time.Time
	searchedTo ring.Key
}

// Track returns the tracker for a feed.
func Track(feed *watch.Feed, c *client.Client) watch.Tracker {
	q := feed.Query
	q.Brief = c.Base.Brief(records.PageQuery{Query: q})
	tail := feed.NewTail(q)
	return &tracker{
		feed: feed, client: c, local: c.Base.Local, tail: tail, chain: newChain(q.Window, tail.Round),
		votes: newVotes(c, feed.Query), found: survey{oldest: tail.Round}, tried: map[ring.Peer]int{},
	}
}

func (t *tracker) ReadPage(ctx context.Context, q records.PageQuery) (*records.Page, error) {
	defer t.distrust()
	return t.client.ReadPage(ctx, q)
}

func (t *tracker) ReadNames(ctx context.Context, q records.PageQuery, names []string) ([]*records.Page, error) {
	defer t.distrust()
	return t.client.ReadNames(ctx, q, names)
}

// distrust follows the giving of versions that the votes do not remember.
func (t *tracker) distrust() {
	t.votes.distrust(t.tail.Round.Number)
	t.votes.told.Listed()
	t.wantsRound = true
}

func (t *tracker) Standing() watch.Standing {
	return watch.Standing{Begun: t.begun, AsOf: t.votes.oldest(t.found.oldest.Began), Gaps: t.found.gaps, Size: bucketSize * len(t.chain.byID)}
}

func (t *tracker) Close(ctx context.Context) { t.tail.Close(ctx) }

func (t *tracker) since(then time.Time) time.Duration { return t.local.Env.Now().Sub(then).Abs() }

func (t *tracker) Step(ctx context.Context) (rest time.Duration, err error) {
	t.tail.Receive(t.hear)
	t.feed.Emit(t.votes.count())
	if t.roundDue() {
		t.tail.Renew(ctx, t.hear)
		t.wantsRound, t.changed, t.reviewedAt = false, true, time.Time{}
	}
	if t.reviewDue() {
		if err := t.review(ctx); err != nil {
			return 0, err
		}
	}
	t.feed.Emit(t.votes.count())
	events, err := t.votes.settle(ctx, t.found.gaps)
	if t.feed.Emit(events); t.votes.trim(t.tail.Round.Number) {
		t.wantsRound = true
	}
	if t.votes.overflows() {
		t.lose(t.chain.window)
	}
	switch {
	case t.roundDue() || t.reviewDue() || len(events) > 0:
		return 0, err
	case t.changed:
		return reviewPause, err
	}
	return timing.WatchRetry.First, err
}

func (t *tracker) roundDue() bool {
	age := t.since(t.tail.Round.Began)
	return t.tail.Round.Number == 0 || age >= timing.WatchRenewal || t.wantsRound && !t.feed.Listing() || len(t.found.lasting) > 0 && age >= timing.WatchRetry.Max
}

func (t *tracker) reviewDue() bool {
	age := t.since(t.reviewedAt)
	return t.changed && (age >= reviewPause || !t.begun) || len(t.found.loose) > 0 && age >= timing.WatchRetry.First
}

// hear takes in entries of a log.
func (t *tracker) hear(log *changelog.Stretch, entries []wire.LogEntry) {
	plausible, round := t.client.Plausible(), t.tail.Round.Number
	for i := range entries {
		e := &entries[i]
		if (e.Kind == wire.Opened || e.Kind == wire.Resumed) && len(e.Buckets) == 1 {
			t.hearOpening(log, e, plausible(e.Buckets[0]))
			continue
		}
		b := t.chain.byID[e.Bucket]
		if b == nil {
			continue
		}
		switch r := b.replicaAt(log); {
		case r == nil || r.log != log:
		case e.Kind == wire.Ended:
			r.ended, r.successors, t.changed = true, nil, true
			for _, d := range e.Buckets {
				if next := t.chain.learn(d, false, round); next != nil && b.trusted && d.Succeeds(b.Descriptor) {
					// One voter could name a successor in which it is a quorum by itself.
					r.successors = append(r.successors, next)
					next.trusted = next.trusted || plausible(d) || b.quorum(func(r replica) bool { return slices.Contains(r.successors, next) })
				}
			}
			t.chain.pass(b)
		case e.Kind.HasRecord() && r.heeded() && (t.begun || !t.tail.Predates(log, e)):
			t.votes.report(log, b, e, t.tail.Began, t.found.oldest.Began)
		}
	}
}

func (t *tracker) hearOpening(log *changelog.Stretch, e *wire.LogEntry, trusted bool) {
	b := t.chain.learn(e.Buckets[0], trusted, t.tail.Round.Number)
	if b == nil || b.replicaAt(log) == nil {
		return
	}
	first := len(b.Sources) == 0 && b.Number == 1 // nothing was there before it
	*b.replicaAt(log), t.changed = replica{log: log, whole: e.Kind == wire.Opened, early: first}, true
}

// review mends the chain, and does one thing that it needs.
func (t *tracker) review(ctx context.Context) error {
	now := changelog.Round{Number: t.tail.Round.Number, Began: t.local.Env.Now()}
	for _, span := range t.chain.mend(now) {
		t.lose(span)
	}
	t.found, t.reviewedAt, t.changed = t.chain.survey(now), now.Began, false
	if t.begun = t.begun || len(t.found.gaps) == 0; len(t.found.lasting) == 0 {
		t.searches = 0
	}

	hosts := t.chain.prune(now.Number)
	lacking := slices.DeleteFunc(t.tail.Lacking(hosts), func(p ring.Peer) bool { return t.tried[p] == now.Number })
	if len(lacking) > 0 {
		t.changed = true
		return t.open(ctx, lacking)
	}
	// While a span is loose, any of the logs may yet tell of its bucket.
	unwanted := func(s *changelog.Stretch) bool {
		return s.Broken || len(t.found.loose) == 0 && !slices.Contains(hosts, s.Host)
	}
	if t.changed = t.tail.Drop(ctx, unwanted) > 0 || t.compare(ctx); t.changed || !t.searchDue() {
		return nil
	}
	t.changed = true
	return t.search(ctx)
}

func (t *tracker) lose(span ring.Span) {
	// The new listing must come from the buckets that are followed, though an older generation may still serve there.
	for _, p := range t.chain.pieces.Overlapping(span) {
		if p.bucket != nil {
			t.client.Know(p.bucket.Descriptor)
		}
	}
	t.votes.forget(span)
	t.distrust()
	t.feed.Lose(span)
}

// open follows more logs. It first learns which buckets each had when its stretch began.
func (t *tracker) open(ctx context.Context, hosts []ring.Peer) error {
	for _, p := range hosts {
		t.tried[p] = t.tail.Round.Number
	}
	logs, err := t.tail.Open(ctx, hosts)
	if err != nil {
		return err
	}
	held := make([]*inventory, len(logs))
	for i, log := range logs {
		held[i] = &inventory{host: log.Host, at: log.Start}
	}
	takeInventories(ctx, t.local, t.chain.window, false, held)
	t.describe(ctx, held)
	var failed []*changelog.Stretch
	for i, log := range logs {
		if !held[i].known {
			failed = append(failed, log)
			continue
		}
		delete(t.tried, log.Host)
		t.adopt(log, held[i].buckets, false)
		t.adopt(log, held[i].ended, true)
	}
	t.tail.Drop(ctx, func(s *changelog.Stretch) bool { return slices.Contains(failed, s) })
	t.tail.Start(ctx, slices.DeleteFunc(logs, func(s *changelog.Stretch) bool { return s.Broken }), t.hear)
	return nil
}

// describe learns the buckets of some inventories, each from one host. An inventory that has
// any other is not known after all.
func (t *tracker) describe(ctx context.Context, held []*inventory) {
	const callsAtOnce = 16
	var calls []wire.Call
	asked := map[descriptor.ID]bool{}
	for _, inv := range held {
		unknown := slices.DeleteFunc(slices.Concat(inv.buckets, inv.ended), func(id descriptor.ID) (known bool) {
			known, asked[id] = asked[id] || t.chain.byID[id] != nil, true
			return known
		})
		for ids := range slices.Chunk(unknown, wire.MaxLeads) {
			calls = append(calls, wire.Call{To: inv.host, Request: &wire.Describe{Buckets: ids}})
		}
	}
	plausible := t.client.Plausible()
	for wave := range slices.Chunk(calls, callsAtOnce) {
		for _, message := range t.local.Hedged(ctx, wave) {
			reply, _ := message.(*wire.Described)
			for _, d := range cmp.Or(reply, &wire.Described{}).Buckets {
				t.chain.learn(d, plausible(d), t.tail.Round.Number)
			}
		}
	}
	for _, inv := range held {
		inv.known = inv.known && !slices.ContainsFunc(inv.buckets, func(id descriptor.ID) bool { return t.chain.byID[id] == nil })
	}
}

func (t *tracker) adopt(log *changelog.Stretch, ids []descriptor.ID, ended bool) {
	for _, id := range ids {
		b := t.chain.byID[id]
		if b == nil {
			continue
		}
		// What an earlier stretch has told to the end stays true.
		if r := b.replicaAt(log); r != nil && (!r.whole || !r.ended) {
			*r = replica{log: log, whole: log.Full, early: log.Full, ended: ended}
		}
	}
}

// compare looks for a witness for each replica whose log began late, as after a restart. It reports whether it has asked anybody.
func (t *tracker) compare(ctx context.Context) (asked bool) {
	round := t.tail.Round.Number
	late := func(r replica) bool { return r.connected() && !r.heeded() && r.log.Reached.Number > 0 }
	sound := func(r replica) bool { return r.connected() && r.whole }
	var buckets []*bucket
	var questions []member.Question[wire.Inquiry]
	for _, b := range t.chain.known.Overlapping(t.chain.window) {
		if b.pieces > 0 && b.comparedIn < round && len(buckets) < comparedAtOnce && slices.ContainsFunc(b.replicas, late) && slices.ContainsFunc(b.replicas, sound) {
			b.comparedIn, buckets = round, append(buckets, b)
			questions = append(questions, member.ToEach(b.Voters.Hosts(), wire.Inquiry{Bucket: b.ID(), Sum: true})...)
		}
	}
	reports := client.Examining.Ask(ctx, t.local, questions)
	for _, b := range buckets {
		summed := func(i int) bool { return reports[i] != nil && reports[i].State == wire.Serving && reports[i].Summed }
		for i := range b.replicas {
			for j, witness := range b.replicas {
				if r := &b.replicas[i]; late(*r) && sound(witness) && summed(i) && summed(j) && reports[i].Digest == reports[j].Digest {
					r.witness, r.witnessedIn, t.wantsRound = witness.log, round, true
				}
			}
		}
		reports = reports[len(b.Voters):]
	}
	return len(buckets) > 0
}

// quickSearches is how many come without a pause, as a watch begins.
const quickSearches = 3

func (t *tracker) searchDue() bool {
	return len(t.found.lasting) > 0 && (t.searches < quickSearches || t.since(t.searchedAt) >= timing.WatchRetry.After(t.searches-quickSearches))
}

// search looks for the buckets of the next loose span. Their voters' logs lead to others.
func (t *tracker) search(ctx context.Context) (err error) {
	span := t.found.lasting[0]
	if beyond := ring.Subtract(t.found.lasting, []ring.Span{{To: t.searchedTo}}); len(beyond) > 0 {
		span = beyond[0]
	}
	var buckets []*descriptor.Descriptor
	if t.searches == 0 && !t.begun {
		buckets, err = t.client.Guess(ctx, span)
	} else {
		var rest ring.Span
		buckets, rest, err = t.client.Serving(ctx, span)
		t.searchedTo = rest.From
	}
	t.searches, t.searchedAt = t.searches+1, t.local.Env.Now()
	for _, d := range buckets {
		if b := t.chain.byID[d.ID()]; b == nil || !b.trusted {
			t.searches = min(t.searches, 1) // it gets somewhere
		}
		t.chain.learn(d, true, t.tail.Round.Number)
	}
	return err
}
