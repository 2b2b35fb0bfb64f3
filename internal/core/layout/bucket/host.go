package bucket

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/store"
	"github.com/skipgraph/skipgraph/internal/core/wire"
	"github.com/skipgraph/skipgraph/protocol"
)

// host answers the requests of callers and of other hosts.
type host struct{ held holdings }

var unreadable = wire.Slice{Replica: wire.Replica{State: wire.Unreadable}}

func (h host) answerFetch(from ring.Peer, request *wire.Fetch) wire.Message {
	keeper := h.held.keeper
	reply := &wire.Fetched{Slices: make([]wire.Slice, 0, min(len(request.Reads), maxReads))}
	deadline, budget := h.held.replyDeadline(), wire.MessageBudget
	for _, read := range request.Reads[:cap(reply.Slices)] {
		if len(reply.Slices) > 0 && (budget <= 0 || !keeper.base.Local.Env.Now().Before(deadline)) {
			break
		}
		if !isBoundary(read.Start) {
			return nil
		}
		s := unreadable
		if h.heed(from, read) {
			s = h.read(read, deadline)
		}
		budget -= s.End.Weight() + s.Window.From.Weight() + s.Window.To.Weight() + len(s.Siblings)*ring.Key{}.Weight()
		for i := range s.Records {
			budget -= weightOf(&s.Records[i])
		}
		reply.Slices = append(reply.Slices, s)
	}
	reply.Epoch = keeper.placer.epoch()
	return reply
}

// maxPublisher fits every peer ID, and leaves room in a message for the bound after it.
const maxPublisher = 48

func isBoundary(k ring.Key) bool {
	return !k.IsNode() && protocol.CheckName(k.Name) == nil && len(k.Publisher.ID()) <= maxPublisher
}

// heed acts on a read's intent, or refuses to.
func (h host) heed(from ring.Peer, read wire.Read) bool {
	table, placer := h.held.table, h.held.keeper.placer
	ranks := func(start ring.Key) bool {
		return from == placer.local.Self || placer.ranks(from, placementName(start))
	}
	switch read.Intent {
	case wire.Open:
		table.open(read.Start, from, placer.hosting() && placer.ranks(placer.local.Self, placementName(read.Start)))
	case wire.Announce:
		return !table.announce(read.Start, from, ranks(read.Start), read.Window.To)
	case wire.Retire:
		table.siblingWent(read.Start, from)
	case wire.Fence:
		at := read.Window.From
		if !isBoundary(at) || !read.Start.Less(at) || !ranks(at) {
			return false
		}
		table.fence(read.Start, at.Clone())
		return h.held.flush(context.Background()) == nil
	}
	return true
}

func (h host) read(read wire.Read, deadline time.Time) wire.Slice {
	before, exists := h.held.table.get(read.Start)
	if !exists {
		return wire.Slice{}
	}
	if h.held.keeper.quarantined() {
		return unreadable // what it has may have been deleted while this peer was away
	}
	window := read.Window
	if read.Intent == wire.Lookup {
		window = window.Intersect(before.span())
	}
	if near(window, read.Reverse) != near(read.Window, read.Reverse) {
		window = ring.Span{}
	}
	s, tallied := before.tallied(read, window, h.held.keeper.base.Local.Env.Now())
	if !tallied || h.held.keeper.base.Rules.Selective() && !sumsUpAll(read) {
		var err error
		if s, err = h.held.slice(context.Background(), read, window, deadline); err != nil {
			h.held.keeper.base.Local.Log.Error("cannot read a bucket", "err", err)
			return unreadable
		}
	}
	// Records may have come or gone meanwhile, if the replica has changed.
	after, _ := h.held.table.get(read.Start)
	if after.state != before.state || read.Intent == wire.Lookup && after.end != before.end {
		return unreadable
	}
	s.Replica = after.report()
	return s
}

