package graph

import (
	"context"
	"slices"
	"sync/atomic"

	"github.com/skipgraph/skipgraph/internal/core/env"
	"github.com/skipgraph/skipgraph/internal/core/member"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/timing"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

// opQueue holds the pending inserts and deletes of own nodes.
type opQueue struct {
	byKey map[ring.Key]*linkOp
	queue []*linkOp // those that the linker is not working on
	// parked are those that wait for a silent peer. They are set aside, so that their
	// searches do not slow the rounds of the others.
	parked []*linkOp
	// closed is set once the peer is leaving, and takes no more inserts.
	closed bool
}

// linkOp is the work left on one node. The linker takes an entering node all the way
// in, and a leaving one all the way out, before it looks at present again. So a node
// has one operation at a time, however often its owner changes its mind.
type linkOp struct {
	key     ring.Key
	present bool
	tickets []*Ticket

	// walked is false until the node's neighbours have heard of it.
	walked bool
	// contended is set when the node's predecessor was leaving at the same time.
	contended bool
	// waitsFor is the silent peer that the node's last round could not do without.
	waitsFor ring.Peer
	// near is where the next search starts, after one that came close.
	near ring.Key
}

func (op *linkOp) search() *search {
	s := &search{target: op.key}
	s.AddLead(op.near)
	op.near = ring.Key{}
	return s
}

// opFor returns a node's operation, or queues an insert if it has none.
func (q *opQueue) opFor(key ring.Key) *linkOp {
	op := q.byKey[key]
	if op == nil {
		if q.byKey == nil {
			q.byKey = map[ring.Key]*linkOp{}
		}
		op = &linkOp{key: key, present: true}
		q.byKey[key], q.queue = op, append(q.queue, op)
	}
	return op
}

func (q *opQueue) isLinking(n *node) bool {
	op := q.byKey[n.key]
	return op != nil && op.present && !op.walked
}

// take returns the oldest operations, in the order of their keys.
func (q *opQueue) take(limit int) []*linkOp {
	count := min(limit, len(q.queue))
	batch := slices.Clone(q.queue[:count])
	clear(q.queue[:count])
	q.queue = q.queue[count:]
	slices.SortFunc(batch, func(a, b *linkOp) int { return a.key.Compare(b.key) })
	return batch
}

// unpark queues the parked operations whose peers have answered or died. With all set it
// queues the rest too, since the graph may have changed around them.
func (q *opQueue) unpark(members *member.Table, all bool) {
	q.parked = slices.DeleteFunc(q.parked, func(op *linkOp) bool {
		if s := members.Status(op.waitsFor); !all && !s.State.IsDown() && (s.Late || s.Failing) {
			return false
		}
		op.waitsFor, q.queue = ring.Peer{}, append(q.queue, op)
		return true
	})
}

// settle ends the operations that are done, queues the rest again, and reports whether
// any was done.
func (q *opQueue) settle(batch []*linkOp, index *nodeIndex) (progress bool) {
	for _, op := range batch {
		n := index.get(op.key)
		done := n == nil
		if op.present {
			done = n != nil && n.state == wire.Live && op.walked
		}
		if !done && op.waitsFor.IsZero() {
			q.queue = append(q.queue, op)
			continue
		} else if !done {
			q.parked = append(q.parked, op)
			continue
		}
		progress = true
		delete(q.byKey, op.key)
		for _, ticket := range op.tickets {
			if ticket.left.Add(-1) == 0 {
				ticket.done.Raise()
			}
		}
	}
	if len(q.byKey) == 0 {
		q.byKey, q.queue = nil, nil // a map never gives its memory back
	}
	return progress
}

// Ticket follows a set of changes to the own nodes.
type Ticket struct {
	local *member.Local
	left  atomic.Int64
	done  env.Signal
	// refused is set if the peer was leaving, and so will not add the nodes.
	refused bool
}

// Wait returns once every change is done, or a later change of the same node is.
func (t *Ticket) Wait(ctx context.Context) error {
	for t.refused || t.left.Load() > 0 {
		if t.refused || t.local.Stopped() {
			return member.ErrStopped
		}
		if err := t.done.Wait(ctx, timing.Tick); err != nil {
			return err
		}
	}
	return nil
}

// Add asks for own nodes. The linker keeps trying whether or not anyone waits.
func (g *Graph) Add(keys []ring.Key) *Ticket { return g.topo.request(keys, true) }

// Remove asks for own nodes to be deleted.
func (g *Graph) Remove(keys []ring.Key) *Ticket { return g.topo.request(keys, false) }

func (t *topology) request(keys []ring.Key, present bool) *Ticket {
	ticket := &Ticket{local: t.local, done: t.local.Env.NewSignal()}
	t.mu.Lock()
	defer t.mu.Unlock()
	if ticket.refused = present && t.ops.closed && len(keys) > 0; ticket.refused {
		return ticket
	}
	for _, key := range keys {
		if t.ops.byKey[key] != nil || (t.index.get(key) != nil) != present {
			op := t.ops.opFor(key)
			op.present, op.tickets = present, append(op.tickets, ticket)
			ticket.left.Add(1)
		}
	}
	if ticket.left.Load() > 0 {
		t.work.Raise()
	}
	return ticket
}

// Lookup reports whether a key is an own node or on its way in or out, and whether it
// is linked: live, and known to its neighbours.
func (g *Graph) Lookup(key ring.Key) (known, linked bool) {
	g.topo.mu.RLock()
	defer g.topo.mu.RUnlock()
	busy, held := g.topo.ops.byKey[key] != nil, g.topo.index.get(key) != nil
	return busy || held, held && !busy
}

// Backlog returns how many own nodes have work left on them.
func (g *Graph) Backlog() int {
	g.topo.mu.RLock()
	defer g.topo.mu.RUnlock()
	return len(g.topo.ops.byKey)
}
