package graph

import (
	"context"
	"slices"
	"time"

	"github.com/skipgraph/skipgraph/internal/env"
	"github.com/skipgraph/skipgraph/internal/ring"
	"github.com/skipgraph/skipgraph/internal/wire"
)

// HoldTicks is how long nodes are held if nobody releases them.
const HoldTicks = 30

// agenda is the own nodes that are not yet as their owner wants them.
type agenda struct {
	wishes map[ring.Key]*wish
	queue  []*wish // those that the linker is not working on
	// onHold are the wishes that join the queue on Release, or at the tick heldUntil.
	onHold    []*wish
	heldUntil int
}

// wish is the work left on one node. The linker carries a node that is entering
// all the way in, and one that is leaving all the way out, before it looks at
// present again: that is what keeps one operation on a node at a time.
type wish struct {
	key     ring.Key
	present bool
	tickets []*Ticket

	held bool
	// walked is false while the node's neighbours have yet to hear of it.
	walked bool
	// contended is set when the node's predecessor was leaving at the same time.
	contended bool
	// near is where the next search starts, after one that came close.
	near ring.Key
}

func (w *wish) search() *search {
	s := &search{target: w.key}
	s.addLead(w.near)
	w.near = ring.Key{}
	return s
}

// Ticket follows a set of changes to the own nodes.
type Ticket struct {
	g    *Graph
	left int
	done env.Signal
	// void is set if the peer was leaving, and so will not add the nodes.
	void bool
}

// Add asks for own nodes. The linker keeps trying whether or not anyone waits.
func (g *Graph) Add(keys []ring.Key) *Ticket { return g.request(keys, true) }

// Remove asks for own nodes to be deleted.
func (g *Graph) Remove(keys []ring.Key) *Ticket { return g.request(keys, false) }

func (g *Graph) request(keys []ring.Key, present bool) *Ticket {
	t := &Ticket{g: g, done: g.env.NewSignal()}
	g.mu.Lock()
	defer g.mu.Unlock()
	if t.void = present && g.leaving && len(keys) > 0; t.void {
		return t
	}
	for _, key := range keys {
		if g.wishes[key] == nil && (g.get(key) != nil) == present {
			continue
		}
		w := g.wishFor(key)
		if w.present = present; w.held {
			g.releaseHeld()
		}
		w.tickets = append(w.tickets, t)
		t.left++
	}
	if t.left > 0 {
		g.work.Raise()
	}
	return t
}

// Hold is Add for nodes that are to wait for Release, so that peers which have
// many nodes for one part of the graph can take turns.
func (g *Graph) Hold(keys []ring.Key) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.leaving {
		return
	}
	if len(g.onHold) == 0 {
		g.heldUntil = g.roster.now() + HoldTicks
	}
	for _, key := range keys {
		if w := g.wishes[key]; w != nil {
			w.present = true
		} else if g.get(key) == nil {
			w = g.newWish(key)
			w.held, g.onHold = true, append(g.onHold, w)
		}
	}
}

// Release has all held nodes linked.
func (g *Graph) Release() {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.releaseHeld()
}

// ReleaseWith is Release if the given node is among those held.
func (g *Graph) ReleaseWith(key ring.Key) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if w := g.wishes[key]; w != nil && w.held {
		g.releaseHeld()
	}
}

func (g *Graph) releaseHeld() {
	if len(g.onHold) == 0 {
		return
	}
	for _, w := range g.onHold {
		w.held = false
	}
	g.queue, g.onHold = append(g.queue, g.onHold...), nil
	g.work.Raise()
}

// Wait returns once every change is done, or a later one of the same node is.
func (t *Ticket) Wait(ctx context.Context) error {
	for {
		t.g.mu.RLock()
		left := t.left
		t.g.mu.RUnlock()
		if left == 0 && !t.void {
			return nil
		}
		if t.void || t.g.stopped.Load() {
			return ErrStopped
		}
		if err := t.done.Wait(ctx, time.Second); err != nil {
			return err
		}
	}
}

// IsLinked reports whether an own node is live, and known to its neighbours.
func (g *Graph) IsLinked(key ring.Key) bool {
	g.mu.RLock()
	defer g.mu.RUnlock()
	return g.wishes[key] == nil && g.get(key) != nil
}

func (a *agenda) isLinking(n *node) bool {
	w := a.wishes[n.key]
	return w != nil && w.present && !w.walked
}

func (a *agenda) wishFor(key ring.Key) *wish {
	w := a.wishes[key]
	if w == nil {
		w = a.newWish(key)
		a.queue = append(a.queue, w)
	}
	return w
}

func (a *agenda) newWish(key ring.Key) *wish {
	if a.wishes == nil {
		a.wishes = map[ring.Key]*wish{}
	}
	w := &wish{key: key, present: true}
	a.wishes[key] = w
	return w
}

// take returns the oldest wishes, in the order of their keys.
func (a *agenda) take(limit int) []*wish {
	count := min(limit, len(a.queue))
	batch := slices.Clone(a.queue[:count])
	clear(a.queue[:count])
	a.queue = a.queue[count:]
	slices.SortFunc(batch, func(a, b *wish) int { return a.key.Compare(b.key) })
	return batch
}

// settle ends the wishes that are met and queues the rest again. It reports
// whether any was met.
func (g *Graph) settle(batch []*wish) (progress bool) {
	for _, w := range batch {
		n := g.get(w.key)
		met := n == nil
		if w.present {
			met = n != nil && n.state == wire.Live && w.walked
		}
		if !met {
			g.queue = append(g.queue, w)
			continue
		}
		progress = true
		delete(g.wishes, w.key)
		for _, t := range w.tickets {
			if t.left--; t.left == 0 {
				t.done.Raise()
			}
		}
	}
	if len(g.wishes) == 0 {
		g.agenda = agenda{} // a map never gives its memory back
	}
	return progress
}

// Backlog returns how many own nodes have work left on them.
func (g *Graph) Backlog() int {
	g.mu.RLock()
	defer g.mu.RUnlock()
	return len(g.wishes)
}
