package member

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/env"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/timing"
)

// Combiner puts the questions that many tasks have for one peer into one message. So each
// task can be straight-line code about one bucket, and a thousand of them still cost a few
// requests and syncs. It is safe for concurrent use.
type Combiner[Q, A any] struct {
	Batching[Q, A]
	Local *Local
	// Most bounds the questions that are under way at one peer for one batch.
	Most int

	mu sync.Mutex
	// queues has the questions that wait for their peer's next message.
	queues map[ring.Peer][]queued[Q, A]
}

type queued[Q, A any] struct {
	item Q
	// It is question number slot of the asker.
	asker *asker[A]
	slot  int
}

// asker is one call of Ask. The combiner's lock guards it.
type asker[A any] struct {
	answers []*A
	left    int
	wake    env.Signal
}

// Ask is [Batching.Ask]. If enough is set, then once that holds of the answers so far, the
// rest are waited for only a moment longer.
func (c *Combiner[Q, A]) Ask(ctx context.Context, questions []Question[Q], enough func([]*A) bool) []*A {
	world := c.Local.Env
	a, began := c.enqueue(questions), world.Now()
	for {
		answers, complete := c.answersOf(a)
		if complete || ctx.Err() != nil || c.Local.Stopped() {
			return answers
		}
		if enough != nil && enough(answers) {
			return c.awaitStragglers(ctx, a, min(world.Now().Sub(began).Abs(), timing.MinHedge))
		}
		_ = a.wake.Wait(ctx, timing.Tick) // the loop looks at ctx
	}
}

func (c *Combiner[Q, A]) awaitStragglers(ctx context.Context, a *asker[A], patience time.Duration) []*A {
	answers, complete := c.answersOf(a)
	for range 2 { // the first wait may end at once, for an answer that has been seen
		if !complete && a.wake.Wait(ctx, patience/2) == nil {
			answers, complete = c.answersOf(a)
		}
	}
	return answers
}

func (c *Combiner[Q, A]) answersOf(a *asker[A]) (answers []*A, complete bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.Clone(a.answers), a.left == 0
}

// Tell is Ask for a caller that needs no answer. It does not block.
func (c *Combiner[Q, A]) Tell(questions []Question[Q]) { c.enqueue(questions) }

func (c *Combiner[Q, A]) enqueue(questions []Question[Q]) *asker[A] {
	a := &asker[A]{answers: make([]*A, len(questions)), left: len(questions), wake: c.Local.Env.NewSignal()}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.queues == nil {
		c.queues = map[ring.Peer][]queued[Q, A]{}
	}
	for slot, q := range questions {
		if len(c.queues[q.To]) == 0 {
			c.Local.Env.Go(func(ctx context.Context) { c.flush(ctx, q.To) })
		}
		c.queues[q.To] = append(c.queues[q.To], queued[Q, A]{q.Item, a, slot})
	}
	return a
}

// flush waits a moment for more questions, and puts them all. Later ones do not wait for
// its reply, since that may take as long as a lost message does.
func (c *Combiner[Q, A]) flush(ctx context.Context, to ring.Peer) {
	_ = c.Local.Env.Sleep(ctx, timing.Linger) // if ctx has ended, all meet silence
	c.mu.Lock()
	queue := c.queues[to]
	delete(c.queues, to)
	c.mu.Unlock()
	for batch := range slices.Chunk(queue, c.Most) {
		questions := make([]Question[Q], len(batch))
		for i, q := range batch {
			questions[i] = Question[Q]{to, q.item}
		}
		answers := c.Batching.Ask(ctx, c.Local, questions)
		c.mu.Lock()
		for i, q := range batch {
			q.asker.answers[q.slot] = answers[i]
			q.asker.left--
			q.asker.wake.Raise()
		}
		c.mu.Unlock()
	}
}

// ToEach returns the questions that put one item to all the peers.
func ToEach[Q any](peers []ring.Peer, item Q) []Question[Q] {
	questions := make([]Question[Q], len(peers))
	for i, p := range peers {
		questions[i] = Question[Q]{p, item}
	}
	return questions
}
