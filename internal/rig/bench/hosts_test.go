package bench

import (
	"context"
	"errors"
	"fmt"
	"io"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/host"
	p2p "github.com/libp2p/go-libp2p/core/network"
	mocknet "github.com/libp2p/go-libp2p/p2p/net/mock"
	"github.com/libp2p/go-libp2p/p2p/transport/tcp"
	ma "github.com/multiformats/go-multiaddr"
)

// loopbackHost has libp2p's default security, multiplexer and limits, on TCP. Its
// dials leave from fresh ports, since two that cross on the listening ones both fail.
func loopbackHost(t *testing.T, options ...libp2p.Option) host.Host {
	h, err := libp2p.New(append(options, libp2p.ListenAddrStrings("/ip4/127.0.0.1/tcp/0"), libp2p.Transport(tcp.NewTCPTransport, tcp.DisableReuseport()))...)
	must(t, err)
	t.Cleanup(func() { must(t, h.Close()) })
	return h
}

// onLoopback starts a system on hosts of its own, with all connections open.
func onLoopback(t *testing.T, s system, peers int) (network, []host.Host) {
	hosts := make([]host.Host, peers)
	for i := range hosts {
		hosts[i] = loopbackHost(t)
		hosts[i].SetStreamHandler(ballastProtocol, func(s p2p.Stream) {
			_, _ = io.Copy(io.Discard, s)
			_ = s.Close()
		})
	}
	net := s.open(t, hosts)
	connect(t, hosts, hosts)
	return net, hosts
}

const ballastProtocol = "/bench/ballast"

// growBuffers sends enough over every connection for TLS to give it buffers of
// full size. They belong to the connection, and would else count as the names' heap.
func growBuffers(t *testing.T, hosts []host.Host) {
	ballast := make([]byte, 160<<10)
	must(t, each(t.Context(), len(hosts)*len(hosts), 4, func(ctx context.Context, i int) error {
		from, to := hosts[i/len(hosts)], hosts[i%len(hosts)]
		if from == to {
			return nil
		}
		s, err := from.NewStream(ctx, to.ID(), ballastProtocol)
		if err != nil {
			return err
		}
		_, err = s.Write(ballast)
		err = errors.Join(err, s.CloseWrite())
		_, readErr := io.Copy(io.Discard, s)
		return errors.Join(err, readErr, s.Close())
	}))
}

func connect(t *testing.T, from, to []host.Host) {
	for _, h := range from {
		must(t, each(t.Context(), len(to), 4, func(ctx context.Context, i int) error {
			if to[i] == h {
				return nil
			}
			return h.Connect(ctx, *host.InfoFromHost(to[i]))
		}))
	}
}

// mockHosts returns hosts in memory, and a function that sets the time of a
// round trip between any two, which at first is none.
func mockHosts(t *testing.T, n int) ([]host.Host, func(time.Duration)) {
	wires := mocknet.New()
	t.Cleanup(func() { must(t, wires.Close()) })
	var hosts []host.Host
	var links []mocknet.Link
	for i := range n {
		key, _, err := crypto.GenerateEd25519Key(nil)
		must(t, err)
		h, err := wires.AddPeer(key, ma.StringCast(fmt.Sprintf("/ip4/10.0.%d.%d/tcp/4001", i/256, i%256)))
		must(t, err)
		for _, other := range hosts {
			link, err := wires.LinkPeers(h.ID(), other.ID())
			must(t, err)
			links = append(links, link)
		}
		hosts = append(hosts, h)
	}
	return hosts, func(roundTrip time.Duration) {
		for _, link := range links {
			link.SetOptions(mocknet.LinkOptions{Latency: roundTrip / 2})
		}
	}
}

func await(t *testing.T, what string, condition func() bool) {
	t.Helper()
	for deadline := time.Now().Add(5 * time.Minute); !condition(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("waited five minutes for %s", what)
		}
	}
}

// settle waits until the work that follows a write is done, so that its cost is
// counted and the next measurement is left in peace. A DHT has no such work.
func settle(t *testing.T, net network) {
	const (
		// window outlasts the pause before a walk is taken up again, and replicaRest
		// the one before hosts compare their new replicas.
		window      = 4 * time.Second
		replicaRest = 30 * time.Second
		// idleRate is the most bytes a second that an idle peer may send.
		idleRate = 5000
	)
	s, ok := net.(*skipgraph)
	if !ok {
		return
	}
	if s.replicas > 0 {
		t.Logf("waiting %v for the hosts to compare their replicas", replicaRest)
		time.Sleep(replicaRest)
	}
	await(t, "the network to fall idle", func() bool {
		before := s.bytesSent()
		time.Sleep(window)
		return float64(s.bytesSent()-before) < idleRate*window.Seconds()*float64(len(s.nodes))
	})
}
