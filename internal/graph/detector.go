package graph

import (
	"context"
	"slices"
	"time"

	"github.com/skipgraph/skipgraph/internal/ring"
	"github.com/skipgraph/skipgraph/internal/wire"
)

// tick is the failure detector's unit of time. It counts ticks and not seconds,
// so a pause of this peer, or a jump of its clock, gets nobody given up.
const tick = time.Second

// watch is the task that probes other peers and starts repairs.
func (g *Graph) watch(ctx context.Context) {
	for g.env.Sleep(ctx, tick) == nil && !g.stopped.Load() {
		g.noticePause()
		g.lastTick.Store(g.env.Now().UnixNano())

		g.mu.Lock()
		linked := func(p ring.Peer) bool { return g.neighbours[p] != nil }
		plan := g.roster.advance(linked, g.cfg.Allow)
		g.startSweep(plan.now)
		g.resumeChores()
		if plan.now >= g.heldUntil {
			g.releaseHeld()
		}
		g.mu.Unlock()

		for _, p := range plan.giveUp {
			g.bury(p)
		}
		for _, p := range plan.probe {
			g.env.Go(func(ctx context.Context) { g.probe(ctx, p) })
		}
		if plan.audit.IsZero() && plan.now%auditEvery == 0 {
			plan.audit = g.roster.pick(g.env.Uint64(), nil)
		}
		switch {
		case plan.audit.IsZero():
		case g.cfg.Client:
			g.env.Go(g.meetMembers)
		case !g.rejoinIfLive(plan.audit):
			g.env.Go(func(ctx context.Context) { g.audit(ctx, plan.audit) })
		}
	}
}

// rejoinIfLive is rejoinIfAlone for a peer that is not already doing so.
func (g *Graph) rejoinIfLive(member ring.Peer) bool {
	g.mu.RLock()
	settled := g.ready()
	g.mu.RUnlock()
	return settled && g.roster.isWell(member) && g.rejoinIfAlone(member)
}

func (g *Graph) probe(ctx context.Context, p ring.Peer) {
	reply, alive := g.send(ctx, []wire.Call{{To: p, Request: &wire.Probe{Rumours: g.roster.rumours()}}})[0].(*wire.Probed)
	if !alive || g.cfg.Client {
		return
	}
	g.mu.Lock()
	difference := reply.Digest ^ g.digestWith(p)
	g.sweep.wanted = g.sweep.wanted || reply.Merging
	g.mu.Unlock()

	// Writes in flight make digests differ too, but never twice in the same way.
	if g.roster.differsAgain(p, difference) {
		g.reconcile(ctx, p)
		g.roster.reconciled(p)
	}
}

func (x *index) digestWith(p ring.Peer) uint64 {
	if nb := x.neighbours[p]; nb != nil {
		return nb.digest
	}
	return 0
}

func (g *Graph) answerProbe(from ring.Peer, request *wire.Probe) wire.Message {
	if len(request.Rumours) > wire.MaxRumours {
		return nil
	}
	for _, p := range request.Rumours {
		if p != from {
			g.roster.doubt(p)
		}
	}
	// A farewell may be a late one from an earlier run, so it is checked.
	if slices.Contains(request.Rumours, from) && g.roster.farewell(from, request.ForGood) {
		g.env.Go(func(ctx context.Context) { g.confirmFarewell(ctx, from) })
	}
	g.mu.RLock()
	defer g.mu.RUnlock()
	return &wire.Probed{Digest: g.digestWith(from), Merging: g.roster.now() < g.sweep.newsUntil}
}

func (g *Graph) confirmFarewell(ctx context.Context, p ring.Peer) {
	sent := g.roster.stamp()
	if _, alive := g.env.Wave(ctx, []wire.Call{{To: p, Request: &wire.Probe{}}})[0].(*wire.Probed); alive {
		g.roster.answered(p)
	} else if ctx.Err() == nil && g.roster.gone(p, sent) {
		g.bury(p)
	}
}
