package overlay_test

import (
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ipfs/go-datastore"
	dssync "github.com/ipfs/go-datastore/sync"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"
	mocknet "github.com/libp2p/go-libp2p/p2p/net/mock"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/skipgraph/skipgraph/overlay"
)

func TestDeleteOutlastsAnAbsentHost(t *testing.T) {
	for _, absence := range []time.Duration{time.Second, 10 * time.Minute} {
		t.Run(absence.String(), func(t *testing.T) {
			simulate(t, func(t *testing.T, p placement) {
				net, names := p.network(t, 5), numbered("n", 20)
				publisher, absent := net.Peers[0], net.Peers[4]
				scatter(t, []*overlay.Node{publisher.Node}, names)
				absent.Crash()
				deleted, err := publisher.DeleteMany(within(t, time.Minute), names[1:])
				if err != nil || deleted != len(names)-1 {
					t.Fatalf("deleted %d: %v", deleted, err)
				}
				time.Sleep(absence)
				absent.Restart()
				for range 20 {
					for _, peer := range net.Peers {
						must(t, lists(t, peer.Node, names[0]))
						if records, err := peer.Get(within(t, time.Minute), names[7]); !errors.Is(err, overlay.ErrNotFound) {
							t.Fatalf("got %+v, %v", records, err)
						}
					}
					time.Sleep(3 * time.Second)
				}
			})
		})
	}
}

// Tombstones age only while their host runs.
func TestDeleteOutlastsMonthsSwitchedOff(t *testing.T) {
	simulate(t, func(t *testing.T, p placement) {
		net, names := p.network(t, 5), numbered("n", 20)
		publisher, absent := net.Peers[0], net.Peers[4]
		scatter(t, []*overlay.Node{publisher.Node}, names)
		absent.Crash()
		_, err := publisher.DeleteMany(within(t, time.Minute), names[10:])
		must(t, err)
		for _, peer := range net.Peers {
			peer.Crash()
		}
		time.Sleep(90 * 24 * time.Hour)
		for _, peer := range net.Peers {
			peer.Restart()
		}
		for _, wait := range []time.Duration{0, time.Minute} {
			time.Sleep(wait)
			for _, peer := range net.Peers {
				eventually(t, time.Minute-wait, func() error { return lists(t, peer.Node, names[:10]...) })
			}
		}
	})
}

func TestNewValueWinsWithOnlyThePrivateKey(t *testing.T) {
	simulate(t, func(t *testing.T, p placement) {
		net := p.network(t, 5)
		publisher := net.Peers[4]
		for _, value := range []string{"one", "two", "three"} {
			must(t, publisher.Put(within(t, time.Minute), "name", []byte(value)))
		}
		publisher.Reinstall()
		must(t, publisher.Put(within(t, time.Minute), "name", []byte("new")))
		for _, wait := range []time.Duration{0, time.Minute} {
			time.Sleep(wait)
			for _, peer := range net.Peers {
				must(t, holds(t, peer.Node, "name", "new"))
			}
		}
	})
}

// Each synctest bubble starts its clock at the same instant, so a second one on
// the same datastores sees the clock set back.
func TestWriteWinsAfterTheClockIsSetBack(t *testing.T) {
	eachPlacement(t, func(t *testing.T, p placement) {
		var keys [3]crypto.PrivKey
		var stores [3]datastore.Batching
		for i := range keys {
			keys[i], _, _ = crypto.GenerateEd25519Key(nil)
			stores[i] = dssync.MutexWrap(datastore.NewMapDatastore())
		}
		write := func(fast time.Duration, value string) {
			synctest.Test(t, func(t *testing.T) {
				time.Sleep(fast)
				nodes := reopen(t, p, keys[:], stores[:])
				must(t, nodes[0].Put(within(t, time.Minute), "name", []byte(value)))
				for _, node := range nodes {
					must(t, holds(t, node, "name", value))
				}
			})
		}
		write(11*time.Minute, "from the future")
		write(0, "corrected")
		stores[0] = dssync.MutexWrap(datastore.NewMapDatastore())
		write(0, "with the datastore lost too")
	})
}

func reopen(t *testing.T, p placement, keys []crypto.PrivKey, stores []datastore.Batching) (nodes []*overlay.Node) {
	wires := mocknet.New()
	t.Cleanup(func() { must(t, wires.Close()) })
	for _, key := range keys {
		_, err := wires.AddPeer(key, ma.StringCast("/ip4/10.0.0.1/tcp/4001"))
		must(t, err)
	}
	must(t, wires.LinkAll())
	var first host.Host
	for i, key := range keys {
		id, err := peer.IDFromPrivateKey(key)
		must(t, err)
		nodes = append(nodes, open(t, wires.Host(id), p.options(overlay.WithDatastore(stores[i]))...))
		if i == 0 {
			first = wires.Host(id)
		} else {
			must(t, nodes[i].Join(within(t, time.Minute), *host.InfoFromHost(first)))
		}
	}
	for _, node := range nodes {
		must(t, node.WaitReady(within(t, time.Minute)))
	}
	// All stop at once. One by one, they would leave the last as the only voter, whose datastore may be lost.
	t.Cleanup(func() {
		for _, h := range wires.Hosts() {
			for _, other := range h.Network().Peers() {
				must(t, wires.UnlinkPeers(h.ID(), other))
				must(t, wires.DisconnectPeers(h.ID(), other))
			}
		}
	})
	return nodes
}

func TestRecordsExpire(t *testing.T) {
	simulate(t, func(t *testing.T, p placement) {
		ctx, peers := within(t, time.Hour), p.network(t, 4).Peers
		must(t, peers[0].Put(ctx, "brief", nil, overlay.TTL(10*time.Second)))
		must(t, peers[0].Put(ctx, "lasting", nil))
		time.Sleep(9 * time.Second)
		must(t, lists(t, peers[1].Node, "brief", "lasting"))
		time.Sleep(2 * time.Second)
		if first, err := peers[1].Ceiling(ctx, "a"); err != nil || first.Name != "lasting" {
			t.Errorf("got %+v, %v", first, err)
		}
		if err := peers[0].Put(ctx, "past", nil, overlay.TTL(-time.Second)); err == nil {
			t.Error("a negative TTL was accepted")
		}
	})
}
