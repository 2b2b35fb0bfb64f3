package follow

import (
	"context"
	"slices"
	"time"

	"github.com/tidwall/btree"

	"github.com/skipgraph/skipgraph/internal/core/changelog"
	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/client"
	"github.com/skipgraph/skipgraph/internal/core/query"
	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/timing"
	"github.com/skipgraph/skipgraph/internal/core/watch"
	"github.com/skipgraph/skipgraph/internal/core/wire"
	"github.com/skipgraph/skipgraph/protocol"
)

const (
	// From crowded records on, none waits for more votes. With maxPending the watch gives up on them.
	crowded, maxPending = 1 << 14, 1 << 17
	// largeRecord is the weight at which a record counts as one more of those.
	largeRecord = 2 << 10
	// expiryWait is how long after a record's expiry the votes for that are waited for.
	expiryWait = 3 * timing.Tick
)

// votes turns what the logs report into events. A version is given once a quorum has reported it,
// and otherwise a read decides. Either way a quorum has it, so no later read or quorum is older.
//
// A log that lags can still report what is older than an event. told keeps those out. Where it cannot, because
// it has forgotten or the version came from a listing, no vote counts until its log has caught up.
type votes struct {
	client *client.Client
	base   *records.Base
	query  query.Query

	pending *btree.BTreeG[*candidate]
	// load is the sum of the pending candidates' charges.
	load int
	// ready are the keys whose candidates have got a quorum.
	ready []ring.Key
	told  watch.Told
	// trustedFrom is the round that a log must have reached for its votes to count, and trimmedIn that of told's last trim.
	trustedFrom, trimmedIn int
}

// candidate is what has been reported of one record since its last event.
type candidate struct {
	key ring.Key
	// record is the newest version, from the host source. expired is set if its expiry has been reported too.
	record  *protocol.Record
	source  ring.Peer
	expired bool
	// voters has a bit for each voter of the bucket that has reported just that.
	bucket *bucket
	voters uint32
	// oldest is the oldest version that has been written, if any has. withheld is a genuine one that a host no longer serves.
	oldest, withheld *watch.Version
	// charge is how many records it counts as.
	charge int
	// since is how far the watch had got when it was first reported, and so is before its
	// acknowledgement, however late the report. due is when a read is to decide.
	since, due time.Time
}

func newVotes(c *client.Client, q query.Query) *votes {
	byKey := func(a, b *candidate) bool { return a.key.Less(b.key) }
	return &votes{client: c, base: c.Base, query: q, pending: btree.NewBTreeGOptions(byKey, btree.Options{NoLocks: true})}
}

// report takes in an entry about a record, for a watch that began at some time, and has got as far as asOf.
func (v *votes) report(log *changelog.Stretch, b *bucket, e *wire.LogEntry, began, asOf time.Time) {
	key, now := records.KeyOf(*e.Record), v.base.Local.Env.Now()
	expiry := e.Kind == wire.Expired
	if !v.query.Window.Contains(key) || !b.Contains(key) || !v.query.Selects(key) || expiry && e.Record.Expires.Before(began) || v.knows(key, e) {
		return
	}
	// No quorum vouches for this kind, and its version would keep all lower ones from being told.
	if e.Kind == wire.Withheld && v.base.Rules.Verify(*e.Record) != nil {
		return
	}
	c, exists := v.pending.Get(&candidate{key: key})
	if !exists {
		// A host's clock may be wrong, but not every other host's and this peer's too.
		c = &candidate{key: key, record: e.Record, source: log.Host, bucket: b}
		c.due = now.Add(min(max(e.Record.Expires.Sub(now), 0), time.Minute) + expiryWait)
	}
	defer v.keep(c)
	trusted := log.Reached.Number >= v.trustedFrom
	switch {
	case e.Kind == wire.Withheld:
		c.withheld, c.due = new(watch.VersionOf(e.Record)), now
		return
	case !expiry:
		c.noteWrite(watch.VersionOf(e.Record), trusted, asOf, now)
	}
	if c.vote(log.Host, b, e.Record, expiry, trusted) {
		v.ready = append(v.ready, key)
	}
}

