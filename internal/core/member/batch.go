package member

import (
	"context"

	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/timing"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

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
	Unpack func(wire.Message) []A
}

// Unpacking returns an Unpack for replies of one kind.
func Unpacking[M wire.Message, A any](answers func(M) []A) func(wire.Message) []A {
	return func(message wire.Message) []A {
		if reply, ok := message.(M); ok {
			return answers(reply)
		}
		return nil
	}
}

// Ask puts all the questions, in hedged waves of one message a peer. Answer i is nil
// if question i met silence.
func (b Batching[Q, A]) Ask(ctx context.Context, l *Local, questions []Question[Q]) []*A {
	began := l.Env.Now()
	return b.AskThrough(func(calls []wire.Call) []wire.Message {
		if l.Env.Now().Sub(began).Abs() >= timing.Batch {
			return make([]wire.Message, len(calls))
		}
		return l.Hedged(ctx, calls)
	}, questions)
}

// AskThrough is Ask by any kind of wave.
func (b Batching[Q, A]) AskThrough(wave func([]wire.Call) []wire.Message, questions []Question[Q]) []*A {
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
	for len(queues) > 0 {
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
		for i, reply := range wave(calls) {
			q, got := queues[i], b.Unpack(reply)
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
