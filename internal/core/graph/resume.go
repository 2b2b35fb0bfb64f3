package graph

import (
	"context"

	"github.com/skipgraph/skipgraph/internal/core/timing"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

// onResume is called after a pause in which others may have declared this peer dead, and
// taken over its intervals. It claims none until it knows.
func (t *topology) onResume() {
	t.update(func() { t.resuming.Add(1) })
	t.local.Env.Go(func(ctx context.Context) {
		kept := t.wasKept(ctx)
		t.update(func() {
			if !kept {
				t.local.Log.Info("other peers may have declared this one dead; linking again")
				t.beginRejoin(timing.RestartTicks)
			}
			t.resuming.Add(-1)
		})
		t.work.Raise()
	})
}

// wasKept reports whether no member has dropped this peer. It does without a few silent
// neighbours, since the others would have dropped it at about the same time.
func (t *topology) wasKept(ctx context.Context) bool {
	members := t.local.Members.Snapshot().Up
	answered, silent := 0, 0
	for i, message := range t.local.Wave(ctx, wire.ToEach(members, &wire.Probe{Rejoining: true})) {
		digest := t.index.digestWith(members[i])
		switch reply, ok := message.(*wire.Probed); {
		case !ok && digest != 0:
			silent++
		case !ok:
		case reply.Dropped:
			return false
		case !reply.Kept && reply.Digest != digest: // it has forgotten this peer, and its links to it
			return false
		default:
			answered++
		}
	}
	return silent == 0 || answered > 0 && silent < t.index.successors
}
