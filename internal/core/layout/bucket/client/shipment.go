package client

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/descriptor"
	"github.com/skipgraph/skipgraph/internal/core/member"
	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/wire"
	"github.com/skipgraph/skipgraph/protocol"
)

// maxParcelBytes keeps a parcel a small part of a message.
const maxParcelBytes = wire.MessageBudget / 4

// shipment is one attempt at bringing a parcel of items to the voters of a bucket.
type shipment struct {
	bucket *descriptor.Descriptor
	items  []*Item
	// receipts has the answer of each voter, or nil.
	receipts []*wire.Receipt
	// stale is set if the items are from a copy that is too old to be spread here.
	stale bool
	// failed is set if some items are left pending, for the obstacle.
	failed   bool
	obstacle obstacle
}

func shipmentsOf(b *descriptor.Descriptor, items []*Item) (shipments []*shipment) {
	for len(items) > 0 {
		size := 0
		for bytes := 0; size < min(len(items), MaxParcel) && bytes < maxParcelBytes; size++ {
			bytes += wire.WeightOf(&items[size].Record)
		}
		shipments, items = append(shipments, &shipment{bucket: b, items: items[:size]}), items[size:]
	}
	return shipments
}

func (s *shipment) parcel(m Manner) wire.Parcel {
	p, heads := wire.Parcel{Bucket: s.bucket.ID(), Copied: m.Copied || m.Offered && m.AskFirst}, m.AskFirst
	if !heads {
		p.Records = make([]protocol.Record, 0, len(s.items))
	}
	for _, it := range s.items {
		if heads {
			p.Heads = append(p.Heads, it.Head())
		} else {
			p.Add(it.Record, it.Age)
		}
	}
	return p
}

// served reports whether a voter has given its verdicts under the shipment's descriptor.
func (s *shipment) served(voter int) bool {
	r := s.receipts[voter]
	return r != nil && r.State == wire.Serving && len(r.Verdicts) == len(s.items)
}

// awaitsPull reports whether some item is pending although a quorum serves, because a voter has yet to fetch it.
func (s *shipment) awaitsPull() bool {
	lacks := func(r *wire.Receipt) bool {
		return r != nil && slices.ContainsFunc(r.Verdicts, func(v wire.Verdict) bool { return v.Standing == wire.Missing })
	}
	return s.failed && s.bucket.Voters.Quorum(s.served) && slices.ContainsFunc(s.receipts, lacks)
}

// DeliverToAll makes one attempt at bringing items to every voter of a bucket, and reports
// whether all have them.
func (c *Client) DeliverToAll(ctx context.Context, b *descriptor.Descriptor, items []*Item) bool {
	shipments := shipmentsOf(b, items)
	c.send(ctx, shipments, Manner{AskFirst: true, Copied: true})
	for _, s := range shipments {
		for voter := range b.Voters {
			if !s.served(voter) || slices.ContainsFunc(s.receipts[voter].Verdicts, func(v wire.Verdict) bool { return !has(v) }) {
				return false
			}
		}
	}
	return true
}

func has(v wire.Verdict) bool { return v.Standing == wire.Stored || v.Standing == wire.Superseded }

// send puts each shipment to all of its voters, and waits for those that answer.
func (c *Client) send(ctx context.Context, shipments []*shipment, m Manner) {
	var wave []member.Question[wire.Parcel]
	for _, s := range shipments {
		wave = append(wave, member.ToEach(s.bucket.Voters.Hosts(), s.parcel(m))...)
	}
	receipts := delivering.Ask(ctx, c.local, wave)
	for _, s := range shipments {
		s.receipts, receipts = receipts[:len(s.bucket.Voters)], receipts[len(s.bucket.Voters):]
		s.stale = m.Copy != nil && c.IsStale(ctx, *m.Copy, s.bucket.Generation, s.horizon(c.local.Env.Now()))
	}
	if m.AskFirst {
		c.sendLacking(ctx, shipments, m)
	}
	for _, s := range shipments {
		c.judge(s, m)
	}
}

// IsStale is [descriptor.Copy.StaleFor] for a horizon that has been reckoned back from this
// peer's clock. A machine that has been off for long may start with that in the past.
func (c *Client) IsStale(ctx context.Context, copy descriptor.Copy, bucket descriptor.Generation, horizon time.Time) bool {
	return !horizon.IsZero() && copy.StaleFor(bucket, horizon.Add(c.local.Slowness(ctx)))
}

// horizon returns the time before which some voter may have forgotten deletions, or the zero time.
func (s *shipment) horizon(now time.Time) (latest time.Time) {
	for voter, r := range s.receipts {
		if s.served(voter) && r.Horizon > 0 && now.Add(-r.Horizon).After(latest) {
			latest = now.Add(-r.Horizon)
		}
	}
	return latest
}