// keep has a candidate be pending, at the charge for the version that it holds now.
func (v *votes) keep(c *candidate) {
	was := c.charge
	c.charge = 1 + wire.WeightOf(c.record)/largeRecord
	v.load += c.charge - was
	v.pending.Set(c)
}

func (v *votes) drop(c *candidate) {
	v.load, c.charge = v.load-c.charge, 0
	v.pending.Delete(c)
}

func earlier(a, b time.Time) time.Time { return slices.MinFunc([]time.Time{a, b}, time.Time.Compare) }

// knows reports whether an event has already said all that an entry does.
func (v *votes) knows(key ring.Key, e *wire.LogEntry) bool {
	last, known := v.told.Last(key)
	if !known || last.Reason == watch.Unavailable && e.Kind == wire.Written {
		return false
	}
	order := last.Compare(watch.VersionOf(e.Record))
	if e.Kind == wire.Withheld {
		return order >= 0 && last.Reason != 0
	}
	return order > 0 || order == 0 && (e.Kind == wire.Written || last.Reason != 0)
}

func (c *candidate) noteWrite(version watch.Version, trusted bool, asOf, now time.Time) {
	if !trusted {
		c.due = now
	}
	if c.oldest == nil {
		c.since, c.due = asOf, earlier(c.due, now.Add(timing.VoteWait))
	}
	if c.oldest == nil || version.Compare(*c.oldest) < 0 {
		c.oldest = &version
	}
}

// vote reports whether the candidate has a quorum now.
func (c *candidate) vote(host ring.Peer, b *bucket, r *protocol.Record, expiry, counts bool) bool {
	order := records.CompareVersions(r, c.record)
	switch {
	case order < 0, order == 0 && c.expired && !expiry:
		return false
	case order > 0, expiry != c.expired, b.Compare(c.bucket.Descriptor) > 0:
		c.record, c.source, c.expired, c.bucket, c.voters = r, host, expiry, b, 0
	}
	if counts && b == c.bucket {
		c.voters |= 1 << b.Voters.IndexOf(host)
	}
	return c.elected()
}

func (c *candidate) elected() bool {
	return c.bucket.pieces > 0 && c.withheld == nil && c.bucket.Voters.QuorumOf(c.voters)
}

// count returns the events for the candidates that a quorum has reported.
func (v *votes) count() (events []watch.Event) {
	var elected []*candidate
	var list []protocol.Record
	for _, key := range v.ready {
		if c, exists := v.pending.Get(&candidate{key: key}); exists && c.elected() {
			v.drop(c)
			elected, list = append(elected, c), append(list, *c.record)
		}
	}
	v.ready = nil
	genuine, now := len(list) == 0 || v.base.Rules.VerifyBatch(list), v.base.Local.Env.Now()
	for _, c := range elected {
		if !genuine && !v.base.Rules.VerifyBatch([]protocol.Record{*c.record}) {
			v.base.Local.ReportMisbehaviour(c.source, "it reported a record that its publisher did not sign")
		} else if c.expired || v.brief() || !records.Robbed(c.record, now) {
			events = v.tell(events, *c.record, c.expired)
			continue
		}
		c.voters, c.due = 0, now
		v.keep(c)
	}
	return events
}

func (v *votes) brief() bool { return v.base.Brief(records.PageQuery{Query: v.query}) }

// tell appends the event for a version that a quorum has, if it makes one.
func (v *votes) tell(events []watch.Event, r protocol.Record, expired bool) []watch.Event {
	q, key := records.PageQuery{Query: v.query}, records.KeyOf(r)
	q.Tombstones = true
	shown, visible := v.base.Show(q, r, v.base.Local.Env.Now())
	event := watch.Event{Type: watch.Put, Record: shown}
	switch {
	case r.Deleted:
		event = watch.Deletion(key, r.Seq, watch.Withdrawn)
	case expired || shown.Deleted:
		event = watch.Deletion(key, r.Seq, watch.Lapsed)
	case !visible || !v.base.Wanted(v.query, key):
		return events
	}
	return v.give(events, event, watch.VersionOf(&r))
}

