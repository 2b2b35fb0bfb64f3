package wire

import (
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/protocol/pb"
)

// bucketEncoder and bucketDecoder know the messages of hybrid placement.
type (
	bucketEncoder struct{ frame *encoder }
	bucketDecoder struct{ frame *decoder }
)

// bucketMessage is message for the messages of buckets.go.
func (e bucketEncoder) bucketMessage(out *pb.Frame, m Message) {
	switch m := m.(type) {
	case *Fetch:
		out.Body = &pb.Frame_Fetch{Fetch: &pb.Fetch{Reads: column(m.Reads, e.read)}}
	case *Fetched:
		out.Body = &pb.Frame_Fetched{Fetched: &pb.Fetched{Slices: column(m.Slices, e.slice)}}
	case *Deliver:
		out.Body = &pb.Frame_Deliver{Deliver: &pb.Deliver{Parcels: column(m.Parcels, e.parcel)}}
	case *Delivered:
		out.Body = &pb.Frame_Delivered{Delivered: &pb.Delivered{Receipts: column(m.Receipts, e.receipt)}}
	case *Examine:
		out.Body = &pb.Frame_Examine{Examine: &pb.Examine{Inquiries: column(m.Inquiries, e.inquiry)}}
	case *Examined:
		out.Body = &pb.Frame_Examined{Examined: &pb.Examined{Reports: column(m.Reports, e.report)}}
	default:
		e.changeMessage(out, m)
	}
}

func (d bucketDecoder) bucketMessage(in *pb.Frame) Message {
	switch body := in.Body.(type) {
	case *pb.Frame_Fetch:
		return &Fetch{Reads: each(d.frame, body.Fetch.Reads, d.read)}
	case *pb.Frame_Fetched:
		return &Fetched{Slices: each(d.frame, body.Fetched.Slices, d.slice)}
	case *pb.Frame_Deliver:
		return &Deliver{Parcels: each(d.frame, body.Deliver.Parcels, d.parcel)}
	case *pb.Frame_Delivered:
		return &Delivered{Receipts: each(d.frame, body.Delivered.Receipts, d.receipt)}
	case *pb.Frame_Examine:
		return &Examine{Inquiries: each(d.frame, body.Examine.Inquiries, d.inquiry)}
	case *pb.Frame_Examined:
		return &Examined{Reports: each(d.frame, body.Examined.Reports, d.report)}
	}
	return d.changeMessage(in)
}

func (d bucketDecoder) bound() ring.Key {
	k := d.frame.key()
	d.frame.require(!k.IsNode(), "a bound has a host")
	return k
}

func (d bucketDecoder) bounds() ring.Span { return ring.Span{From: d.bound(), To: d.bound()} }

func (e bucketEncoder) read(r Read) *pb.Read {
	return &pb.Read{Query: e.frame.query(r.Query), Bucket: encodeID(r.Bucket), Tally: r.Tally, Salt: r.Salt, Have: r.Have}
}

func (d bucketDecoder) read(m *pb.Read) Read {
	r := Read{Query: d.frame.query(m.Query), Bucket: d.id(m.Bucket), Tally: m.Tally, Salt: m.Salt, Have: m.Have}
	d.frame.require(len(m.Have) <= MaxBatch, "it has too many fingerprints")
	d.frame.require(!r.Window.From.IsNode() && !r.Window.To.IsNode(), "a bound has a host")
	return r
}

func (e bucketEncoder) replica(r Replica) *pb.Replica {
	return &pb.Replica{State: pb.ReplicaState(r.State), Leads: e.descriptors(r.Leads)}
}

func (d bucketDecoder) replica(m *pb.Replica) Replica {
	return Replica{State: enum(d.frame, m.GetState(), Relic), Leads: d.descriptors(m.GetLeads())}
}

func (e bucketEncoder) slice(s Slice) *pb.Slice {
	e.frame.span(s.Window)
	return &pb.Slice{Replica: e.replica(s.Replica), Rows: e.frame.rows(s.Rows), Count: clamp(s.Count), Digest: encodeHash(s.Digest), Hidden: encodeHash(s.Hidden), Shared: s.Shared}
}

