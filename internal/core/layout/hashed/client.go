package hashed

import (
	"context"
	"slices"

	"github.com/skipgraph/skipgraph/internal/core/layout/placed"
	"github.com/skipgraph/skipgraph/internal/core/member"
	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/wire"
	"github.com/skipgraph/skipgraph/protocol"
)

// exchange gathers offers and surveys for many hosts, and sends them in batches. The
// writer and the replicator both talk to hosts through it.
type exchange struct {
	placer *placed.Placer
	// share marks the offers as shares of a bulk write.
	share   bool
	offers  requests[protocol.Record]
	surveys requests[wire.Head]
}

// requests are questions, and for each the function that takes in its verdict.
type requests[Q any] struct {
	questions []member.Question[Q]
	hear      []func(wire.Verdict)
}

// add asks a host about an item. hear is not called if the host is silent.
func (r *requests[Q]) add(host ring.Peer, item Q, hear func(wire.Verdict)) {
	r.questions, r.hear = append(r.questions, member.Question[Q]{To: host, Item: item}), append(r.hear, hear)
}

func (r *requests[Q]) send(ctx context.Context, local *member.Local, batching member.Batching[Q, wire.Verdict], perWave int) {
	for wave := range slices.Chunk(r.questions, perWave) {
		for i, verdict := range batching.Ask(ctx, local, wave) {
			if verdict != nil {
				r.hear[i](*verdict)
			}
		}
		r.hear = r.hear[len(wave):]
	}
}

// send sends the surveys and then the offers, to which a survey's verdict may add.
func (x *exchange) send(ctx context.Context) {
	x.surveys.send(ctx, x.placer.Local, member.Batching[wire.Head, wire.Verdict]{
		Weight: func(h wire.Head) int { return h.Key.Weight() },
		Pack:   func(heads []wire.Head) wire.Message { return &wire.Survey{Heads: heads} },
		Unpack: x.placer.Hear,
	}, len(x.surveys.questions)+1)
	// A wave is kept to the signatures that one busy machine can check in time.
	x.offers.send(ctx, x.placer.Local, member.Batching[protocol.Record, wire.Verdict]{
		Weight: func(r protocol.Record) int {
			return max(int(records.SizeOf(r))+len(r.PublicKey)+len(r.Signature), wire.MessageBudget/maxOffer)
		},
		Pack:   func(offered []protocol.Record) wire.Message { return &wire.Offer{Records: offered, Share: x.share} },
		Unpack: x.placer.Hear,
	}, records.ChunkSize*x.placer.Replicas)
}
