package wire

import (
	"errors"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/protocol"
	"github.com/skipgraph/skipgraph/protocol/pb"
)

// bucketMessage is message for the messages of buckets.
func (e *encoder) bucketMessage(out *pb.Frame, m Message) {
	switch m := m.(type) {
	case *Survey:
		out.Body = &pb.Frame_Survey{Survey: &pb.Survey{}}
	case *Holdings:
		out.Body = &pb.Frame_Holdings{Holdings: encodeHoldings(m)}
	case *Fetch:
		out.Body = &pb.Frame_Fetch{Fetch: &pb.Fetch{Reads: column(m.Reads, e.read)}}
	case *Fetched:
		out.Body = &pb.Frame_Fetched{Fetched: &pb.Fetched{Epoch: m.Epoch, Slices: column(m.Slices, e.slice)}}
	case *Deliver:
		out.Body = &pb.Frame_Deliver{Deliver: &pb.Deliver{Parcels: column(m.Parcels, e.parcel)}}
	case *Delivered:
		out.Body = &pb.Frame_Delivered{Delivered: &pb.Delivered{Epoch: m.Epoch, Receipts: column(m.Receipts, e.receipt)}}
	default:
		e.require(false, "its kind has no encoding")
	}
}

func (d *decoder) bucketMessage(in *pb.Frame) Message {
	switch body := in.Body.(type) {
	case *pb.Frame_Survey:
		return &Survey{}
	case *pb.Frame_Holdings:
		return decodeHoldings(body.Holdings)
	case *pb.Frame_Fetch:
		return &Fetch{Reads: each(d, body.Fetch.Reads, d.read)}
	case *pb.Frame_Fetched:
		return &Fetched{Epoch: body.Fetched.Epoch, Slices: each(d, body.Fetched.Slices, d.slice)}
	case *pb.Frame_Deliver:
		return &Deliver{Parcels: each(d, body.Deliver.Parcels, d.parcel)}
	case *pb.Frame_Delivered:
		return &Delivered{Epoch: body.Delivered.Epoch, Receipts: each(d, body.Delivered.Receipts, d.receipt)}
	}
	return nil
}

func each[W, T any](d *decoder, items []W, decode func(W) T) []T {
	return rows(d, func(i int) T { return decode(items[i]) }, len(items))
}

func (d *decoder) bound() ring.Key {
	k := d.key()
	d.require(!k.IsNode(), "a bound has a host")
	return k
}

func (e *encoder) read(r Read) *pb.Read {
	e.key(r.Start)
	return &pb.Read{Query: e.query(r.Query), Intent: pb.Intent(r.Intent), Tally: r.Tally}
}

func (d *decoder) read(m *pb.Read) Read {
	r := Read{Start: d.bound(), Query: d.query(m.Query), Intent: enum(d, m.Intent, Copy), Tally: m.Tally}
	d.require(!r.Window.From.IsNode() && !r.Window.To.IsNode(), "a bound has a host")
	return r
}

// replica sends siblings as the hosts of keys, so that the receiver knows whom to ask
// for their addresses.
func (e *encoder) replica(r Replica) *pb.Replica {
	e.require(len(r.Siblings) <= MaxSiblings, "a replica has too many siblings")
	e.key(r.End)
	for _, p := range r.Siblings {
		e.key(ring.Anchor(p))
	}
	return &pb.Replica{State: pb.ReplicaState(r.State), Siblings: uint32(len(r.Siblings))}
}

func (d *decoder) replica(m *pb.Replica) Replica {
	d.require(m.GetSiblings() <= MaxSiblings, "a replica has too many siblings")
	return Replica{State: enum(d, m.GetState(), Unreadable), End: d.bound(), Siblings: each(d, d.keys(m.GetSiblings()), func(k ring.Key) ring.Peer {
		d.require(k.IsNode(), "a sibling is nobody")
		return k.Host
	})}
}

func (e *encoder) slice(s Slice) *pb.Slice {
	out := &pb.Slice{Replica: e.replica(s.Replica), Count: clamp(s.Count)}
	if e.span(s.Window); s.Digest != (Digest{}) {
		out.Digest = s.Digest[:]
	}
	out.Bodies = column(s.Records, e.record)
	return out
}

func (d *decoder) slice(m *pb.Slice) Slice {
	s := Slice{Replica: d.replica(m.Replica), Window: ring.Span{From: d.bound(), To: d.bound()}, Records: each(d, m.Bodies, d.record), Count: count(m.Count)}
	d.require(len(m.Digest) == 0 || copy(s.Digest[:], m.Digest) == len(m.Digest) && len(m.Digest) == len(s.Digest), "a digest has the wrong length")
	return s
}

