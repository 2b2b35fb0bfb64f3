package bootstrap

import (
	"context"
	"errors"
	"slices"
	"sync"
	"testing"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/test"
	"github.com/libp2p/go-libp2p/core/transport"
	"github.com/libp2p/go-libp2p/p2p/protocol/circuitv2/client"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/skipgraph/skipgraph/internal/rig/testnet"
)

// mockDialler is a host's only transport. It notes each dial and sends nothing.
type mockDialler struct {
	mu      sync.Mutex
	dialled []string
}

func (m *mockDialler) Dial(_ context.Context, addr ma.Multiaddr, _ peer.ID) (transport.CapableConn, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.dialled = append(m.dialled, addr.String())
	return nil, errors.New("a mock dial")
}

func (*mockDialler) CanDial(ma.Multiaddr) bool { return true }
func (*mockDialler) Protocols() []int          { return []int{ma.P_TCP} }
func (*mockDialler) Proxy() bool               { return false }
func (*mockDialler) Listen(ma.Multiaddr) (transport.Listener, error) {
	return nil, errors.ErrUnsupported
}

func TestPrivateAddressesOfAPublicPeerAreNotDialled(t *testing.T) {
	const (
		public   = "/ip4/11.0.0.1/tcp/4001"
		office   = "/ip4/10.1.2.3/tcp/4001"
		home     = "/ip4/192.168.1.5/tcp/4001"
		docker   = "/ip4/172.17.0.2/tcp/4001"
		carrier  = "/ip4/100.64.0.9/tcp/4001"
		unique   = "/ip6/fd00::1/tcp/4001"
		loopback = "/ip4/127.0.0.1/tcp/4001"
	)
	for name, c := range map[string]struct {
		contact string
		want    []string
	}{
		"joined over the internet":  {"/ip4/11.0.0.2/tcp/4001", []string{public}},
		"joined inside the company": {"/ip4/10.9.9.9/tcp/4001", []string{office, public}},
	} {
		t.Run(name, func(t *testing.T) {
			plan, err := newPlan(Config{Join: []string{c.contact + "/p2p/" + test.RandPeerIDFatal(t).String()}})
			must(t, err)
			guard, dialler := newDialGuard(plan), new(mockDialler)
			h, err := libp2p.New(libp2p.NoListenAddrs, libp2p.ConnectionGater(guard), libp2p.Transport(func() *mockDialler { return dialler }))
			must(t, err)
			defer func() { must(t, h.Close()) }()
			guard.host.Store(&h)

			addrs, err := parseAddrs("test", []string{public, office, home, docker, carrier, unique, loopback}, false)
			must(t, err)
			wantError(t, h.Connect(patient(t), peer.AddrInfo{ID: test.RandPeerIDFatal(t), Addrs: addrs}), "a mock dial")
			if slices.Sort(dialler.dialled); !slices.Equal(dialler.dialled, c.want) {
				t.Errorf("dialled %q, want %q", dialler.dialled, c.want)
			}
		})
	}
}

func TestAStrangerIsNotDialledBack(t *testing.T) {
	t.Parallel()
	p := ready(t, Config{})
	member, stranger := ready(t, Config{Join: addrOf(p)}), newLoopbackHost(t)
	must(t, stranger.Connect(patient(t), infoOf(p.Host())))
	plan, err := newPlan(Config{})
	must(t, err)
	guard, h := newDialGuard(plan), p.Host()
	guard.host.Store(&h)
	testnet.Eventually(t, testnet.Patience, func() error {
		if guard.InterceptPeerDial(stranger.ID()) || !guard.InterceptPeerDial(member.Host().ID()) {
			return errors.New("the guard does not tell the stranger from the member")
		}
		return nil
	})
}

func TestRelayServesOnlyMembers(t *testing.T) {
	t.Parallel()
	relay := ready(t, Config{Network: "photos", Relay: true})
	member := ready(t, Config{Join: addrOf(relay)})
	testnet.Eventually(t, testnet.Patience, func() error {
		reservation, err := client.Reserve(patient(t), member.Host(), infoOf(relay.Host()))
		if err == nil && (reservation.LimitData != 0 || reservation.LimitDuration != 0) {
			t.Errorf("the reservation is capped: %+v", reservation)
		}
		return err
	})
	for _, outsider := range []host.Host{newLoopbackHost(t), ready(t, Config{Network: "music"}).Host()} {
		_, err := client.Reserve(patient(t), outsider, infoOf(relay.Host()))
		wantError(t, err, "PERMISSION_DENIED")
	}
}
