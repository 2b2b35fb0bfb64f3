package records

import (
	"context"
	"slices"

	"github.com/skipgraph/skipgraph/internal/ring"
	"github.com/skipgraph/skipgraph/internal/store"
	"github.com/skipgraph/skipgraph/internal/wire"
)

// quarantined reports whether this peer's replicas must not be served: it was
// away for longer than tombstones last, and has members to ask about that.
func (ix *Index) quarantined() bool {
	_, away := ix.clock.awaySince(ix.env.Now())
	return away && !ix.isolated.Load()
}

// reckonAbsence asks members whether they have forgotten deletions from the time
// of a long absence. If so, any replica here may be of a deleted record.
func (ix *Index) reckonAbsence(ctx context.Context, members []ring.Peer) {
	since, away := ix.clock.awaySince(ix.env.Now())
	if !away {
		return
	}
	ix.isolated.Store(len(members) == 0 && ix.graph.Stats().Ready)
	calls := make([]wire.Call, len(members))
	for i, member := range members {
		calls[i] = wire.Call{To: member, Request: &wire.Survey{}}
	}
	answered, stale := 0, false
	for _, reply := range ix.env.Wave(ctx, calls) {
		if holdings, ok := reply.(*wire.Holdings); ok {
			answered++
			stale = stale || holdings.Horizon.After(since)
		}
	}
	if stale {
		ix.cfg.Log.Warn("discarding replicas: the network has run for longer than tombstones last since this peer was part of it")
		if err := ix.discardReplicas(ctx); err != nil {
			ix.cfg.Log.Error("cannot discard stale replicas", "err", err)
			return
		}
	}
	if stale || answered > 0 && answered == len(members) {
		ix.clock.accountedFor()
		ix.saveClock(ctx)
	}
}

func (ix *Index) discardReplicas(ctx context.Context) error {
	var keys []ring.Key
	ix.mu.Lock()
	ix.catalogue.Scan(func(rep *replica) bool {
		if rep.key.Publisher != ix.cfg.Self {
			keys = append(keys, rep.key)
		}
		return true
	})
	ix.mu.Unlock()
	defer ix.epoch.Add(2)
	for chunk := range slices.Chunk(keys, chunkSize) {
		if _, err := ix.edit(ctx, chunk, func(ring.Key, store.Entry) (*store.Entry, bool) { return nil, true }); err != nil {
			return err
		}
	}
	return nil
}
