package host

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/client"
	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/descriptor"
	"github.com/skipgraph/skipgraph/internal/core/member"
	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/timing"
	"github.com/skipgraph/skipgraph/internal/core/wire"
	"github.com/skipgraph/skipgraph/protocol"
)

// server answers requests. It never waits for another peer.
type server struct {
	p     *parts
	debts *debts
}

// answerEach answers the first items of a batch, until the reply is full or the time is up.
// answer returns its weight too.
func answerEach[Q, A any](p *parts, items []Q, answer func(item Q, deadline time.Time) (A, int, error)) []A {
	deadline, budget := p.local.Env.Now().Add(timing.Reply), wire.MessageBudget
	var answers []A
	for _, item := range items[:min(len(items), client.MaxReads)] {
		a, weight, err := answer(item, deadline)
		if err != nil {
			p.local.Log.Error("cannot read a bucket", "err", err)
			var none A
			a = none // which counts for nothing
		}
		answers, budget = append(answers, a), budget-weight
		if budget <= 0 || !p.local.Env.Now().Before(deadline) {
			break
		}
	}
	return answers
}

func (s server) fetch(request *wire.Fetch) wire.Message {
	return &wire.Fetched{Slices: answerEach(s.p, request.Reads, func(read wire.Read, deadline time.Time) (wire.Slice, int, error) {
		slice, err := s.read(read, deadline)
		return slice, slice.Window.From.Weight() + slice.Window.To.Weight() + slice.Weight() + wire.WeightOfAll(slice.Leads), err
	})}
}

func (s server) read(read wire.Read, deadline time.Time) (wire.Slice, error) {
	if read.Bucket == (descriptor.ID{}) {
		return rows{s.p}.slice(context.Background(), read, deadChunks{}, deadline)
	}
	if r, held := s.p.table.get(read.Bucket); held && r.state() == wire.Serving && r.Covers(read.Window) {
		slice, err := s.tallied(&r, read), error(nil)
		if slice.Window.IsEmpty() {
			slice, err = rows{s.p}.slice(context.Background(), read, r.dead, deadline)
		}
		// If it has ceased to serve meanwhile, its rows may have been dropped.
		if slice.State = wire.Serving; s.p.table.serving(read.Bucket) != nil {
			if slice.Count > 0 { // buckets that listings only pass through should merge
				s.p.table.warm(read.Bucket, slice.Window)
			}
			return slice, err
		}
	}
	return wire.Slice{Replica: s.redirect(read.Bucket, read.Window, read.Reverse)}, nil
}

// tallied sums up a whole replica from memory, if it can. So of the two voters that a long
// listing asks, only one reads its disk.
func (s server) tallied(r *replica, read wire.Read) wire.Slice {
	if !read.Tally || read.Reverse || read.Tombstones || read.Filters() || s.p.Base.Selective() {
		return wire.Slice{}
	}
	if r.tally == nil || r.Span != read.Window || !r.tally.expiry.IsZero() && !s.p.local.Env.Now().Before(r.tally.expiry) {
		return wire.Slice{}
	}
	if read.Limit != 0 && !r.tally.fitsPage(read.Limit) {
		return wire.Slice{}
	}
	return r.tally.count
}

// deliver checks the signatures of all parcels in one batch, and stores them with one sync.
func (s server) deliver(from ring.Peer, request *wire.Deliver) wire.Message {
	parcels, offered, wellFormed := s.unpack(request)
	// A publisher's own records are checked too: readers blame a host for what it serves.
	if !wellFormed || from != s.p.local.Self && !s.p.Base.Genuine(from, offered) {
		return nil
	}
	var receipts []wire.Receipt
	var repeated []protocol.Record
	admission := s.p.admission(from, written)
	admission.repeated = func(r protocol.Record) { repeated = append(repeated, r) }
	err := s.p.Base.DB.Update(context.Background(), func(batch *records.Batch) error {
		for budget := wire.MessageBudget; len(receipts) < len(parcels) && budget > 0 && (len(receipts) == 0 || !batch.Overdue()); {
			receipt, err := s.receive(batch, admission, parcels[len(receipts)])
			if receipts, budget = append(receipts, receipt), budget-receiptWeight(receipt); err != nil {
				return err
			}
		}
		return nil
	}, func(changes []records.Change) {
		rows{s.p}.committed(changes)
		s.p.history.repeat(from, repeated)
	})
	if errors.Is(err, member.ErrStopped) {
		return nil // its disk is sound, and the write should stay pending
	}
	if err != nil {
		receipts = s.unwritten(from, receipts, err)
	}
	s.debts.repay(from, offered, s.p.settings().BucketSize)
	return &wire.Delivered{Receipts: receipts}
}