func (e *encoder) parcel(p Parcel) *pb.Parcel {
	e.key(p.Start)
	return &pb.Parcel{Bodies: column(p.Records, e.record), Seqs: column(p.Heads, func(h Head) uint64 {
		e.key(h.Key)
		return h.Seq
	})}
}

func (d *decoder) parcel(m *pb.Parcel) Parcel {
	d.require(len(m.Bodies) == 0 || len(m.Seqs) == 0, "a parcel has both records and heads")
	return Parcel{
		Start:   d.bound(),
		Records: each(d, m.Bodies, d.offered),
		Heads:   each(d, m.Seqs, func(seq uint64) Head { return Head{Key: d.bound(), Seq: seq} }),
	}
}

func (e *encoder) receipt(r Receipt) *pb.Receipt {
	out := &pb.Receipt{Replica: e.replica(r.Replica), Standings: column(r.Verdicts, func(v Verdict) pb.Standing { return pb.Standing(v.Standing) })}
	for i, v := range r.Verdicts {
		if v.Newer == nil && v.Reason == "" {
			continue
		}
		remark := &pb.Remark{Index: uint32(i), Reason: []byte(v.Reason[:min(len(v.Reason), maxReason)])}
		if v.Newer != nil {
			remark.Newer = e.record(*v.Newer)
		}
		out.Remarks = append(out.Remarks, remark)
	}
	return out
}

func (d *decoder) receipt(m *pb.Receipt) Receipt {
	out := Receipt{Replica: d.replica(m.Replica)}
	out.Verdicts = each(d, m.Standings, func(s pb.Standing) Verdict { return Verdict{Standing: enum(d, s, Refused)} })
	for _, remark := range m.Remarks {
		d.require(len(remark.Reason) <= maxReason, "a reason is too long")
		if !d.require(count(remark.Index) < len(out.Verdicts), "a remark is about no item") {
			break
		}
		verdict := &out.Verdicts[remark.Index]
		verdict.Reason = printable(remark.Reason)
		if len(remark.Newer) > 0 {
			verdict.Newer = new(d.record(remark.Newer))
		}
	}
	return out
}

func encodeHoldings(m *Holdings) *pb.Holdings {
	out := &pb.Holdings{Epoch: m.Epoch, Hosted: clamp(m.Hosted), Unconverted: clamp(m.Unconverted)}
	if !m.Horizon.IsZero() {
		out.Horizon = &pb.Time{Seconds: m.Horizon.Unix(), Nanos: uint32(m.Horizon.Nanosecond())}
	}
	return out
}

func decodeHoldings(m *pb.Holdings) *Holdings {
	out := &Holdings{Epoch: m.Epoch, Hosted: count(m.Hosted), Unconverted: count(m.Unconverted)}
	if m.Horizon != nil {
		if horizon := time.Unix(m.Horizon.Seconds, int64(m.Horizon.Nanos)); !horizon.IsZero() {
			out.Horizon = horizon
		}
	}
	return out
}

// record adds a record's key and returns its body.
func (e *encoder) record(r protocol.Record) []byte {
	const roomForTheRest = 96
	e.key(ring.Key{Name: r.Name, Publisher: ring.PeerOf(string(r.Publisher))})
	return r.AppendBody(make([]byte, 0, len(r.Value)+roomForTheRest))
}

// record joins the next key to a body.
func (d *decoder) record(body []byte) protocol.Record {
	r, err := d.parseRecord(body)
	if err != nil {
		d.require(false, err.Error())
	}
	return r
}

// offered is record, but lets one through that is past a limit. That is an honest
// client's mistake, and the host answers it with the reason.
func (d *decoder) offered(body []byte) protocol.Record {
	r, err := d.parseRecord(body)
	if err != nil && !errors.Is(err, protocol.ErrLimit) {
		d.require(false, err.Error())
	}
	return r
}

// parseRecord clones the name, since stores keep records.
func (d *decoder) parseRecord(body []byte) (protocol.Record, error) {
	k := d.key()
	return protocol.ParseBody(strings.Clone(k.Name), peer.ID(k.Publisher.ID()), body)
}

// printable makes another peer's text fit for an error, which may reach a terminal.
func printable(text []byte) string {
	return strings.Map(func(r rune) rune {
		if r == utf8.RuneError || !unicode.IsPrint(r) {
			return '?'
		}
		return r
	}, string(text))
}