func (d bucketDecoder) slice(m *pb.Slice) Slice {
	return Slice{
		Window: d.bounds(), Replica: d.replica(m.Replica), Rows: d.frame.rows(m.Rows, d.frame.record),
		Count: count(m.Count), Digest: d.hash(m.Digest), Hidden: d.hash(m.Hidden), Shared: m.Shared,
	}
}

func (e bucketEncoder) parcel(p Parcel) *pb.Parcel {
	return &pb.Parcel{Bucket: encodeID(p.Bucket), Copied: p.Copied, Rows: e.frame.rows(p.Rows), Seqs: column(p.Heads, func(h Head) uint64 {
		e.frame.key(h.Key)
		return h.Seq
	})}
}

func (d bucketDecoder) parcel(m *pb.Parcel) Parcel {
	d.frame.require(len(m.Rows.GetBodies()) == 0 || len(m.Seqs) == 0, "a parcel has both records and heads")
	return Parcel{
		Bucket: d.id(m.Bucket),
		Copied: m.Copied,
		Rows:   d.frame.rows(m.Rows, d.frame.offered),
		Heads:  each(d.frame, m.Seqs, func(seq uint64) Head { return Head{Key: d.bound(), Seq: seq} }),
	}
}

func (e bucketEncoder) receipt(r Receipt) *pb.Receipt {
	out := &pb.Receipt{Replica: e.replica(r.Replica), Horizon: milliseconds(r.Horizon), Standings: column(r.Verdicts, func(v Verdict) pb.Standing { return pb.Standing(v.Standing) })}
	for i, v := range r.Verdicts {
		if v.Newer == nil && v.Reason == "" {
			continue
		}
		remark := &pb.Remark{Index: uint32(i), Reason: []byte(v.Reason[:min(len(v.Reason), maxReason)])}
		if v.Newer != nil {
			remark.Newer = e.frame.record(*v.Newer)
		}
		out.Remarks = append(out.Remarks, remark)
	}
	return out
}

func (d bucketDecoder) receipt(m *pb.Receipt) Receipt {
	out := Receipt{Replica: d.replica(m.Replica), Horizon: duration(m.Horizon)}
	out.Verdicts = each(d.frame, m.Standings, func(s pb.Standing) Verdict { return Verdict{Standing: enum(d.frame, s, Unwritable)} })
	for _, remark := range m.Remarks {
		d.frame.require(len(remark.Reason) <= maxReason, "a reason is too long")
		if !d.frame.require(count(remark.Index) < len(out.Verdicts), "a remark is about no item") {
			break
		}
		verdict := &out.Verdicts[remark.Index]
		verdict.Reason = printable(remark.Reason)
		if len(remark.Newer) > 0 {
			verdict.Newer = new(d.frame.record(remark.Newer))
		}
	}
	return out
}

func (e bucketEncoder) inquiry(q Inquiry) *pb.Inquiry {
	e.frame.span(q.Window)
	out := &pb.Inquiry{Bucket: encodeID(q.Bucket), Reverse: q.Reverse, Sum: q.Sum}
	if q.Own != nil {
		out.Own = q.Own[:]
	}
	return out
}

func (d bucketDecoder) inquiry(m *pb.Inquiry) Inquiry {
	q := Inquiry{Window: d.bounds(), Bucket: d.id(m.Bucket), Reverse: m.Reverse, Sum: m.Sum}
	if len(m.Own) > 0 {
		q.Own = new(Digest(d.hash(m.Own)))
	}
	return q
}

func (e bucketEncoder) report(r Report) *pb.Report {
	return &pb.Report{
		Replica: e.replica(r.Replica), Linked: r.Linked, Absorbed: r.Absorbed, Warm: r.Warm, Summed: r.Summed, Same: r.Same, Digest: encodeHash(r.Digest),
		Records: clamp(r.Load.Records), Bytes: clamp(r.Load.Bytes), Behind: milliseconds(r.Behind), Horizon: milliseconds(r.Horizon),
	}
}

func (d bucketDecoder) report(m *pb.Report) Report {
	return Report{
		Replica: d.replica(m.Replica), Linked: m.Linked, Absorbed: m.Absorbed, Warm: m.Warm, Summed: m.Summed, Same: m.Same, Digest: d.hash(m.Digest),
		Load: Load{Records: count(m.Records), Bytes: count(m.Bytes)}, Behind: duration(m.Behind), Horizon: duration(m.Horizon),
	}
}
