package wire

import (
	"math"

	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/protocol/pb"
)

// message sets the body of out, and gathers m's keys in the order that
// skipgraph.proto gives.
func (e *encoder) message(out *pb.Frame, m Message) {
	switch m := m.(type) {
	case *Probe:
		out.Body = &pb.Frame_Probe{Probe: e.probe(m)}
	case *Probed:
		out.Body = &pb.Frame_Probed{Probed: &pb.Probed{Digest: m.Digest, Merging: m.Merging, Rejoining: m.Rejoining, Kept: m.Kept, Dropped: m.Dropped, Clock: m.Clock}}
	case *Find:
		e.keys(m.Targets)
		out.Body = &pb.Frame_Find{Find: &pb.Find{Wide: m.Wide, Linked: m.Linked}}
	case *Found:
		out.Body = &pb.Frame_Found{Found: e.found(m)}
	case *Swap:
		out.Body = &pb.Frame_Swap{Swap: e.swap(m)}
	case *Swapped:
		out.Body = &pb.Frame_Swapped{Swapped: e.swapped(m)}
	case *Walk:
		out.Body = &pb.Frame_Walk{Walk: e.walk(m)}
	case *Walked:
		out.Body = &pb.Frame_Walked{Walked: e.walked(m)}
	case *Scan:
		out.Body = &pb.Frame_Scan{Scan: e.scan(m)}
	case *Scanned:
		out.Body = &pb.Frame_Scanned{Scanned: e.scanned(m)}
	case *ScannedEach:
		out.Body = &pb.Frame_ScannedEach{ScannedEach: &pb.ScannedEach{
			Answers:    column(m.Answers, func(s Scanned) *pb.Scanned { return e.scanned(&s) }),
			HintCounts: column(m.Answers, func(s Scanned) uint32 { return uint32(len(s.Hints)) }),
		}}
	case *Compare:
		e.span(m.Window)
		out.Body = &pb.Frame_Compare{Compare: &pb.Compare{Digest: m.Digest}}
	case *Compared:
		out.Body = &pb.Frame_Compared{Compared: e.compared(m)}
	case *Gone:
		out.Body = &pb.Frame_Gone{Gone: &pb.Gone{}}
	case *Inspect:
		e.span(m.Window)
		out.Body = &pb.Frame_Inspect{Inspect: &pb.Inspect{Limit: clamp(m.Limit)}}
	case *Inspected:
		out.Body = &pb.Frame_Inspected{Inspected: e.inspected(m)}
	default:
		e.upperMessage(out, m)
	}
}

// upperMessage is message for the messages of the transport.
func (e *encoder) upperMessage(out *pb.Frame, m Message) {
	switch m := m.(type) {
	case *Hello:
		out.Body = &pb.Frame_Hello{Hello: &pb.Hello{Fingerprint: []byte(m.Fingerprint), Other: encodeInstance(m.Other)}}
	case *Welcome:
		out.Body = &pb.Frame_Welcome{Welcome: encodeWelcome(m)}
	case *Locate:
		out.Body = &pb.Frame_Locate{Locate: &pb.Locate{Peer: []byte(m.Peer), KnownSeq: m.KnownSeq}}
	case *Located:
		out.Body = &pb.Frame_Located{Located: &pb.Located{PeerRecord: m.PeerRecord, Reach: pb.Reach(m.Reach)}}
	default:
		bucketEncoder{e}.logMessage(out, m)
	}
}

// column takes one value from each item.
func column[T, V any](items []T, value func(T) V) []V {
	values := make([]V, len(items))
	for i, item := range items {
		values[i] = value(item)
	}
	return values
}

// positions lists the items that have a flag set.
func positions[T any](items []T, flag func(*T) bool) (set []uint32) {
	for i := range items {
		if flag(&items[i]) {
			set = append(set, uint32(i))
		}
	}
	return set
}

// clamp fits a count into what an int holds on every platform.
func clamp(n int) uint32 { return uint32(min(max(n, 0), math.MaxInt32)) }

func (e *encoder) probe(m *Probe) *pb.Probe {
	e.require(len(m.Rumours) <= MaxRumours, "it has too many rumours")
	return &pb.Probe{Rumours: column(m.Rumours, e.peer), ForGood: m.ForGood, Rejoining: m.Rejoining}
}

func (e *encoder) found(m *Found) *pb.Found {
	return &pb.Found{
		States:   column(m.Places, func(p Place) pb.State { return pb.State(p.State) }),
		Versions: column(m.Places, func(p Place) uint64 { return p.Version }),
		HintCounts: column(m.Places, func(p Place) uint32 {
			e.pair(p.Node, p.Right)
			return e.keys(p.Hints)
		}),
	}
}

func (e *encoder) swap(m *Swap) *pb.Swap {
	return &pb.Swap{Versions: column(m.Relinks, func(r Relink) uint64 {
		e.pair(r.Node, r.Right)
		return r.Version
	})}
}