// withheld reports whether an item must not be spread. A tombstone can only hide what is older.
func (s *shipment) withheld(it *Item) bool { return s.stale && !records.IsTombstone(it.Record) }

// sendLacking follows heads with the records that each voter lacks, and puts the new verdicts
// in place of the old.
func (c *Client) sendLacking(ctx context.Context, shipments []*shipment, m Manner) {
	type followUp struct {
		shipment  *shipment
		voter     int
		positions []int
	}
	var wave []member.Question[wire.Parcel]
	var followUps []followUp
	for _, s := range shipments {
		// Without a quorum's word on the horizon, nobody knows whether the copy is stale.
		if !s.bucket.Voters.Quorum(s.served) {
			continue
		}
		for voter, receipt := range s.receipts {
			f, parcel := followUp{shipment: s, voter: voter}, wire.Parcel{Bucket: s.bucket.ID(), Copied: m.Copied}
			for i, it := range s.items {
				if !s.served(voter) {
					break
				}
				standing := receipt.Verdicts[i].Standing
				if standing == wire.Missing && !s.withheld(it) || standing == wire.Superseded && m.Yields != nil {
					f.positions = append(f.positions, i)
					parcel.Add(it.Record, it.Age)
				}
			}
			if len(f.positions) > 0 {
				followUps, wave = append(followUps, f), append(wave, member.Question[wire.Parcel]{To: s.bucket.Voters[voter].Host, Item: parcel})
			}
		}
	}
	for i, receipt := range delivering.Ask(ctx, c.local, wave) {
		f := followUps[i]
		if receipt != nil && receipt.State == wire.Serving && len(receipt.Verdicts) == len(f.positions) {
			verdicts := slices.Clone(f.shipment.receipts[f.voter].Verdicts)
			for j, verdict := range receipt.Verdicts {
				verdicts[f.positions[j]] = verdict
			}
			receipt = &wire.Receipt{Replica: receipt.Replica, Verdicts: verdicts}
		} else if receipt != nil {
			receipt = &wire.Receipt{Replica: receipt.Replica}
		}
		f.shipment.receipts[f.voter] = receipt
	}
}

// judge gives the items their outcomes.
func (c *Client) judge(s *shipment, m Manner) {
	standings, polled := make([]wire.Standing, len(s.receipts)), s.bucket.Voters.Quorum(s.served)
	s.failed = false
	for i, it := range s.items {
		for voter := range standings {
			standings[voter] = c.standingAt(s, voter, i, m)
		}
		it.Outcome, it.Polled = s.outcomeOf(it, standings), polled
		s.failed = s.failed || it.pending()
	}
	if !s.failed {
		c.Served(s.bucket.Generation)
		return
	}
	replicas := make([]*wire.Replica, len(s.receipts))
	for voter, r := range s.receipts {
		if r != nil {
			replicas[voter] = &r.Replica
		}
	}
	s.obstacle = c.heed(s.bucket, replicas)
}

// standingAt returns where an item stands at one voter, and notes on the item what goes with
// that. A newer version that the item may yield to counts as Stored, and silence as Missing.
func (c *Client) standingAt(s *shipment, voter, i int, m Manner) wire.Standing {
	if !s.served(voter) {
		return wire.Missing
	}
	it, verdict := s.items[i], s.receipts[voter].Verdicts[i]
	switch newer := verdict.Newer; {
	case verdict.Standing == wire.Stored:
		it.Taken = true
	case verdict.Standing == wire.Refused || verdict.Standing == wire.Unwritable:
		it.Reason = cmp.Or(verdict.Reason, "a host gave no reason")
	case verdict.Standing == wire.Missing:
	case m.Yields == nil:
		return wire.Stored
	case newer == nil:
		return wire.Missing
	case records.KeyOf(*newer) != it.Key || newer.Seq < it.Seq || c.Base.Rules.Verify(*newer) != nil:
		c.local.ReportMisbehaviour(s.bucket.Voters[voter].Host, "it claimed a newer version that its publisher did not sign")
		return wire.Missing
	case m.Yields(it, newer):
		return wire.Stored
	case it.Newer == nil || it.Newer.Seq < newer.Seq:
		it.Newer = newer
	}
	return verdict.Standing
}

func (s *shipment) outcomeOf(it *Item, standings []wire.Standing) Outcome {
	quorumWithout := func(unwanted ...wire.Standing) bool {
		return s.bucket.Voters.Quorum(func(voter int) bool { return !slices.Contains(unwanted, standings[voter]) })
	}
	switch {
	case it.Newer != nil:
		return Superseded
	case s.bucket.Voters.Quorum(func(voter int) bool { return standings[voter] == wire.Stored }):
		return Stored
	case !quorumWithout(wire.Refused):
		return Refused
	case !quorumWithout(wire.Refused, wire.Unwritable):
		return Unwritable
	case s.withheld(it) && s.bucket.Voters.Quorum(s.served):
		return Stale
	}
	return Pending
}
