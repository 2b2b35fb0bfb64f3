package bench

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p"
	p2pnet "github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/p2p/transport/websocket"

	"github.com/skipgraph/skipgraph/internal/node/gateway/gatewaytest"
	"github.com/skipgraph/skipgraph/internal/node/gateway/pb"
	"github.com/skipgraph/skipgraph/internal/rig/testnet"
	"github.com/skipgraph/skipgraph/overlay"
)

// gatewaySection has many clients watch one prefix through one daemon, each on a WebSocket
// of its own, and times each event from the start of a put at another daemon.
func gatewaySection(t *testing.T, r *report) {
	const clients, names, puts = 500, 100, 50
	figures := r.table("One gateway with %d clients, which watch the same %d names", clients, names)
	eachSystem(t, []system{bucketed}, func(ctx context.Context, t *testing.T, s system) {
		writer := testnet.Cluster(t, 2, append([]string{"--open"}, s.daemonFlags...)...)[0]
		gateway := testnet.Daemon(t, "--join", writer.Addr(), "--gateway", "--listen", testnet.Loopback+"/ws")
		api := endpointOf(writer)
		put := func(i int) { must(t, putOverHTTP(ctx, api, fmt.Sprint("live/", i))) }
		for i := range names {
			put(i)
		}
		idle := megabytes(t, gateway, "VmRSS")
		info, err := peer.AddrInfoFromString(gateway.Status().Addrs[0])
		must(t, err)
		calls := make([]*gatewaytest.Call, clients)
		must(t, each(ctx, clients, 8, func(ctx context.Context, i int) (err error) {
			calls[i], err = watchThrough(ctx, t, *info)
			return err
		}))
		if status := gateway.Status(); status.GatewayClients != clients {
			t.Fatalf("the gateway has %d clients", status.GatewayClients)
		}

		var delays []time.Duration
		for i := range puts {
			var heard sync.WaitGroup
			round, began := make([]time.Duration, clients), time.Now()
			for j, call := range calls {
				heard.Go(func() {
					if err := awaitEvent(call, pb.EventType_PUT); err != nil {
						t.Error(err)
					}
					round[j] = time.Since(began)
				})
			}
			put(i)
			heard.Wait()
			delays = append(delays, round...)
		}
		slices.Sort(delays)
		loaded := megabytes(t, gateway, "VmRSS")
		figures.set("Memory without and with them, MB", s.title, figure(idle)+" and "+figure(loaded))
		figures.set("For each client, kB", s.title, figure(1000*(loaded-idle)/clients))
		figures.set("Delay of an event: median and 99th percentile, ms", s.title, figure(1000*median(delays).Seconds())+" and "+figure(1000*delays[len(delays)*99/100].Seconds()))
	})
}

// watchThrough starts a client, and returns its watch once that has listed the names.
func watchThrough(ctx context.Context, t *testing.T, gateway peer.AddrInfo) (*gatewaytest.Call, error) {
	h, err := libp2p.New(libp2p.NoListenAddrs, libp2p.Transport(websocket.New), libp2p.DisableMetrics(), libp2p.ResourceManager(&p2pnet.NullResourceManager{}))
	if err != nil {
		return nil, err
	}
	t.Cleanup(func() { _ = h.Close() })
	watch := &pb.Watch{Range: &pb.Range{From: []byte("live/"), To: []byte("live0")}, Initial: true}
	call, err := gatewaytest.Send(ctx, h, gateway, overlay.DefaultNetwork, &pb.Request{Watch: watch})
	if err != nil {
		return nil, err
	}
	return call, awaitEvent(call, pb.EventType_SYNCED)
}

func awaitEvent(call *gatewaytest.Call, kind pb.EventType) error {
	for {
		switch reply, err := call.Next(); {
		case err != nil:
			return err
		case reply.Event == nil || reply.Event.Type == pb.EventType_RESET:
			return fmt.Errorf("a watch got %v", reply)
		case reply.Event.Type == kind:
			return nil
		}
	}
}
