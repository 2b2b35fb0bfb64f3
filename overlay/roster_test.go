package overlay_test

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"
	mocknet "github.com/libp2p/go-libp2p/p2p/net/mock"

	"github.com/skipgraph/skipgraph/hybrid"
	"github.com/skipgraph/skipgraph/overlay"
)

// watchedPlacement counts the members that it had been told of when it first placed "name".
type watchedPlacement struct {
	overlay.Placement
	observed, placedAmong atomic.Int64
	placed                sync.Once
}

func (p *watchedPlacement) Observe(members []peer.ID) {
	p.Placement.Observe(members)
	p.observed.Store(int64(len(members)))
}

func (p *watchedPlacement) Hosts(ctx context.Context, names []string, n int, skip func(peer.ID) bool) ([][]peer.ID, error) {
	if slices.Contains(names, "name") {
		p.placed.Do(func() { p.placedAmong.Store(p.observed.Load()) })
	}
	return p.Placement.Hosts(ctx, names, n, skip)
}

func TestAWriteIsPlacedAmongMembersThatHaveJustJoined(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		watched := &watchedPlacement{Placement: hybrid.New()}
		first, _ := justJoined(t, watched)
		must(t, first.Put(within(t, time.Minute), "name", nil))
		if got := watched.placedAmong.Load(); got != 2 {
			t.Errorf("the placement knew of %d other members, want 2", got)
		}
	})
}

func TestAWriteToABucketOutlivesAMemberThatOthersHaveJustJoined(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		first, others := justJoined(t, hybrid.New(), overlay.WithBuckets(16))
		must(t, first.Put(within(t, time.Minute), "name", []byte("kept")))
		must(t, first.Close())
		must(t, holds(t, others[0], "name", "kept"))
	})
}

// justJoined returns a node that has written as a network of one, and two that have joined it since.
func justJoined(t *testing.T, p overlay.Placement, options ...overlay.Option) (first *overlay.Node, others []*overlay.Node) {
	wires, err := mocknet.FullMeshLinked(3)
	must(t, err)
	t.Cleanup(func() { must(t, wires.Close()) })
	hosts := wires.Hosts()
	first = open(t, hosts[0], append(options, overlay.WithPlacement(p))...)
	must(t, first.Put(within(t, time.Minute), "earlier", nil))
	for i, h := range hosts[1:] {
		others = append(others, open(t, h, hashed.options(options...)...))
		must(t, others[i].Join(within(t, time.Minute), *host.InfoFromHost(hosts[0])))
		synctest.Wait()
	}
	return first, others
}
