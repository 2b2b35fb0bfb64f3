package discovery_test

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	pubsub "github.com/libp2p/go-libp2p-pubsub"
	libp2p "github.com/libp2p/go-libp2p/core/discovery"
	mocknet "github.com/libp2p/go-libp2p/p2p/net/mock"

	"github.com/skipgraph/skipgraph/overlay"
	"github.com/skipgraph/skipgraph/overlay/discovery"
	"github.com/skipgraph/skipgraph/overlay/overlaytest"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// The hosts that gossip are on a network of their own, so the index's connections cannot help them.
func TestGossipsubPeersFindEachOther(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		index, wires := overlaytest.New(t, 3, overlaytest.WithHybrid(3)), mocknet.New()
		defer func() { must(t, wires.Close()) }()
		ctx, cancel := context.WithTimeout(t.Context(), 5*time.Minute)
		defer cancel()
		for range index.Peers {
			_, err := wires.GenPeer()
			must(t, err)
		}
		must(t, wires.LinkAll())
		var topics []*pubsub.Topic
		var subscriptions []*pubsub.Subscription
		for i, h := range wires.Hosts() {
			gossip, err := pubsub.NewGossipSub(ctx, h, pubsub.WithDiscovery(discovery.New(h, index.Peers[i].Node, "discovery/")))
			must(t, err)
			topic, err := gossip.Join("news/local")
			must(t, err)
			subscription, err := topic.Subscribe()
			must(t, err)
			topics, subscriptions = append(topics, topic), append(subscriptions, subscription)
		}
		must(t, topics[0].Publish(ctx, []byte("hello"), pubsub.WithReadiness(pubsub.MinTopicSize(2))))
		for _, subscription := range subscriptions {
			if message, err := subscription.Next(ctx); err != nil || string(message.Data) != "hello" {
				t.Fatalf("got %v, %v", message, err)
			}
		}
	})
}

func TestFindPeers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		index, ctx := overlaytest.New(t, 4, overlaytest.WithHybrid(3)), t.Context()
		var all []*discovery.Discovery
		for _, p := range index.Peers {
			all = append(all, discovery.New(p.Host, p.Node, "d/"))
		}
		want := func(count int, namespace string, options ...libp2p.Option) {
			t.Helper()
			peers, err := all[0].FindPeers(ctx, namespace, options...)
			must(t, err)
			for info := range peers {
				if count--; len(info.Addrs) == 0 || info.ID == index.Peers[0].ID() {
					t.Errorf("found %v", info)
				}
			}
			if count != 0 {
				t.Errorf("%q has %d peers too few", namespace, count)
			}
		}
		for _, d := range all {
			if again, err := d.Advertise(ctx, "a/b", libp2p.TTL(time.Minute)); err != nil || again >= time.Minute {
				t.Fatalf("call again after %v: %v", again, err)
			}
		}
		genuine, err := index.Peers[1].Get(ctx, "d/a%2Fb/"+index.Peers[1].ID().String())
		must(t, err)
		must(t, index.Peers[2].PutMany(ctx, []overlay.Entry{
			{Name: genuine[0].Name, Value: genuine[0].Value, TTL: time.Minute},
			{Name: "d/a%2Fb/another", Value: genuine[0].Value},
			{Name: "d/a%2Fb/junk", Value: []byte("junk")},
		}))
		want(3, "a/b")
		want(2, "a/b", libp2p.Limit(2))
		want(0, "a")
		time.Sleep(2 * time.Minute) // of virtual time
		want(0, "a/b")
	})
}
