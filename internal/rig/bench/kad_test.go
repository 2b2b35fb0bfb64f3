package bench

import (
	"context"
	"errors"
	"sync/atomic"
	"testing"

	"github.com/ipfs/go-datastore"
	"github.com/ipfs/go-datastore/query"
	dssync "github.com/ipfs/go-datastore/sync"
	dht "github.com/libp2p/go-libp2p-kad-dht"
	pb "github.com/libp2p/go-libp2p-kad-dht/pb"
	"github.com/libp2p/go-libp2p/core/host"
	p2p "github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/routing"
)

const kadNamespace = "/bench/"

// kad is the baseline. Its values are neither signed nor checked, which is in its favour.
type kad struct {
	peers    []*dht.IpfsDHT
	stores   []datastore.Batching
	quorum   int
	received atomic.Uint64
}

type acceptAll struct{}

func (acceptAll) Validate(string, []byte) error        { return nil }
func (acceptAll) Select(string, [][]byte) (int, error) { return 0, nil }

// kadWith sets the number of copies in the one way that kad-dht offers, by the
// size of its buckets. Its defaults are 20 copies and a quorum of 0.
func kadWith(copies, quorum int) func(*testing.T, []host.Host) network {
	return func(t *testing.T, hosts []host.Host) network {
		k := &kad{quorum: quorum}
		for i, h := range hosts {
			store := dssync.MutexWrap(datastore.NewMapDatastore())
			peer, err := dht.New(h,
				dht.ProtocolPrefix("/bench"), dht.Mode(dht.ModeServer), dht.BucketSize(copies),
				dht.NamespacedValidator("bench", acceptAll{}), dht.ValueDatastore(store),
				dht.OnRequestHook(func(context.Context, p2p.Stream, *pb.Message) { k.received.Add(1) }))
			must(t, err)
			t.Cleanup(func() { must(t, peer.Close()) })
			if k.peers, k.stores = append(k.peers, peer), append(k.stores, store); i > 0 {
				must(t, h.Connect(t.Context(), *host.InfoFromHost(hosts[0])))
				await(t, "a routing table to fill", func() bool { return peer.RoutingTable().Size() > 0 })
			}
		}
		must(t, each(t.Context(), len(hosts), callers, func(_ context.Context, i int) error { return <-k.peers[i].ForceRefresh() }))
		return k
	}
}

func (k *kad) publish(ctx context.Context, shares [][]string) error {
	var peers []int
	var names []string
	for round, dealt := 0, true; dealt; round++ {
		dealt = false
		for peer, share := range shares {
			if round < len(share) {
				peers, names, dealt = append(peers, peer), append(names, share[round]), true
			}
		}
	}
	return each(ctx, len(names), callers, func(ctx context.Context, i int) error { return k.put(ctx, peers[i], names[i]) })
}

func (k *kad) put(ctx context.Context, peer int, name string) error {
	return k.peers[peer].PutValue(ctx, kadNamespace+name, valueOf(name))
}

func (k *kad) get(ctx context.Context, peer int, name string) error {
	value, err := k.peers[peer].GetValue(ctx, kadNamespace+name, dht.Quorum(k.quorum))
	if errors.Is(err, routing.ErrNotFound) {
		return errMissed
	}
	if err != nil {
		return err
	}
	return checkValue(name, value)
}

// fetch has to be told the names, since a DHT cannot list them.
func (k *kad) fetch(ctx context.Context, peer int, names []string) error {
	return each(ctx, len(names), callers, func(ctx context.Context, i int) error {
		return exceptMiss(k.get(ctx, peer, names[i]))
	})
}

func exceptMiss(err error) error {
	if errors.Is(err, errMissed) {
		return nil
	}
	return err
}

func (k *kad) requests() uint64 { return k.received.Load() }

// getRequests cannot tell what a request is for, but a DHT has no upkeep between refreshes.
func (k *kad) getRequests() uint64 { return k.requests() }

func (k *kad) values(ctx context.Context) (total int, _ error) {
	for _, store := range k.stores {
		for _, err := range datastore.QueryIter(ctx, store, query.Query{KeysOnly: true}) {
			if err != nil {
				return 0, err
			}
			total++
		}
	}
	return total, nil
}
