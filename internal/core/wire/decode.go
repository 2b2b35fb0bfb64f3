package wire

import (
	"crypto/sha256"
	"math"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/scope"
	"github.com/skipgraph/skipgraph/protocol"
	"github.com/skipgraph/skipgraph/protocol/pb"
)

// message is the inverse of encoder.message. Go makes the calls in a composite
// literal from left to right, and that is the order in which keys are taken.
func (d *decoder) message(in *pb.Frame) Message {
	switch body := in.Body.(type) {
	case *pb.Frame_Probe:
		return d.probe(body.Probe)
	case *pb.Frame_Probed:
		m := body.Probed
		return &Probed{Digest: m.Digest, Merging: m.Merging, Rejoining: m.Rejoining, Kept: m.Kept, Dropped: m.Dropped, Clock: m.Clock}
	case *pb.Frame_Find:
		return &Find{Targets: d.remainingKeys(), Wide: body.Find.Wide, Linked: body.Find.Linked}
	case *pb.Frame_Found:
		return d.found(body.Found)
	case *pb.Frame_Swap:
		return d.swap(body.Swap)
	case *pb.Frame_Swapped:
		return d.swapped(body.Swapped)
	case *pb.Frame_Walk:
		return d.walk(body.Walk)
	case *pb.Frame_Walked:
		return d.walked(body.Walked)
	case *pb.Frame_Scan:
		return d.scan(body.Scan)
	case *pb.Frame_Scanned:
		return d.scanned(body.Scanned, d.remainingKeys)
	case *pb.Frame_ScannedEach:
		answers, hints := body.ScannedEach.Answers, body.ScannedEach.HintCounts
		return &ScannedEach{Answers: rows(d, func(i int) Scanned {
			return *d.scanned(answers[i], func() []ring.Key { return d.keys(hints[i]) })
		}, len(answers), len(hints))}
	case *pb.Frame_Compare:
		return &Compare{Window: d.span(), Digest: body.Compare.Digest}
	case *pb.Frame_Compared:
		return d.compared(body.Compared)
	case *pb.Frame_Gone:
		return &Gone{}
	case *pb.Frame_Inspect:
		return &Inspect{Window: d.span(), Limit: count(body.Inspect.Limit)}
	case *pb.Frame_Inspected:
		return d.inspected(body.Inspected)
	}
	return d.upperMessage(in)
}

func (d *decoder) upperMessage(in *pb.Frame) Message {
	switch body := in.Body.(type) {
	case *pb.Frame_Hello:
		return &Hello{Fingerprint: string(body.Hello.GetFingerprint()), Other: d.instance(body.Hello.GetOther())}
	case *pb.Frame_Welcome:
		return d.welcome(body.Welcome)
	case *pb.Frame_Locate:
		return &Locate{Peer: peer.ID(body.Locate.Peer), KnownSeq: body.Locate.KnownSeq}
	case *pb.Frame_Located:
		d.require(len(body.Located.PeerRecord) <= maxPeerRecord, "the peer record is too long")
		return &Located{PeerRecord: body.Located.PeerRecord, Reach: enum(d, body.Located.Reach, scope.Loopback)}
	}
	return bucketDecoder{d}.logMessage(in)
}

func count(n uint32) int { return int(min(n, math.MaxInt32)) }

func each[W, T any](d *decoder, items []W, decode func(W) T) []T {
	return rows(d, func(i int) T { return decode(items[i]) }, len(items))
}

func enum[W ~int32, T ~uint8](d *decoder, value W, last T) T {
	d.require(value >= 0 && value <= W(last), "an enum is out of range")
	return T(value)
}

// mark is the inverse of positions.
func mark[T any](d *decoder, items []T, positions []uint32, set func(*T)) {
	for _, i := range positions {
		if d.require(uint64(i) < uint64(len(items)), "a position is out of range") {
			set(&items[i])
		}
	}
}

func (d *decoder) probe(m *pb.Probe) *Probe {
	d.require(len(m.Rumours) <= MaxRumours, "it has too many rumours")
	return &Probe{ForGood: m.ForGood, Rejoining: m.Rejoining, Rumours: rows(d, func(i int) ring.Peer { return d.peer(m.Rumours[i]) }, len(m.Rumours))}
}

func (d *decoder) found(m *pb.Found) *Found {
	return &Found{Places: rows(d, func(i int) Place {
		return Place{
			Node: d.key(), Right: d.key(), Hints: d.keys(m.HintCounts[i]),
			State: enum(d, m.States[i], Rejoining), Version: m.Versions[i],
		}
	}, len(m.States), len(m.Versions), len(m.HintCounts))}
}

func (d *decoder) swap(m *pb.Swap) *Swap {
	return &Swap{Relinks: rows(d, func(i int) Relink {
		return Relink{Node: d.key(), Right: d.key(), Version: m.Versions[i]}
	}, len(m.Versions))}
}

func (d *decoder) swapped(m *pb.Swapped) *Swapped {
	return &Swapped{Outcomes: rows(d, func(i int) Outcome {
		return Outcome{Applied: m.Applied[i], Right: d.key()}
	}, len(m.Applied))}
}