func (e *encoder) swapped(m *Swapped) *pb.Swapped {
	return &pb.Swapped{Applied: column(m.Outcomes, func(o Outcome) bool {
		e.key(o.Right)
		return o.Applied
	})}
}

func (e *encoder) walk(m *Walk) *pb.Walk {
	out := &pb.Walk{
		LeftKnown:  positions(m.Gaps, func(g *Gap) bool { return g.LeftKnown }),
		RightKnown: positions(m.Gaps, func(g *Gap) bool { return g.RightKnown }),
	}
	asked := 0
	for i := range m.Gaps {
		asked += len(m.Gaps[i].Asked)
	}
	out.Asked = make([]uint32, 0, asked)
	out.HintCounts = column(m.Gaps, func(g Gap) uint32 {
		e.pair(g.Left, g.Right)
		return e.keys(g.Hints)
	})
	out.AskedCounts = column(m.Gaps, func(g Gap) uint32 {
		e.require(len(g.Asked) <= MaxAsked, "a gap has too many asked peers")
		before := len(out.Asked)
		for _, p := range g.Asked {
			if len(e.columns.Peers) < roomForAsked || e.references[p] != 0 {
				out.Asked = append(out.Asked, e.peer(p))
			}
		}
		return uint32(len(out.Asked) - before)
	})
	return out
}

func (e *encoder) walked(m *Walked) *pb.Walked {
	return &pb.Walked{
		Busy:      positions(m.Views, func(v *View) bool { return v.Busy }),
		FirstLive: column(m.Views, func(v View) bool { return v.FirstLive }),
		Skips:     column(m.Views, func(v View) bool { return v.Skips }),
		HintCounts: column(m.Views, func(v View) uint32 {
			e.pair(v.First, v.Last)
			return e.keys(v.Hints)
		}),
	}
}

func (e *encoder) scan(m *Scan) *pb.Scan {
	e.require(len(m.Asked) <= MaxAsked, "it has too many asked peers")
	e.require(len(m.Names) < MaxBatch, "it has too many names")
	out := &pb.Scan{Query: e.query(m.Query), Budget: clamp(m.Budget), Linked: m.Linked, Asked: m.Asked}
	for _, name := range m.Names {
		e.key(ring.Key{Name: name})
	}
	return out
}

func (e *encoder) scanned(m *Scanned) *pb.Scanned {
	e.span(m.Window)
	e.pair(m.Before.Key, m.Before.Right)
	payloads := column(m.Items, func(item Item) []byte {
		e.pair(item.Key, item.Right)
		return item.Payload
	})
	buckets := bucketEncoder{e}.descriptors(m.Buckets)
	e.keys(m.Hints)
	e.require(max(len(m.Partitioned), len(m.Rejoining)) <= MaxPartitioned, "it has too many partitioned peers")
	return &pb.Scanned{Payloads: payloads, Buckets: buckets, Unsure: m.Unsure, Stranded: m.Stranded, Partitioned: column(m.Partitioned, e.peer), Rejoining: column(m.Rejoining, e.peer)}
}

func (e *encoder) compared(m *Compared) *pb.Compared {
	e.key(m.To)
	for _, p := range m.Pairs {
		e.pair(p.Left, p.Right)
	}
	return &pb.Compared{Same: m.Same}
}

func (e *encoder) inspected(m *Inspected) *pb.Inspected {
	out := &pb.Inspected{More: m.More, Total: clamp(m.Total)}
	for _, n := range m.Nodes {
		e.pair(n.Key, n.Owns)
		out.States = append(out.States, pb.State(n.State))
		out.LeftCounts = append(out.LeftCounts, e.keys(n.Left))
		out.RightCounts = append(out.RightCounts, e.keys(n.Right))
	}
	return out
}

func encodeInstance(m *Instance) *pb.Instance {
	if m == nil {
		return nil
	}
	return &pb.Instance{Id: m.ID, Started: m.Started, Heard: m.Heard, Stopped: m.Stopped, Mac: m.MAC}
}

func encodeWelcome(m *Welcome) *pb.Welcome {
	out := &pb.Welcome{Private: m.Private, Instance: encodeInstance(m.Instance), Networks: column(m.Networks, func(g Greeting) *pb.Network {
		return &pb.Network{
			Name: []byte(g.Network), Replicas: clamp(g.Replicas), Alphabet: clamp(g.Alphabet), Successors: clamp(g.Successors),
			NamesUnderPublisher: g.NamesUnderPublisher, Client: g.Client, BucketSize: clamp(g.BucketSize), Key: []byte(g.Key),
			HasAllowList: g.Lists.Allow, HasWritersList: g.Lists.Writers,
		}
	})}
	for _, hash := range m.ExcludedFrom {
		out.ExcludedFrom = append(out.ExcludedFrom, hash[:])
	}
	return out
}
