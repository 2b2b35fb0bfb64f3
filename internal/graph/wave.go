package graph

import (
	"context"
	"slices"
	"time"

	"github.com/skipgraph/skipgraph/internal/ring"
	"github.com/skipgraph/skipgraph/internal/wire"
)

// askPatience is how long a peer may go on answering a batch piece by piece,
// while everything else in that batch waits.
const askPatience = 30 * time.Second

// Wave is Env.Wave with what the peer knows of the others: it answers its own
// requests, does not wait for peers that keep failing, and reports what it sees
// to the failure detector.
func (g *Graph) Wave(ctx context.Context, calls []wire.Call) []wire.Message {
	replies := make([]wire.Message, len(calls))
	var remote []wire.Call
	var slots []int
	for i, call := range calls {
		if call.To == g.self {
			replies[i] = g.answer(g.self, call.Request)
		} else if g.cfg.Allow(call.To) && g.roster.worthAsking(call.To) {
			remote, slots = append(remote, call), append(slots, i)
		}
	}
	for i, reply := range g.send(ctx, remote) {
		replies[slots[i]] = reply
	}
	return replies
}

func (g *Graph) send(ctx context.Context, calls []wire.Call) []wire.Message {
	if len(calls) == 0 {
		return nil
	}
	sent := g.roster.stamp()
	replies := g.env.Wave(ctx, calls)
	g.noticePause()
	for i, reply := range replies {
		to := calls[i].To
		switch reply.(type) {
		case nil:
			// A caller's own impatience says nothing about the peer.
			if ctx.Err() == nil && g.roster.missed(to) {
				g.env.Go(func(ctx context.Context) { g.probe(ctx, to) })
			}
		case *wire.Gone:
			replies[i] = nil
			if g.roster.gone(to, sent) {
				g.bury(to)
			}
		default:
			if g.roster.answered(to) {
				g.work.Raise()
			}
		}
	}
	return replies
}

// Question is one item of a batch, and the peer that it is for.
type Question[Q any] struct {
	To   ring.Peer
	Item Q
}

// Batching says how items of one kind travel together.
type Batching[Q, A any] struct {
	// Weight estimates an item's bytes.
	Weight func(Q) int
	Pack   func([]Q) wire.Message
	// Unpack returns the answers in a peer's reply, which may be nil.
	Unpack func(ring.Peer, wire.Message) []A
}

// Ask puts all the questions, in waves of one message a peer. Answer i is nil
// if question i met silence.
func (b Batching[Q, A]) Ask(ctx context.Context, g *Graph, questions []Question[Q]) []*A {
	type queue struct {
		to    ring.Peer
		slots []int
		sent  int
	}
	var queues []*queue
	byPeer := map[ring.Peer]*queue{}
	for i, q := range questions {
		if byPeer[q.To] == nil {
			byPeer[q.To] = &queue{to: q.To}
			queues = append(queues, byPeer[q.To])
		}
		byPeer[q.To].slots = append(byPeer[q.To].slots, i)
	}

	answers := make([]*A, len(questions))
	for began := g.env.Now(); len(queues) > 0 && g.env.Now().Sub(began).Abs() < askPatience; {
		calls := make([]wire.Call, len(queues))
		for i, q := range queues {
			items := make([]Q, 0, min(len(q.slots), wire.MaxBatch))
			for size := 0; len(items) < cap(items) && size < wire.MessageBudget; {
				item := questions[q.slots[len(items)]].Item
				items, size = append(items, item), size+b.Weight(item)
			}
			calls[i], q.sent = wire.Call{To: q.to, Request: b.Pack(items)}, len(items)
		}
		var unfinished []*queue
		for i, reply := range g.Wave(ctx, calls) {
			q, got := queues[i], b.Unpack(calls[i].To, reply)
			if len(got) == 0 || len(got) > q.sent {
				continue
			}
			for j := range got {
				answers[q.slots[j]] = &got[j]
			}
			if q.slots = q.slots[len(got):]; len(q.slots) > 0 {
				unfinished = append(unfinished, q)
			}
		}
		queues = unfinished
	}
	return answers
}

// lastAsked returns as many of the peers asked as a request may name.
func lastAsked[T ring.Peer | uint64](asked []T) []T {
	return slices.Clip(asked[max(len(asked)-wire.MaxAsked, 0):])
}

func weightOf(keys []ring.Key) (size int) {
	for _, k := range keys {
		size += k.Weight()
	}
	return size
}