func (v *votes) give(events []watch.Event, e watch.Event, version watch.Version) []watch.Event {
	if last, known := v.told.Last(records.KeyOf(e.Record)); known && last.Compare(version) > 0 || !v.told.Note(e, version) {
		return events
	}
	return append(events, e)
}

// settle reads the records that have waited long enough, apart from those in gaps, and returns their events.
func (v *votes) settle(ctx context.Context, gaps []ring.Span) (events []watch.Event, err error) {
	var due []*candidate
	var windows []ring.Span
	now, hurried := v.base.Local.Env.Now(), v.load >= crowded
	v.pending.Scan(func(c *candidate) bool {
		switch wait := c.due.Sub(now); {
		case c.elected(): // its bucket has been reached since
			v.ready = append(v.ready, c.key)
		case (wait <= 0 || wait > 2*time.Minute || hurried && c.oldest != nil) && !ring.AnyContains(gaps, c.key):
			due, windows = append(due, c), append(windows, ring.SpanOfRecord(c.key))
		}
		return len(due) < client.MaxReads
	})
	if events = v.count(); len(due) == 0 {
		return events, nil
	}
	q := records.PageQuery{Query: v.query, Hasty: true}
	q.Tombstones, q.Signed, q.Limit = true, true, 1
	pages, err := v.client.ReadEach(ctx, q, windows)
	// One that is read by itself looks further for its bucket, for the others' sake too.
	if i := slices.Index(pages, nil); i >= 0 && err == nil {
		q.Window = windows[i]
		pages[i], err = v.client.ReadPage(ctx, q)
	}
	if err != nil {
		return events, err
	}
	for i, c := range due {
		if pages[i] == nil || len(pages[i].Holes) > 0 || pages[i].Window != windows[i] {
			c.due = v.base.Local.Env.Now().Add(timing.VoteWait)
			continue
		}
		v.drop(c)
		events = v.decide(events, c, slices.Collect(pages[i].Records))
	}
	return events, nil
}

// decide goes by a complete read of a candidate's record. A version that one voter had and
// the read lacks is no event, and will be reported again if it spreads.
func (v *votes) decide(events []watch.Event, c *candidate, found []protocol.Record) []watch.Event {
	if len(found) == 0 {
		if c.withheld != nil {
			return v.give(events, watch.Deletion(c.key, c.withheld.Seq, watch.Unavailable), *c.withheld)
		}
		return events
	}
	r := found[0]
	written := c.oldest != nil && watch.VersionOf(&r).Compare(*c.oldest) >= 0
	if written || c.expired && records.Expired(r, v.base.Local.Env.Now()) {
		return v.tell(events, r, false)
	}
	return events
}

// oldest returns a time before every write that is pending, unless another time is earlier.
func (v *votes) oldest(other time.Time) time.Time {
	v.pending.Scan(func(c *candidate) bool {
		if c.oldest != nil {
			other = earlier(other, c.since)
		}
		return true
	})
	return other
}

// distrust has no vote count until its log has been heard past a round.
func (v *votes) distrust(round int) {
	v.trustedFrom = max(v.trustedFrom, round+1)
	v.pending.Scan(func(c *candidate) bool {
		c.voters = 0
		return true
	})
}

// trim bounds told, and reports whether it has forgotten anything. It then wants another round.
func (v *votes) trim(round int) bool {
	if !v.told.Trim() {
		return false
	}
	v.distrust(v.trimmedIn)
	v.trimmedIn = round
	return true
}

func (v *votes) overflows() bool { return v.load >= maxPending }

// forget is for a span that is to be listed anew. After a recovery, its versions may be older.
func (v *votes) forget(span ring.Span) {
	v.told = watch.Told{}
	for _, c := range v.pending.Items() {
		if span.Contains(c.key) {
			v.drop(c)
		}
	}
}
