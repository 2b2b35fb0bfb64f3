package records

import (
	"cmp"
	"slices"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/scan"
	"github.com/skipgraph/skipgraph/internal/core/wire"
	"github.com/skipgraph/skipgraph/protocol"
)

// decodeAhead is how many records have their signatures checked at a time.
const decodeAhead = 256

// version is the newest genuine copy of a record, and the hosts that served false ones.
type version struct {
	protocol.Record
	found bool
	liars []ring.Peer
}

// newest merges the copies of one record. It checks signatures from the highest number
// down, until one holds. A copy from this peer's own store needs no check, nor does one
// from its publisher, since streams are authenticated.
func newest(copies []wire.Item, self ring.Peer, brief bool, verify func(protocol.Record) error) (v version) {
	type candidate struct {
		protocol.Record
		host    ring.Peer
		trusted bool
	}
	candidates := make([]candidate, 0, 4)
	for _, item := range copies {
		if len(item.Payload) == 0 {
			continue
		}
		key := item.Key
		r, err := protocol.ParseBody(key.Name, key.Publisher.PeerID(), item.Payload)
		// A signature holds without the value too, so withholding that is a lie of its own,
		// unless the record may have expired by the host's clock.
		if err != nil || r.ValueHash != nil && !brief && r.Expires.IsZero() {
			v.liars = append(v.liars, key.Host)
			continue
		}
		c := candidate{r, key.Host, key.Host == key.Publisher || key.Host == self}
		if candidates = append(candidates, c); c.trusted {
			candidates[0], candidates[len(candidates)-1] = c, candidates[0]
		}
	}
	slices.SortStableFunc(candidates, func(a, b candidate) int { return cmp.Or(cmp.Compare(b.Seq, a.Seq), len(a.ValueHash)-len(b.ValueHash)) })
	for _, c := range candidates {
		if c.trusted || verify(c.Record) == nil {
			v.Record, v.found = c.Record, true
			break
		}
		v.liars = append(v.liars, c.host)
	}
	return v
}

// Merge turns a page of nodes into a page of records: the newest genuine copy of each,
// as [Base.Show] has it. Checking signatures is most of the cost,
// so it goes no further ahead than the query's limit.
func (b *Base) Merge(nodes scan.Page, q PageQuery) *Page {
	page, groups, ahead := &Page{Page: nodes}, b.group(nodes.Items, q.Query), decodeAhead
	if q.Limit > 0 {
		ahead = min(ahead, q.Limit)
	}
	page.Records = func(yield func(protocol.Record) bool) {
		now, versions := b.Local.Env.Now(), make([]version, min(ahead, len(groups)))
		for chunk := range slices.Chunk(groups, ahead) {
			InParallel(len(chunk), func(i int) { versions[i] = newest(chunk[i], b.Local.Self, b.Brief(q), b.Rules.Verify) })
			for i, v := range versions[:len(chunk)] {
				for _, liar := range v.liars {
					b.Local.ReportMisbehaviour(liar, "it served a record that its publisher did not sign")
				}
				if key := chunk[i][0].Key; !v.found && len(v.liars) > 0 { // they may be hiding the true record
					page.Holes = append(page.Holes, ring.Span{From: key.Before(), To: key.After()})
					page.Silent = append(page.Silent, v.liars...)
				}
				if !v.found {
					continue
				}
				if r, shown := b.Show(q, v.Record, now); shown && !yield(r) {
					return
				}
			}
		}
	}
	return page
}

// Show returns what a query gets for the newest genuine version of a record, if anything.
func (b *Base) Show(q PageQuery, r protocol.Record, now time.Time) (protocol.Record, bool) {
	if r.Deleted || Expired(r, now) || r.ValueHash != nil && !b.Brief(q) {
		tombstone := protocol.Record{Name: r.Name, Publisher: r.Publisher, Seq: r.Seq, Deleted: true}
		if !r.Deleted {
			tombstone.Expires = r.Expires
		}
		return tombstone, q.Tombstones
	}
	judged := r
	judged.ValueHash = nil // or a brief record would pass for a tombstone
	return r, b.Objection(judged) == nil && (!q.Proofs || b.Rules.Verify(r) == nil)
}

// Wanted reports whether a query asks for a publisher, and this peer does not exclude it.
func (b *Base) Wanted(q Query, publisher ring.Peer) bool {
	return q.Selects(publisher) && (publisher == b.Local.Self || b.Local.Allow(publisher))
}

// group returns the copies of each record that the query wants, in the query's order.
func (b *Base) group(items []wire.Item, q Query) (groups [][]wire.Item) {
	for len(items) > 0 {
		size := 1
		for size < len(items) && items[size].Key.Before() == items[0].Key.Before() {
			size++
		}
		if b.Wanted(q, items[0].Key.Publisher) {
			groups = append(groups, items[:size])
		}
		items = items[size:]
	}
	if q.Reverse {
		slices.Reverse(groups)
	}
	return groups
}