func (d *decoder) walk(m *pb.Walk) *Walk {
	rest := column(m.Asked, d.peer)
	asked := func(n uint32) (peers []ring.Peer) {
		if n > 0 && d.require(n <= MaxAsked && int(n) <= len(rest), "a count of asked peers is out of range") {
			peers, rest = rest[:n:n], rest[n:]
		}
		return peers
	}
	gaps := rows(d, func(i int) Gap {
		return Gap{Left: d.key(), Right: d.key(), Hints: d.keys(m.HintCounts[i]), Asked: asked(m.AskedCounts[i])}
	}, len(m.HintCounts), len(m.AskedCounts))
	d.require(len(rest) == 0, "asked peers are left over")
	mark(d, gaps, m.LeftKnown, func(g *Gap) { g.LeftKnown = true })
	mark(d, gaps, m.RightKnown, func(g *Gap) { g.RightKnown = true })
	return &Walk{Gaps: gaps}
}

func (d *decoder) walked(m *pb.Walked) *Walked {
	views := rows(d, func(i int) View {
		return View{First: d.key(), Last: d.key(), Hints: d.keys(m.HintCounts[i]), FirstLive: m.FirstLive[i], Skips: m.Skips[i]}
	}, len(m.FirstLive), len(m.Skips), len(m.HintCounts))
	mark(d, views, m.Busy, func(v *View) { v.Busy = true })
	return &Walked{Views: views}
}

func (d *decoder) scan(m *pb.Scan) *Scan {
	d.require(len(m.Asked) <= MaxAsked, "it has too many asked peers")
	out := &Scan{Query: d.query(m.Query), Budget: count(m.Budget), Linked: m.Linked, Asked: each(d, m.Asked, func(hash uint64) uint64 { return hash })}
	d.require(len(d.rest) < MaxBatch, "it has too many names")
	out.Names = rows(d, func(int) string {
		name := d.key().Name
		d.require(protocol.CheckName(name) == nil, "a name is empty or too long")
		return name
	}, len(d.rest))
	return out
}

func (d *decoder) scanned(m *pb.Scanned, hints func() []ring.Key) *Scanned {
	item := func(payload []byte) Item {
		if len(payload) == 0 {
			payload = nil
		}
		return Item{Key: d.key(), Right: d.key(), Payload: payload}
	}
	d.require(max(len(m.Partitioned), len(m.Rejoining)) <= MaxPartitioned, "it has too many partitioned peers")
	return &Scanned{
		Window:      d.span(),
		Before:      item(nil),
		Items:       rows(d, func(i int) Item { return item(m.Payloads[i]) }, len(m.Payloads)),
		Buckets:     bucketDecoder{d}.descriptors(m.Buckets),
		Hints:       hints(),
		Unsure:      m.Unsure,
		Stranded:    m.Stranded,
		Partitioned: rows(d, func(i int) ring.Peer { return d.peer(m.Partitioned[i]) }, len(m.Partitioned)),
		Rejoining:   rows(d, func(i int) ring.Peer { return d.peer(m.Rejoining[i]) }, len(m.Rejoining)),
	}
}

func (d *decoder) compared(m *pb.Compared) *Compared {
	out := &Compared{Same: m.Same, To: d.key()}
	out.Pairs = rows(d, func(int) Pair { return Pair{Left: d.key(), Right: d.key()} }, len(d.rest)/2)
	return out
}

func (d *decoder) inspected(m *pb.Inspected) *Inspected {
	return &Inspected{More: m.More, Total: count(m.Total), Nodes: rows(d, func(i int) NodeLinks {
		return NodeLinks{
			Key: d.key(), Owns: d.key(), Left: d.keys(m.LeftCounts[i]), Right: d.keys(m.RightCounts[i]),
			State: enum(d, m.States[i], Rejoining),
		}
	}, len(m.States), len(m.LeftCounts), len(m.RightCounts))}
}

func (d *decoder) instance(m *pb.Instance) *Instance {
	if m == nil {
		return nil
	}
	// A witness passes it on, and would be banned for a hello that is too long.
	d.require(len(m.Mac) <= 2*sha256.Size, "an instance's MAC is too long")
	return &Instance{ID: m.Id, Started: m.Started, Heard: m.Heard, Stopped: m.Stopped, MAC: m.Mac}
}

func (d *decoder) welcome(m *pb.Welcome) *Welcome {
	out := &Welcome{Private: m.Private, Instance: d.instance(m.Instance), Networks: rows(d, func(i int) Greeting {
		n := m.Networks[i]
		d.require(len(n.Name) <= protocol.MaxNetwork, "a network's name is too long")
		return Greeting{Client: n.Client, Lists: Lists{Allow: n.HasAllowList, Writers: n.HasWritersList}, Settings: Settings{
			Network: string(n.Name), Replicas: count(n.Replicas), Alphabet: count(n.Alphabet), Successors: count(n.Successors),
			NamesUnderPublisher: n.NamesUnderPublisher, BucketSize: count(n.BucketSize), Key: peer.ID(n.Key),
		}}
	}, len(m.Networks))}
	for _, hash := range m.ExcludedFrom {
		if d.require(len(hash) == sha256.Size, "a network's hash has the wrong length") {
			out.ExcludedFrom = append(out.ExcludedFrom, [sha256.Size]byte(hash))
		}
	}
	return out
}
