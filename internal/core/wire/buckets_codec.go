package wire

import (
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/protocol/pb"
)

// bucketMessage is message for the messages of buckets.
func (e *encoder) bucketMessage(out *pb.Frame, m Message) {
	switch m := m.(type) {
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
	e.span(r.Window)
	e.require(len(r.Publishers) <= MaxPublishers, "it has too many publishers")
	return &pb.Read{
		Intent: pb.Intent(r.Intent), Reverse: r.Reverse, Want: clamp(r.Want), Tally: r.Tally, Brief: r.Brief, Tombstones: r.Tombstones,
		Publishers: e.keys(column(r.Publishers, func(p ring.Peer) ring.Key { return ring.Key{Publisher: p} })),
	}
}

func (d *decoder) read(m *pb.Read) Read {
	d.require(m.Publishers <= MaxPublishers, "it has too many publishers")
	return Read{
		Start: d.bound(), Window: ring.Span{From: d.bound(), To: d.bound()},
		Publishers: each(d, d.keys(m.Publishers), func(k ring.Key) ring.Peer { return k.Publisher }),
		Intent:     enum(d, m.Intent, Copy), Reverse: m.Reverse, Want: count(m.Want), Tally: m.Tally, Brief: m.Brief, Tombstones: m.Tombstones,
	}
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
	return &pb.Parcel{Bodies: column(p.Records, e.record), Seqs: e.survey(&Survey{Heads: p.Heads}).Seqs}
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
	replica, verdicts := e.replica(r.Replica), e.holdings(&Holdings{Verdicts: r.Verdicts})
	return &pb.Receipt{Replica: replica, Standings: verdicts.Standings, Remarks: verdicts.Remarks}
}

func (d *decoder) receipt(m *pb.Receipt) Receipt {
	return Receipt{Replica: d.replica(m.Replica), Verdicts: d.holdings(&pb.Holdings{Standings: m.Standings, Remarks: m.Remarks}).Verdicts}
}
