package bench

import (
	"context"
	"slices"
	"testing"

	"github.com/ipfs/go-datastore"
	dssync "github.com/ipfs/go-datastore/sync"
	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/host"

	"github.com/skipgraph/skipgraph/overlay"
)

func newDatastore() overlay.Option {
	return overlay.WithDatastore(dssync.MutexWrap(datastore.NewMapDatastore()))
}

// restartSection restarts a peer whose names lie between those of other peers, so
// that it has no runs to link as one. It hosts half of all names, which under hybrid
// placement makes it one of six hosts.
func restartSection(t *testing.T, r *report) {
	figures := r.table("A restart, with %s names scattered among as many", count(*nameCount))
	eachSystem(t, placements, func(ctx context.Context, t *testing.T, s system) {
		peers := *peerCount
		if s.flag != owner.flag {
			// A peer with a datastore would take all buckets from peers that have none.
			peers, s.open = 5, skipgraphWith(replicas, newDatastore)
		}
		net, hosts := onLoopback(t, s, peers)
		ours, names := net.(*skipgraph), realNames(t, 2**nameCount)
		others, own := holdOut(names, *nameCount)

		store := newDatastore()
		h := loopbackHost(t)
		identity := libp2p.Identity(h.Peerstore().PrivKey(h.ID()))
		node := ours.open(t, h, store)
		must(t, node.Join(ctx, *host.InfoFromHost(hosts[0])))
		settle(t, net)
		must(t, net.publish(ctx, scatter(others, peers)))
		must(t, node.PutMany(ctx, entriesOf(own)))
		figures.set("Other hosts", s.title, count(peers))
		figures.set("Names on the peer", s.title, count(node.Status().Hosted))

		for _, stop := range []string{"crash", "pause"} {
			settle(t, net)
			// With its host closed first, a node can tell nobody that it goes.
			steps := []func() error{h.Close, node.Close}
			if stop == "pause" {
				slices.Reverse(steps)
			}
			for _, step := range steps {
				must(t, step())
			}
			took := measure(t, net, stop, func() int {
				h = loopbackHost(t, identity)
				node = ours.open(t, h, store)
				must(t, node.WaitReady(ctx))
				await(t, "all names to be linked", func() bool { return node.Status().Pending == 0 })
				return len(own)
			})
			must(t, net.fetch(ctx, 1, names))
			figures.set("Fully linked after a "+stop, s.title, atMost(took.wall.Seconds(), 30, " s"))
		}
	})
}
