package wire

import (
	"slices"

	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/agree"
	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/descriptor"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/protocol/pb"
)

// changeMessage is message for the messages of changes.go.
func (e bucketEncoder) changeMessage(out *pb.Frame, m Message) {
	switch m := m.(type) {
	case *Vote:
		out.Body = &pb.Frame_Vote{Vote: &pb.Vote{Motions: column(m.Motions, e.motion)}}
	case *Voted:
		out.Body = &pb.Frame_Voted{Voted: &pb.Voted{Replies: column(m.Replies, e.acceptor)}}
	case *Pull:
		out.Body = &pb.Frame_Pull{Pull: &pb.Pull{Wants: column(m.Wants, e.want)}}
	case *Pulled:
		out.Body = &pb.Frame_Pulled{Pulled: &pb.Pulled{Differences: column(m.Differences, e.difference)}}
	case *Reserve:
		out.Body = &pb.Frame_Reserve{Reserve: &pb.Reserve{Reservations: column(m.Reservations, e.reservation)}}
	case *Open:
		out.Body = &pb.Frame_Open{Open: &pb.Open{Openings: column(m.Openings, e.opening)}}
	case *Split:
		out.Body = &pb.Frame_Split{Split: &pb.Split{Cuts: column(m.Cuts, func(c Cuts) *pb.Cuts {
			return &pb.Cuts{Bucket: encodeID(c.Bucket), Count: e.frame.keys(c.At)}
		})}}
	case *Introduce:
		out.Body = &pb.Frame_Introduce{Introduce: &pb.Introduce{Introductions: column(m.Introductions, func(i Introduction) *pb.Introduction {
			return &pb.Introduction{Bucket: encodeID(i.Bucket), Other: e.descriptor(i.Other)}
		})}}
	case *Acknowledged:
		out.Body = &pb.Frame_Acknowledged{Acknowledged: &pb.Acknowledged{Progress: column(m.Progress, func(p Progress) pb.Progress { return pb.Progress(p) })}}
	default:
		e.hostMessage(out, m)
	}
}

func (d bucketDecoder) changeMessage(in *pb.Frame) Message {
	switch body := in.Body.(type) {
	case *pb.Frame_Vote:
		return &Vote{Motions: each(d.frame, body.Vote.Motions, d.motion)}
	case *pb.Frame_Voted:
		return &Voted{Replies: each(d.frame, body.Voted.Replies, d.acceptor)}
	case *pb.Frame_Pull:
		return &Pull{Wants: each(d.frame, body.Pull.Wants, d.want)}
	case *pb.Frame_Pulled:
		return &Pulled{Differences: each(d.frame, body.Pulled.Differences, d.difference)}
	case *pb.Frame_Reserve:
		return &Reserve{Reservations: each(d.frame, body.Reserve.Reservations, d.reservation)}
	case *pb.Frame_Open:
		return &Open{Openings: each(d.frame, body.Open.Openings, d.opening)}
	case *pb.Frame_Split:
		return &Split{Cuts: each(d.frame, body.Split.Cuts, d.cuts)}
	case *pb.Frame_Introduce:
		return &Introduce{Introductions: each(d.frame, body.Introduce.Introductions, func(m *pb.Introduction) Introduction {
			return Introduction{Bucket: d.id(m.Bucket), Other: d.descriptor(m.Other)}
		})}
	case *pb.Frame_Acknowledged:
		return &Acknowledged{Progress: each(d.frame, body.Acknowledged.Progress, func(p pb.Progress) Progress { return enum(d.frame, p, Done) })}
	}
	return d.hostMessage(in)
}

func (e bucketEncoder) ballot(b agree.Ballot) (round uint64) {
	e.frame.key(ring.Key{Publisher: b.Host})
	return b.Round
}

func (d bucketDecoder) ballot(round uint64) agree.Ballot {
	return agree.Ballot{Round: round, Host: d.frame.key().Publisher}
}

func (e bucketEncoder) motion(m Motion) *pb.Motion {
	return &pb.Motion{Bucket: encodeID(m.Bucket), Step: pb.Step(m.Step), Round: e.ballot(m.Ballot), Change: e.change(m.Change)}
}

