package wire

import (
	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/descriptor"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/protocol/pb"
)

// hostMessage is message for the messages of hosts.go.
func (e bucketEncoder) hostMessage(out *pb.Frame, m Message) {
	switch m := m.(type) {
	case *Survey:
		e.frame.require(len(m.Missing) <= MaxNamed, "it names too many voters")
		e.frame.keys(column(m.Missing, func(p ring.Peer) ring.Key { return ring.Key{Publisher: p} }))
		out.Body = &pb.Frame_Survey{Survey: &pb.Survey{Asker: encodeProfile(m.Asker), CatchingUp: m.CatchingUp, Fresh: m.Fresh}}
	case *Meet:
		out.Body = &pb.Frame_Meet{Meet: &pb.Meet{Member: m.Member}}
	case *Surveyed:
		e.frame.require(len(m.Voters) <= MaxNamed, "it names too many voters")
		out.Body = &pb.Frame_Surveyed{Surveyed: &pb.Surveyed{Profile: encodeProfile(m.Profile), Hosted: clamp(m.Hosted), Owed: clamp(m.Owed), Stores: e.voters(m.Voters)}}
	default:
		e.frame.require(false, "its kind has no encoding")
	}
}

func (d bucketDecoder) hostMessage(in *pb.Frame) Message {
	switch body := in.Body.(type) {
	case *pb.Frame_Survey:
		m := body.Survey
		d.frame.require(len(d.frame.rest) <= MaxNamed, "it names too many voters")
		missing := each(d.frame, d.frame.remainingKeys(), func(k ring.Key) ring.Peer { return k.Publisher })
		return &Survey{Asker: d.profile(m.Asker), CatchingUp: m.CatchingUp, Fresh: m.Fresh, Missing: missing}
	case *pb.Frame_Meet:
		return &Meet{Member: body.Meet.Member}
	case *pb.Frame_Surveyed:
		m := body.Surveyed
		d.frame.require(len(m.Stores) <= MaxNamed, "it names too many voters")
		return &Surveyed{Profile: d.profile(m.Profile), Hosted: count(m.Hosted), Owed: count(m.Owed), Voters: d.voters(m.Stores)}
	}
	return nil
}

func encodeProfile(p Profile) *pb.Profile {
	return &pb.Profile{
		Store: uint64(p.Store), Durable: p.Durable, Mode: pb.Mode(p.Mode), Started: p.Started, Uptime: milliseconds(p.Uptime),
		Generation: encodeGeneration(p.Generation), Membership: pb.Membership(p.Membership), Zone: p.Zone, Weight: clamp(p.Weight),
	}
}

func (d bucketDecoder) profile(m *pb.Profile) Profile {
	d.frame.require(len(m.GetZone()) <= MaxZone && m.GetWeight() <= MaxWeight, "its zone or weight is too large")
	return Profile{
		Site:  Site{Zone: m.GetZone(), Weight: int(m.GetWeight())},
		Store: descriptor.StoreID(m.GetStore()), Durable: m.GetDurable(), Mode: enum(d.frame, m.GetMode(), Declining), Started: m.GetStarted(),
		Uptime: duration(m.GetUptime()), Generation: decodeGeneration(m.GetGeneration()), Membership: enum(d.frame, m.GetMembership(), Following),
	}
}
