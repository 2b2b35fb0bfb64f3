package graph

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/skipgraph/skipgraph/internal/ring"
	"github.com/skipgraph/skipgraph/internal/wire"
)

// How many ticks returning nodes wait for a predecessor that is returning too.
// A joiner's wait is longer, since it is usually only racing other joiners.
const (
	restartPatience = 2
	joinPatience    = 12
)

// longPause is how long a peer may stand still before others could have given it up.
const longPause = (giveUpTicks - 2) * tick

// beginReturn stops vouching for any interval until each own node has been
// linked again.
func (g *Graph) beginReturn(patience int) {
	g.era++
	g.returnedAt = g.roster.now() + patience
	g.nodes.Scan(func(n *node) bool {
		n.right = ring.Key{}
		g.setState(n, wire.Rejoining)
		g.wishFor(n.key).walked = false
		return true
	})
	g.cfg.Changed(ring.Span{From: ring.Start, To: ring.End})
	g.work.Raise()
}

// noticePause begins a return if this peer has been suspended. It goes by the
// wall clock, because the monotonic one stops while a machine sleeps.
func (g *Graph) noticePause() {
	paused := func() bool {
		last := g.lastTick.Load()
		return last != 0 && time.Duration(g.env.Now().UnixNano()-last) > longPause
	}
	if !paused() {
		return
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	if paused() {
		g.cfg.Log.Info("resumed after a long pause; linking again")
		g.beginReturn(restartPatience)
		g.lastTick.Store(g.env.Now().UnixNano())
	}
}

// rejoinIfAlone joins the graph of a member that has just been heard from, if
// this peer is a ring of its own. Swaps put its nodes exactly in place, which a
// merge does only after some passes.
func (g *Graph) rejoinIfAlone(member ring.Peer) bool {
	if member == g.self || g.isLinked() {
		return false
	}
	g.welcome(member)
	g.mu.Lock()
	defer g.mu.Unlock()
	if !g.alone() {
		return false
	}
	g.roster.distrustLosses()
	if g.returning < g.nodes.Len() || g.returnedAt <= g.roster.now() && g.returning == 0 {
		g.beginReturn(joinPatience)
	} else {
		g.era++ // a search that found nobody must not found a ring now
	}
	return true
}

// welcome notes that a peer acts as a member, even one that was given up.
func (g *Graph) welcome(p ring.Peer) {
	if p == g.self {
		return
	}
	late := g.roster.justLeft(p)
	if g.roster.admit(p) {
		g.work.Raise()
	}
	// A request that a farewell overtook would leave a silent member behind.
	if late && g.roster.farewell(p, true) {
		g.env.Go(func(ctx context.Context) { g.confirmFarewell(ctx, p) })
	}
}

// Join makes this peer one graph with the given members, which have just been
// heard from. It returns once the peer is ready; a merge of two graphs that both
// have several members goes on in the background.
func (g *Graph) Join(ctx context.Context, members []ring.Peer) error {
	for _, member := range members {
		if member == g.self {
			continue
		}
		g.welcome(member)
		g.roster.answered(member)
		if !g.cfg.Client && !g.rejoinIfAlone(member) {
			g.roster.wantAudit(member)
		}
	}
	if g.cfg.Client {
		g.env.Go(g.meetMembers)
	}
	return g.WaitReady(ctx)
}

// clientContacts is how many members a client likes to know.
const clientContacts = 8

// meetMembers keeps a client, which has no links, from depending on one contact.
func (g *Graph) meetMembers(ctx context.Context) {
	if known, _, _ := g.roster.census(); len(known) > 0 && len(known) < clientContacts {
		_, _ = g.Read(ctx, Query{Window: ring.Span{From: ring.Start, To: ring.FirstName}, Want: clientContacts}) // whoever answers is met
	}
}

// callRoll tries the peers of an earlier run. If all are silent they count as
// lost at once, so that the first peer to restart does not wait for the others.
// Otherwise the graph may still hold them, and they get the usual time.
func (g *Graph) callRoll(ctx context.Context, remembered []ring.Peer) {
	var calls []wire.Call
	for _, p := range remembered {
		if p != g.self && g.cfg.Allow(p) {
			calls = append(calls, wire.Call{To: p, Request: &wire.Probe{}})
		}
	}
	if len(calls) == 0 {
		return
	}
	isAlive := func(reply wire.Message) bool {
		_, alive := reply.(*wire.Probed)
		return alive
	}
	replies, silent := g.env.Wave(ctx, calls), lost
	if slices.ContainsFunc(replies, isAlive) {
		silent = suspect
	}
	for i, reply := range replies {
		if isAlive(reply) {
			g.roster.answered(calls[i].To)
		} else {
			g.roster.remember(calls[i].To, silent)
		}
	}
}

// Pause stops answering, and tells the other peers not to wait for this one.
func (g *Graph) Pause(ctx context.Context) { g.stop(ctx, false) }

// Leave deletes every own node, the anchor last, and stops. If ctx ends first
// the deletes go on, no node can be added, and Leave may be called again.
func (g *Graph) Leave(ctx context.Context) error {
	anchor := ring.Anchor(g.self)
	g.mu.Lock()
	g.leaving = true
	keys := slices.SortedFunc(maps.Keys(g.wishes), ring.Key.Compare)
	g.nodes.Scan(func(n *node) bool {
		keys = append(keys, n.key)
		return true
	})
	g.mu.Unlock()

	for _, batch := range [...][]ring.Key{slices.DeleteFunc(keys, func(k ring.Key) bool { return k == anchor }), {anchor}} {
		if err := g.Remove(batch).Wait(ctx); err != nil {
			return err
		}
	}
	g.stop(ctx, true)
	return nil
}

func (g *Graph) stop(ctx context.Context, forGood bool) {
	if g.stopped.Swap(true) || g.cfg.Client {
		return
	}
	var calls []wire.Call
	known, _, _ := g.roster.census()
	for _, p := range known {
		calls = append(calls, wire.Call{To: p, Request: &wire.Probe{Rumours: []ring.Peer{g.self}, ForGood: forGood}})
	}
	g.Wave(ctx, calls)
}

// absent reports whether a peer is to be treated as if it had no nodes. Being
// named by someone else makes a lost peer worth another probe.
func (g *Graph) absent(p ring.Peer) bool { return !g.cfg.Allow(p) || g.roster.nudge(p) }

// IsLost reports whether a peer has been given up.
func (g *Graph) IsLost(p ring.Peer) bool { return g.roster.isLost(p) }

// RosterVersion changes whenever a peer is given up or comes back.
func (g *Graph) RosterVersion() uint64 { return g.roster.changes() }
