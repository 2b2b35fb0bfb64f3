package bucket

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/store"
	"github.com/skipgraph/skipgraph/internal/core/timing"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

// keeper applies the rules for what a host keeps. It ages tombstones, and keeps a host
// that was away for longer than they last from bringing deleted records back.
type keeper struct {
	base   *records.Base
	clock  *records.Clock
	placer *placer
	// discard deletes all that this peer holds of other publishers.
	discard func(context.Context) error
	// isolated is set while there is no member to ask about a long absence.
	isolated atomic.Bool
}

// run is the task that counts running time. It calls onTick after each tick.
func (k *keeper) run(ctx context.Context, onTick func(context.Context) error) {
	local := k.base.Local
	for local.Env.Sleep(ctx, timing.Tick) == nil && !local.Stopped() {
		if k.clock.Advance(local.Env.Now()) {
			k.saveClock(ctx)
		}
		if err := onTick(ctx); err != nil && ctx.Err() == nil {
			local.Log.Error("cannot tidy the store", "err", err)
		}
	}
}

// remains returns what is kept of a record that has expired. It loses its value and
// becomes a tombstone, since it must still hide older versions.
func (k *keeper) remains(e store.Entry) *store.Entry {
	return &store.Entry{Record: e.Brief(), Hosted: e.Hosted, Since: k.clock.Running()}
}

// collectable returns the running time before which a stored tombstone is no longer needed.
func (k *keeper) collectable() time.Duration { return k.clock.Running() - k.clock.Life }

// saveClock stores the running time, or logs why it cannot.
func (k *keeper) saveClock(ctx context.Context) {
	if err := k.clock.Save(ctx); err != nil && ctx.Err() == nil {
		k.base.Local.Log.Error("cannot save the running time", "err", err)
	}
}

// holdings returns a reply with what this host says of itself.
func (k *keeper) holdings() *wire.Holdings {
	return &wire.Holdings{Epoch: k.placer.epoch(), Horizon: k.clock.Horizon(k.base.Local.Env.Now())}
}

// pending reports whether a long absence has yet to be checked.
func (k *keeper) pending() bool {
	_, away := k.clock.AwaySince(k.base.Local.Env.Now())
	return away
}

// quarantined reports whether this peer's replicas must not be served until then.
func (k *keeper) quarantined() bool { return k.pending() && !k.isolated.Load() }

// check asks members whether they have forgotten deletions from the time of a long
// absence. If so, any replica here may be of a deleted record, and all are discarded.
func (k *keeper) check(ctx context.Context, members []ring.Peer) {
	local := k.base.Local
	since, away := k.clock.AwaySince(local.Env.Now())
	if !away {
		return
	}
	k.isolated.Store(len(members) == 0 && k.base.Graph.Ready())
	answered, stale := 0, false
	for _, reply := range local.Env.Wave(ctx, wire.ToEach(members, &wire.Survey{})) {
		if holdings, ok := reply.(*wire.Holdings); ok {
			answered++
			stale = stale || holdings.Horizon.After(since)
		}
	}
	if stale {
		local.Log.Warn("discarding replicas: the network has run for longer than tombstones last since this peer was part of it")
		defer k.placer.newEpoch()
		if err := k.discard(ctx); err != nil {
			local.Log.Error("cannot discard stale replicas", "err", err)
			return
		}
	}
	if stale || answered > 0 && answered == len(members) {
		k.clock.ClearAbsence()
		k.saveClock(ctx)
	}
}
