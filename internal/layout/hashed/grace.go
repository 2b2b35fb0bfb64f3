package hashed

import (
	"context"
	"errors"
	"slices"
	"sync/atomic"

	"github.com/skipgraph/skipgraph/internal/records"
	"github.com/skipgraph/skipgraph/internal/ring"
	"github.com/skipgraph/skipgraph/internal/store"
	"github.com/skipgraph/skipgraph/internal/timing"
	"github.com/skipgraph/skipgraph/internal/wire"
)

// tombstoneGrace ages tombstones, and keeps a host that was away for longer than they
// last from bringing deleted records back.
type tombstoneGrace struct {
	store  *replicaStore
	placer *placer
	// isolated is set while there is no member to ask about a long absence.
	isolated atomic.Bool
}

// run is the task that counts running time. An expired record loses its value and
// becomes a tombstone, since it must still hide older versions.
func (g *tombstoneGrace) run(ctx context.Context) {
	local, clock := g.store.base.Local, g.store.clock
	remains := func(e store.Entry) *store.Entry {
		return &store.Entry{Record: e.Brief(), Hosted: e.Hosted, Since: clock.Running()}
	}
	for local.Env.Sleep(ctx, timing.Tick) == nil && !local.Stopped() {
		if clock.Advance(local.Env.Now()) {
			g.saveClock(ctx)
		}
		db := g.store.base.DB
		err := errors.Join(db.Expire(ctx, local.Env.Now(), remains, g.store.committed), db.Collect(ctx, clock.Running()-clock.Life, g.store.committed))
		if err != nil && ctx.Err() == nil {
			local.Log.Error("cannot remove expired records", "err", err)
		}
	}
}

func (g *tombstoneGrace) saveClock(ctx context.Context) {
	if err := g.store.clock.Save(ctx); err != nil && ctx.Err() == nil {
		g.store.base.Local.Log.Error("cannot save the running time", "err", err)
	}
}

// pending reports whether a long absence has yet to be checked.
func (g *tombstoneGrace) pending() bool {
	_, away := g.store.clock.AwaySince(g.store.base.Local.Env.Now())
	return away
}

// quarantined reports whether this peer's replicas must not be served until then.
func (g *tombstoneGrace) quarantined() bool { return g.pending() && !g.isolated.Load() }

// check asks members whether they have forgotten deletions from the time of a long
// absence. If so, any replica here may be of a deleted record, and all are discarded.
func (g *tombstoneGrace) check(ctx context.Context, members []ring.Peer) {
	local := g.store.base.Local
	since, away := g.store.clock.AwaySince(local.Env.Now())
	if !away {
		return
	}
	g.isolated.Store(len(members) == 0 && g.store.base.Graph.Ready())
	answered, stale := 0, false
	for _, reply := range local.Env.Wave(ctx, wire.ToEach(members, &wire.Survey{})) {
		if holdings, ok := reply.(*wire.Holdings); ok {
			answered++
			stale = stale || holdings.Horizon.After(since)
		}
	}
	if stale {
		local.Log.Warn("discarding replicas: the network has run for longer than tombstones last since this peer was part of it")
		defer g.placer.newEpoch()
		for chunk := range slices.Chunk(g.store.index.foreign(), records.ChunkSize) {
			if err := g.store.editVersions(ctx, chunk, func(ring.Key, store.Entry) (*store.Entry, bool) { return nil, true }); err != nil {
				local.Log.Error("cannot discard stale replicas", "err", err)
				return
			}
		}
	}
	if stale || answered > 0 && answered == len(members) {
		g.store.clock.ClearAbsence()
		g.saveClock(ctx)
	}
}
