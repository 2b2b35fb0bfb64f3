package overlay_test

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/libp2p/go-libp2p/core/host"
	mocknet "github.com/libp2p/go-libp2p/p2p/net/mock"

	"github.com/skipgraph/skipgraph/overlay"
)

func TestAWriteToABucketOutlivesAMemberThatOthersHaveJustJoined(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		first, others := justJoined(t)
		must(t, first.Put(within(t, time.Minute), "name", []byte("kept")))
		must(t, first.Close())
		must(t, holds(t, others[0], "name", "kept"))
	})
}

// justJoined returns a node that has written as a network of one, and two that have joined it since.
func justJoined(t *testing.T) (first *overlay.Node, others []*overlay.Node) {
	wires, err := mocknet.FullMeshLinked(3)
	must(t, err)
	t.Cleanup(func() { must(t, wires.Close()) })
	hosts := wires.Hosts()
	first = open(t, hosts[0], buckets.options()...)
	must(t, first.Put(within(t, time.Minute), "earlier", nil))
	for i, h := range hosts[1:] {
		others = append(others, open(t, h, buckets.options()...))
		must(t, others[i].Join(within(t, time.Minute), *host.InfoFromHost(hosts[0])))
		synctest.Wait()
	}
	return first, others
}
