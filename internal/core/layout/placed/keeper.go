package placed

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

// Keeper applies the rules for what a host keeps. It ages tombstones, and keeps a host
// that was away for longer than they last from bringing deleted records back.
type Keeper struct {
	Base   *records.Base
	Clock  *records.Clock
	Placer *Placer
	// Discard deletes all that this peer holds of other publishers.
	Discard func(context.Context) error
	// isolated is set while there is no member to ask about a long absence.
	isolated atomic.Bool
}

// Run is the task that counts running time. It calls onTick after each tick.
func (k *Keeper) Run(ctx context.Context, onTick func(context.Context) error) {
	local := k.Base.Local
	for local.Env.Sleep(ctx, timing.Tick) == nil && !local.Stopped() {
		if k.Clock.Advance(local.Env.Now()) {
			k.SaveClock(ctx)
		}
		if err := onTick(ctx); err != nil && ctx.Err() == nil {
			local.Log.Error("cannot tidy the store", "err", err)
		}
	}
}

// Remains returns what is kept of a record that has expired. It loses its value and
// becomes a tombstone, since it must still hide older versions.
func (k *Keeper) Remains(e store.Entry) *store.Entry {
	return &store.Entry{Record: e.Brief(), Hosted: e.Hosted, Since: k.Clock.Running()}
}

// Collectable returns the running time before which a stored tombstone is no longer needed.
func (k *Keeper) Collectable() time.Duration { return k.Clock.Running() - k.Clock.Life }

// SaveClock stores the running time, or logs why it cannot.
func (k *Keeper) SaveClock(ctx context.Context) {
	if err := k.Clock.Save(ctx); err != nil && ctx.Err() == nil {
		k.Base.Local.Log.Error("cannot save the running time", "err", err)
	}
}

// Holdings returns a reply with what this host says of itself.
func (k *Keeper) Holdings() *wire.Holdings {
	return &wire.Holdings{Epoch: k.Placer.Epoch(), Horizon: k.Clock.Horizon(k.Base.Local.Env.Now())}
}

// Pending reports whether a long absence has yet to be checked.
func (k *Keeper) Pending() bool {
	_, away := k.Clock.AwaySince(k.Base.Local.Env.Now())
	return away
}

// Quarantined reports whether this peer's replicas must not be served until then.
func (k *Keeper) Quarantined() bool { return k.Pending() && !k.isolated.Load() }

// Check asks members whether they have forgotten deletions from the time of a long
// absence. If so, any replica here may be of a deleted record, and all are discarded.
func (k *Keeper) Check(ctx context.Context, members []ring.Peer) {
	local := k.Base.Local
	since, away := k.Clock.AwaySince(local.Env.Now())
	if !away {
		return
	}
	k.isolated.Store(len(members) == 0 && k.Base.Graph.Ready())
	answered, stale := 0, false
	for _, reply := range local.Env.Wave(ctx, wire.ToEach(members, &wire.Survey{})) {
		if holdings, ok := reply.(*wire.Holdings); ok {
			answered++
			stale = stale || holdings.Horizon.After(since)
		}
	}
	if stale {
		local.Log.Warn("discarding replicas: the network has run for longer than tombstones last since this peer was part of it")
		defer k.Placer.NewEpoch()
		if err := k.Discard(ctx); err != nil {
			local.Log.Error("cannot discard stale replicas", "err", err)
			return
		}
	}
	if stale || answered > 0 && answered == len(members) {
		k.Clock.ClearAbsence()
		k.SaveClock(ctx)
	}
}
