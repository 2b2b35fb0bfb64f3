package sim

import (
	"context"
	"fmt"
	"testing"
	"time"
)

// Two walks can miss each other while the peers between them are still linking.
// Digests cannot show a link that both ends lack, and the audit is far too slow.
func TestACrowdOfInsertsLeavesNoLinkMissing(t *testing.T) {
	t.Parallel()
	tried := []uint64{42, 191} // these fail unless busy hosts are asked again
	for seed := range uint64(*seeds) {
		tried = append(tried, seed)
	}
	for _, seed := range tried {
		w := grown(t, Config{Seed: seed, Successors: 1 + 2*int(seed%2)}, 20)
		writing := len(w.Peers)
		for i, p := range w.Peers {
			p.Lag = time.Duration(w.Rand.Int64N(int64(time.Second)) >> w.Rand.IntN(8))
			var names []string
			for j := range 8 {
				names = append(names, fmt.Sprintf("%03d", 20*j+i))
			}
			p.Go(func(ctx context.Context) {
				_ = Sleep(ctx, time.Duration(w.Rand.Int64N(int64(4*time.Second))))
				if err := p.Index.Put(ctx, writesOf("v", names)); err != nil {
					t.Error(err)
				}
				writing--
			})
		}
		w.RunUntil(time.Hour, func() bool { return writing == 0 })
		for _, p := range w.Peers {
			p.Lag = 0
		}
		if err := w.Settle(10 * time.Second); err != nil {
			t.Errorf("seed %d: %v", seed, err)
		}
		w.Close()
	}
}

// With every peer filling one empty gap at once, no walk meets a node that is done.
func TestAStampedeLeavesNoLinkMissing(t *testing.T) {
	t.Parallel()
	for seed := range uint64(max(*seeds/4, 1)) {
		w := grown(t, Config{Seed: seed, Successors: 1 + 2*int(seed%2), Net: NetConditions{Jitter: 20 * time.Millisecond}}, 30)
		writing := len(w.Peers)
		for _, p := range w.Peers {
			names := randomNames(w, 30)
			p.Go(func(ctx context.Context) {
				if err := p.Index.Put(ctx, writesOf("v", names)); err != nil {
					t.Error(err)
				}
				writing--
			})
		}
		w.RunUntil(time.Hour, func() bool { return writing == 0 })
		if err := w.Settle(20 * time.Second); err != nil {
			t.Errorf("seed %d: %v", seed, err)
		}
		w.Close()
	}
}
