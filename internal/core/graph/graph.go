// Package graph is one peer's share of a skip graph (Aspnes and Shah). It knows keys,
// and nothing of what they stand for.
//
// Level 0 is a ring of owned intervals: each node stores a right link, which only a
// compare-and-swap or a repair changes, and claims that no node lies before it. Answers
// rest on those intervals alone. Every other link is read off the foreign nodes that
// the peer keeps between its own, and only routes.
//
// The topology holds all nodes and links under one lock, which is never held across a
// wave. One task, the linker, makes every change to the set of own nodes. The auditor
// and the reconciler look for damage, and leave its repair to the linker.
package graph

import (
	"context"
	"maps"
	"slices"

	"github.com/skipgraph/skipgraph/internal/core/member"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/timing"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

// Config describes the graph. It must be the same on all members.
type Config struct {
	Network string
	// Alphabet is 2, 4 or 16. A larger one keeps fewer links and takes more hops.
	Alphabet int
	// Successors is how many distinct peers a node links to at each level and on
	// each side, up to MaxSuccessors. One fewer than that may fail together.
	Successors int
}

// Graph is one peer's nodes and links. It is safe for concurrent use.
type Graph struct {
	local      *member.Local
	topo       *topology
	auditor    *auditor
	reconciler *reconciler
}

// New returns a graph with no node but the anchor, which waits to be linked.
func New(cfg Config, local *member.Local) *Graph {
	t := newTopology(cfg, local)
	g := &Graph{local, t, &auditor{topo: t}, &reconciler{topo: t, differences: map[ring.Peer]uint64{}}}
	local.Members.Subscribe(g.onMemberEvent)
	local.OnTick(g.onTick)
	if !local.Client {
		local.OnResume(t.onResume)
		g.Restore([]ring.Key{ring.Anchor(local.Self)})
	}
	return g
}

// Restore adds nodes of an earlier run, which other peers may still point at. It must
// be called before Run.
func (g *Graph) Restore(keys []ring.Key) {
	g.topo.update(func() {
		for _, key := range keys {
			g.topo.index.insert(key)
		}
		g.topo.beginRejoin(timing.RestartTicks)
	})
}

// OnAnchorChange has f called when the anchor's links change. It is called with the
// graph locked, and must be set before Run.
func (g *Graph) OnAnchorChange(f func()) { g.topo.index.anchorChanged = f }

// OnOwnerChange has f told of the keys that enter or leave this peer's intervals, in the same way.
func (g *Graph) OnOwnerChange(f func(ring.Span)) { g.topo.changed = f }

func (g *Graph) onMemberEvent(e member.Event) {
	g.auditor.onMemberEvent(e)
	switch {
	case e.Died():
		g.topo.onPeerDead(e.Peer)
	case e.To == member.Unknown:
		g.reconciler.forget(e.Peer)
	case e.Revived() || e.To == member.Alive && e.From != member.Unknown:
		g.topo.peerReturned.Store(true)
		g.topo.work.Raise()
	}
}

func (g *Graph) onTick(now int) {
	t := g.topo
	t.update(func() {
		if now%timing.TrimTicks == 0 {
			g.local.Members.Trim(func(p ring.Peer) bool { return t.index.neighbours[p] != nil })
		}
		t.repairs.tick(g.local.Members)
		if t.ops.unpark(g.local.Members, now%timing.ParkTicks == 0); len(t.ops.queue) > 0 || t.repairs.hasVacancies(t.restarting()) {
			t.work.Raise()
		}
	})
	if !g.local.Client {
		g.auditor.tick(now)
	}
}

// Handle answers a request of the graph's own without blocking. It returns nil for one
// that is malformed, or of another kind.
func (g *Graph) Handle(from ring.Peer, request wire.Message) wire.Message {
	switch request := request.(type) {
	case *wire.Find:
		return g.topo.answerFind(from, request)
	case *wire.Swap:
		return g.topo.answerSwap(from, request)
	case *wire.Walk:
		return g.topo.answerWalk(from, request)
	case *wire.Compare:
		return g.topo.answerCompare(from, request)
	case *wire.Inspect:
		return g.topo.answerInspect(request)
	}
	return nil
}

// ReplyToProbe implements [member.Delegate].
func (g *Graph) ReplyToProbe(from ring.Peer) *wire.Probed {
	t := g.topo
	return &wire.Probed{Digest: t.index.digestWith(from), Merging: int64(g.local.Members.Now()) < t.mergeNewsUntil.Load(), Rejoining: t.isRejoining()}
}

// HearProbed implements [member.Delegate].
func (g *Graph) HearProbed(ctx context.Context, from ring.Peer, reply *wire.Probed) {
	if t := g.topo; !g.local.Client {
		if reply.Merging {
			t.update(func() { t.repairs.sweep.wanted = true })
		}
		// While spare links are left open, the two ends of a link need not agree on it.
		if t.restarting().IsZero() {
			g.reconciler.compare(ctx, from, reply.Digest^t.index.digestWith(from))
		}
	}
}

// Join makes this peer one graph with members that have just been heard from. It
// returns once the peer is ready. If both graphs have several members, they go on
// merging in the background.
func (g *Graph) Join(ctx context.Context, members []ring.Peer) error {
	for _, p := range members {
		if p == g.local.Self {
			continue
		}
		if g.local.Members.Answered(p); !g.local.Client && !g.topo.rejoinIfAlone(p) {
			g.auditor.want(p)
		}
	}
	return g.WaitReady(ctx)
}

// RejoinIfAlone is for a request whose sender has links. If this peer has none, it
// stops claiming the whole ring, and joins the sender's graph.
func (g *Graph) RejoinIfAlone(sender ring.Peer) { g.topo.rejoinIfAlone(sender) }

// HasLinks reports whether the peer links to any other.
func (g *Graph) HasLinks() bool { return g.topo.hasLinks() }

// Ready reports whether the anchor and the restored nodes are linked. A client is
// ready once it knows a member.
func (g *Graph) Ready() bool { return g.topo.ready() }

// Incarnation changes whenever this peer's nodes have to be linked anew. It takes no lock.
func (g *Graph) Incarnation() uint64 { return g.topo.incarnation.Load() }

// WaitReady waits until Ready.
func (g *Graph) WaitReady(ctx context.Context) error { return g.local.Await(ctx, g.Ready) }

// Leave deletes every own node, the anchor last. If ctx ends first the deletes go on,
// no node can be added, and Leave may be called again.
func (g *Graph) Leave(ctx context.Context) error {
	t, anchor := g.topo, ring.Anchor(g.local.Self)
	var keys []ring.Key
	t.update(func() {
		t.ops.closed = true
		keys = slices.SortedFunc(maps.Keys(t.ops.byKey), ring.Key.Compare)
		for _, n := range t.index.tree.Items() {
			keys = append(keys, n.key)
		}
	})
	if err := g.Remove(slices.DeleteFunc(keys, func(k ring.Key) bool { return k == anchor })).Wait(ctx); err != nil {
		return err
	}
	return g.Remove([]ring.Key{anchor}).Wait(ctx)
}

// Stats is a snapshot of the graph.
type Stats struct {
	Ready bool
	// Nodes counts own nodes, with the anchor, and Pending those with work to do.
	Nodes, Pending int
	// Links counts foreign nodes, and Walks the gaps that await a walk.
	Links, Walks int
	// Repairs counts the level-0 links that were corrected.
	Repairs uint64
	// AnchorLinks are the hosts of the anchor's links.
	AnchorLinks []ring.Peer
}

// Stats returns a snapshot, in time that does not depend on the number of nodes.
func (g *Graph) Stats() Stats {
	t, s := g.topo, Stats{Ready: g.Ready()}
	t.mu.RLock()
	defer t.mu.RUnlock()
	s.Nodes, s.Pending, s.Links = t.index.tree.Len(), len(t.ops.byKey), t.index.linkCount
	s.Walks, s.Repairs = len(t.repairs.due)+len(t.repairs.vacancies), t.repaired
	if anchor := t.index.get(ring.Anchor(g.local.Self)); anchor != nil {
		s.AnchorLinks = anchor.linkedHosts()
	}
	return s
}