// answerDeliver checks the signatures of all parcels in one batch, and stores them with one sync.
func (h host) answerDeliver(from ring.Peer, request *wire.Deliver) wire.Message {
	keeper := h.held.keeper
	var receipts []wire.Receipt
	var offered []protocol.Record
	for weight, i := 0, 0; i < min(len(request.Parcels), wire.MaxBatch) && weight < wire.MessageBudget; i++ {
		p := request.Parcels[i]
		if len(p.Records)+len(p.Heads) > maxParcel || !isBoundary(p.Start) {
			return nil
		}
		weight, receipts = weight+parcelWeight(p), append(receipts, wire.Receipt{})
		if r, _ := h.held.table.get(p.Start); r.takesWrites() && !keeper.quarantined() {
			receipts[i].Verdicts = make([]wire.Verdict, len(p.Records)+len(p.Heads))
			for j := range p.Records {
				if err := records.CheckLimits(p.Records[j]); err != nil {
					receipts[i].Verdicts[j] = wire.Verdict{Standing: wire.Refused, Reason: err.Error()}
				} else if r.span().Contains(records.KeyOf(p.Records[j])) {
					offered = append(offered, p.Records[j])
				} else {
					receipts[i].Verdicts[j].Standing = wire.Misplaced
				}
			}
		}
	}
	// A publisher's own records are checked too: readers blame a host for what it serves.
	if from != keeper.base.Local.Self && !genuine(keeper.base, from, offered) {
		return nil
	}
	err := keeper.base.DB.Update(context.Background(), func(batch *records.Batch) error {
		for i, budget := 0, wire.MessageBudget; i < len(receipts); i++ {
			size, err := h.consider(batch, from, request.Parcels[i], &receipts[i])
			if budget -= size; err != nil {
				return err
			} else if budget <= 0 || batch.Overdue() {
				receipts = receipts[:i+1]
			}
		}
		return nil
	}, h.held.committed)
	var refusal []wire.Verdict
	if err != nil {
		refusal = []wire.Verdict{keeper.diskRefusal(from, err)}
		receipts = receipts[:min(len(receipts), maxSignatures/maxParcel)]
	}
	// The siblings are read last. One that announces itself later copies what was stored.
	for i := range receipts {
		r, _ := h.held.table.get(request.Parcels[i].Start)
		if receipts[i].Replica = r.report(); err != nil {
			receipts[i].Verdicts = slices.Repeat(refusal, len(receipts[i].Verdicts))
		}
	}
	return &wire.Delivered{Epoch: keeper.placer.epoch(), Receipts: receipts}
}

// genuine checks records that another peer has sent to be hosted.
func genuine(base *records.Base, sender ring.Peer, sent []protocol.Record) bool {
	if len(sent) > 0 && (slices.ContainsFunc(sent, stripped) || !base.Rules.VerifyBatch(sent)) {
		base.Local.ReportMisbehaviour(sender, "it sent a record that its publisher did not sign for this network")
		return false
	}
	return true
}

// consider fills in a receipt's verdicts, and returns their weight. It runs in the commit,
// so a fence that comes later finds these records in the store.
func (h host) consider(batch *records.Batch, from ring.Peer, p wire.Parcel, receipt *wire.Receipt) (weight int, err error) {
	r, _ := h.held.table.get(p.Start)
	if !r.takesWrites() {
		receipt.Verdicts = nil
	}
	for i := range receipt.Verdicts {
		verdict := &receipt.Verdicts[i]
		if verdict.Standing == wire.Refused {
			weight += len(verdict.Reason)
			continue
		}
		var head wire.Head
		if len(p.Heads) > 0 {
			head = p.Heads[i]
		} else {
			head.Key = records.KeyOf(p.Records[i])
		}
		if verdict.Standing == wire.Misplaced || !r.span().Contains(head.Key) {
			verdict.Standing = wire.Misplaced
			continue
		}
		old, err := batch.Get(head.Key)
		switch {
		case err != nil:
			return 0, err
		case len(p.Heads) == 0:
			*verdict = h.held.accept(batch, from, old, p.Records[i], 1)
		case old != nil && old.Hosted && old.Seq == head.Seq:
			verdict.Standing = wire.Stored
		case old != nil && old.Hosted && old.Seq > head.Seq:
			verdict.Standing = wire.Superseded
		}
		if weight += len(verdict.Reason); verdict.Newer != nil {
			weight += weightOf(verdict.Newer)
		}
	}
	return weight, nil
}

// accept adds a genuine record to the batch, within so many times the quotas.
func (h holdings) accept(batch *records.Batch, from ring.Peer, old *store.Entry, r protocol.Record, quotas int) wire.Verdict {
	verdict := wire.Verdict{Standing: wire.Stored}
	if supersedes(old, r) {
		// The newer one may be this peer's own copy, which then becomes the replica.
		r, verdict = old.Record, wire.Verdict{Standing: wire.Superseded, Newer: new(old.Brief())}
	}
	if old != nil && old.Hosted && old.Seq == r.Seq || old == nil && from.PeerID() != r.Publisher && h.keeper.forgotten(r) {
		return verdict
	}
	if reason := cmp.Or(h.keeper.objection(r), batch.OverQuotaFrom(from, quotas, old, r)); reason != "" {
		return wire.Verdict{Standing: wire.Refused, Reason: reason}
	}
	h.keeper.host(batch, old, r)
	return verdict
}
