package host

import (
	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/agree"
	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/client"
	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/descriptor"
	"github.com/skipgraph/skipgraph/internal/core/member"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

// calls sends the requests by which buckets change, those of many buckets in one message.
type calls struct {
	votes         *member.Combiner[wire.Motion, agree.Reply]
	pulls         *member.Combiner[wire.Want, wire.Difference]
	reservations  *member.Combiner[wire.Reservation, wire.Progress]
	openings      *member.Combiner[wire.Opening, wire.Progress]
	introductions *member.Combiner[wire.Introduction, wire.Progress]
}

func combiner[Q, A any](local *member.Local, most int, batching member.Batching[Q, A]) *member.Combiner[Q, A] {
	return &member.Combiner[Q, A]{Local: local, Most: most, Batching: batching}
}

func newCalls(local *member.Local) *calls {
	const fewPulls = 32 // since each answer may be a megabyte
	least := wire.MessageBudget / client.MaxReads
	return &calls{
		votes: combiner(local, client.MaxReads, member.Batching[wire.Motion, agree.Reply]{
			Weight: func(m wire.Motion) int { return least + m.Change.Weight() },
			Pack:   func(motions []wire.Motion) wire.Message { return &wire.Vote{Motions: motions} },
			Unpack: member.Unpacking(func(m *wire.Voted) []agree.Reply { return m.Replies }),
		}),
		pulls: combiner(local, fewPulls, member.Batching[wire.Want, wire.Difference]{
			Weight: func(w wire.Want) int { return w.Window.From.Weight() + w.Window.To.Weight() + 32*len(w.Have) },
			Pack:   func(wants []wire.Want) wire.Message { return &wire.Pull{Wants: wants} },
			Unpack: member.Unpacking(func(m *wire.Pulled) []wire.Difference { return m.Differences }),
		}),
		reservations: combiner(local, client.MaxReads, member.Batching[wire.Reservation, wire.Progress]{
			Weight: func(r wire.Reservation) int { return r.Source.Weight() + r.Span.From.Weight() + r.Span.To.Weight() },
			Pack:   func(list []wire.Reservation) wire.Message { return &wire.Reserve{Reservations: list} },
			Unpack: client.Acknowledgements,
		}),
		openings: combiner(local, client.MaxReads, member.Batching[wire.Opening, wire.Progress]{
			Weight: func(o wire.Opening) int {
				return o.Bucket.Weight() + wire.WeightOfAll(o.Sources) + least/2*len(o.Survivors)
			},
			Pack:   func(list []wire.Opening) wire.Message { return &wire.Open{Openings: list} },
			Unpack: client.Acknowledgements,
		}),
		introductions: combiner(local, client.MaxReads, member.Batching[wire.Introduction, wire.Progress]{
			Weight: func(i wire.Introduction) int { return i.Other.Weight() },
			Pack:   func(list []wire.Introduction) wire.Message { return &wire.Introduce{Introductions: list} },
			Unpack: client.Acknowledgements,
		}),
	}
}

// open asks some voters of a bucket to fill it. It does not wait: whoever needs them filled looks again.
func (c *calls) open(o wire.Opening, hosts []ring.Peer) { c.openings.Tell(member.ToEach(hosts, o)) }

// introduce tells some hosts of a bucket about another.
func (c *calls) introduce(to *descriptor.Descriptor, hosts []ring.Peer, other *descriptor.Descriptor) {
	c.introductions.Tell(member.ToEach(hosts, wire.Introduction{Bucket: to.ID(), Other: other}))
}