func (d bucketDecoder) motion(m *pb.Motion) Motion {
	request := agree.Request{Step: enum(d.frame, m.Step, agree.Decide), Ballot: d.ballot(m.Round), Change: d.change(m.Change)}
	d.frame.require((request.Change == nil) == (request.Step == agree.Prepare), "a motion's change does not fit its step")
	return Motion{Bucket: d.id(m.Bucket), Request: request}
}

func (e bucketEncoder) acceptor(r agree.Reply) *pb.Acceptor {
	return &pb.Acceptor{Granted: r.Granted, Promised: e.ballot(r.Promised), Accepted: e.ballot(r.Accepted), Change: e.change(r.Change), Decided: r.Decided}
}

func (d bucketDecoder) acceptor(m *pb.Acceptor) agree.Reply {
	return agree.Reply{Granted: m.Granted, Acceptor: agree.Acceptor{
		Promised: d.ballot(m.Promised), Accepted: d.ballot(m.Accepted), Change: d.change(m.Change), Decided: m.Decided,
	}}
}

func (e bucketEncoder) want(w Want) *pb.Want {
	e.frame.span(w.Window)
	e.frame.require(len(w.Have) <= MaxFingerprints, "it has too many fingerprints")
	return &pb.Want{Bucket: encodeID(w.Bucket), Salt: w.Salt, Have: w.Have}
}

func (d bucketDecoder) want(m *pb.Want) Want {
	d.frame.require(len(m.Have) <= MaxFingerprints, "it has too many fingerprints")
	return Want{Window: d.bounds(), Bucket: d.id(m.Bucket), Salt: m.Salt, Have: each(d.frame, m.Have, func(f uint64) uint64 { return f })}
}

func (e bucketEncoder) difference(m Difference) *pb.Difference {
	e.frame.span(m.Window)
	return &pb.Difference{Rows: e.frame.rows(m.Rows), Shared: m.Shared}
}

func (d bucketDecoder) difference(m *pb.Difference) Difference {
	return Difference{Window: d.bounds(), Rows: d.frame.rows(m.Rows, d.frame.record), Shared: each(d.frame, m.Shared, func(b byte) byte { return b })}
}

func (e bucketEncoder) reservation(r Reservation) *pb.Reservation {
	e.frame.span(r.Span)
	return &pb.Reservation{Source: e.descriptor(r.Source), Store: uint64(r.Store), Empty: r.Empty}
}

func (d bucketDecoder) reservation(m *pb.Reservation) Reservation {
	return Reservation{Span: d.bounds(), Source: d.descriptor(m.Source), Store: descriptor.StoreID(m.Store), Empty: m.Empty}
}

func (e bucketEncoder) opening(o Opening) *pb.Opening {
	e.frame.require(len(o.Survivors) <= MaxSurvivors, "it has too many survivors")
	return &pb.Opening{
		Bucket: e.descriptor(o.Bucket), Sources: e.descriptors(o.Sources), Recovery: o.Recovery,
		Survivors: column(o.Survivors, func(s Survivor) *pb.Survivor {
			e.host(s.Host)
			return &pb.Survivor{Bucket: encodeID(s.Bucket), Generation: encodeGeneration(s.Generation)}
		}),
	}
}

func (d bucketDecoder) opening(m *pb.Opening) Opening {
	d.frame.require(len(m.Survivors) <= MaxSurvivors, "it has too many survivors")
	return Opening{
		Bucket: d.descriptor(m.Bucket), Sources: d.descriptors(m.Sources), Recovery: m.Recovery,
		Survivors: each(d.frame, m.Survivors, func(s *pb.Survivor) Survivor {
			return Survivor{Host: d.host(), Bucket: d.id(s.Bucket), Generation: decodeGeneration(s.Generation)}
		}),
	}
}

func (d bucketDecoder) cuts(m *pb.Cuts) Cuts {
	c := Cuts{Bucket: d.id(m.Bucket), At: d.frame.keys(m.Count)}
	d.frame.require(len(c.At) < descriptor.MaxSuccessors && !slices.ContainsFunc(c.At, ring.Key.IsNode), "its cuts are too many, or are no bounds")
	return c
}