// unpack returns the parcels that one reply can answer, and the records to check. It puts an
// empty parcel in place of one for a bucket that does not serve.
func (s server) unpack(request *wire.Deliver) (parcels []wire.Parcel, offered []protocol.Record, wellFormed bool) {
	for weight := 0; len(parcels) < min(len(request.Parcels), wire.MaxBatch) && weight < wire.MessageBudget; {
		p := request.Parcels[len(parcels)]
		if weight += client.ParcelWeight(p); len(p.Records)+len(p.Heads) > client.MaxParcel {
			return nil, nil, false
		}
		d := s.p.table.serving(p.Bucket)
		if d == nil {
			parcels = append(parcels, wire.Parcel{Bucket: p.Bucket, Heads: edgesOf(p)})
			continue
		}
		for _, r := range p.Records {
			if !d.Contains(records.KeyOf(r)) && protocol.CheckName(r.Name) == nil {
				return nil, nil, false
			}
			if records.CheckLimits(r) == nil {
				offered = append(offered, r)
			}
		}
		parcels = append(parcels, p)
	}
	return parcels, offered, true
}

// edgesOf returns heads for a parcel's first and last items, which is all that a redirect needs.
func edgesOf(p wire.Parcel) []wire.Head {
	if last := len(p.Records) - 1; last >= 0 {
		return []wire.Head{{Key: records.KeyOf(p.Records[0])}, {Key: records.KeyOf(p.Records[last])}}
	}
	return p.Heads
}

// receive runs in the commit, so a seal that comes later finds these records in the store.
func (s server) receive(batch *records.Batch, admission admission, p wire.Parcel) (receipt wire.Receipt, err error) {
	if s.p.table.serving(p.Bucket) == nil {
		var window ring.Span
		if edges := edgesOf(p); len(edges) > 0 {
			window = ring.Span{From: edges[0].Key, To: edges[len(edges)-1].Key.After()}
		}
		return wire.Receipt{Replica: s.redirect(p.Bucket, window, false)}, nil
	}
	if p.Copied {
		admission.why = copied
	}
	receipt = wire.Receipt{Replica: wire.Replica{State: wire.Serving}, Verdicts: make([]wire.Verdict, len(p.Records)+len(p.Heads))}
	for i, r := range p.Records {
		if breach := records.CheckLimits(r); breach != nil {
			receipt.Verdicts[i] = wire.Verdict{Standing: wire.Refused, Reason: breach.Error()}
		} else if receipt.Verdicts[i], _, err = admission.admit(batch, r, p.Age(i)); err != nil {
			return receipt, err
		}
		if receipt.Verdicts[i].Standing == wire.Missing { // the sender may not carry it, but a sibling may have it
			s.p.agenda.urge(p.Bucket, compare)
		}
	}
	for i, head := range p.Heads {
		if receipt.Verdicts[i].Standing, err = admission.standingOf(batch, head); err != nil {
			return receipt, err
		}
	}
	if len(p.Records) == 1 && !p.Copied { // bulk writers cut buckets by size
		s.p.table.warm(p.Bucket, ring.SpanOfName(p.Records[0].Name))
	}
	if len(p.Heads) > 0 {
		r, _ := s.p.table.get(p.Bucket)
		receipt.Horizon = ageOf(r.horizon, admission.at.Wall)
	}
	return receipt, nil
}

func (a admission) standingOf(batch *records.Batch, head wire.Head) (wire.Standing, error) {
	old, err := batch.Get(head.Key)
	switch {
	case old == nil || !old.Hosted || old.Seq < head.Seq:
		return wire.Missing, err
	case old.Seq == head.Seq:
		a.repeat(old)
		return wire.Stored, nil
	}
	return wire.Superseded, nil
}

func receiptWeight(r wire.Receipt) int {
	weight := wire.WeightOfAll(r.Leads)
	for _, v := range r.Verdicts {
		if weight += len(v.Reason); v.Newer != nil {
			weight += wire.WeightOf(v.Newer)
		}
	}
	return weight
}

// unwritten returns the receipts for a commit that failed.
func (s server) unwritten(sender ring.Peer, receipts []wire.Receipt, err error) []wire.Receipt {
	s.p.local.Log.Error("cannot store replicas", "err", err)
	verdict := wire.Verdict{Standing: wire.Unwritable, Reason: "a host cannot write to its disk; its log says why"}
	if sender == s.p.local.Self {
		verdict.Reason = err.Error() // not for others, since it may name local paths
	}
	receipts = receipts[:min(len(receipts), client.MaxSignatures/client.MaxParcel)]
	for i := range receipts {
		receipts[i].Verdicts = slices.Repeat([]wire.Verdict{verdict}, len(receipts[i].Verdicts))
	}
	return receipts
}
