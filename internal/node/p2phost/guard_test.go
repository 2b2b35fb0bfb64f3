package p2phost

import (
	"context"
	"errors"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/test"
	"github.com/libp2p/go-libp2p/core/transport"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/skipgraph/skipgraph/internal/rig/testnet"
	"github.com/skipgraph/skipgraph/protocol"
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
			contact := peer.AddrInfo{ID: test.RandPeerIDFatal(t), Addrs: []ma.Multiaddr{ma.StringCast(c.contact)}}
			guard, dialler := newDialGuard(Config{Contacts: []peer.AddrInfo{contact}}), new(mockDialler)
			h, err := libp2p.New(libp2p.NoListenAddrs, libp2p.ConnectionGater(guard), libp2p.Transport(func() *mockDialler { return dialler }))
			must(t, err)
			defer func() { must(t, h.Close()) }()
			guard.host.Store(&h)

			target := peer.AddrInfo{ID: test.RandPeerIDFatal(t)}
			for _, addr := range []string{public, office, home, docker, carrier, unique, loopback} {
				target.Addrs = append(target.Addrs, ma.StringCast(addr))
			}
			if err := h.Connect(t.Context(), target); err == nil || !strings.Contains(err.Error(), "a mock dial") {
				t.Errorf("the dial ended with %v", err)
			}
			if slices.Sort(dialler.dialled); !slices.Equal(dialler.dialled, c.want) {
				t.Errorf("dialled %q, want %q", dialler.dialled, c.want)
			}
		})
	}
}

func TestAStrangerIsNotDialledBack(t *testing.T) {
	t.Parallel()
	h, member, stranger := listening(t), listening(t), listening(t)
	for _, inNetwork := range []*Host{h, member} {
		inNetwork.Libp2p.SetStreamHandler(protocol.GraphPrefix+"photos", func(s network.Stream) { _ = s.Reset() })
	}
	for _, other := range []*Host{member, stranger} {
		must(t, other.Libp2p.Connect(t.Context(), *host.InfoFromHost(h.Libp2p)))
	}
	testnet.Eventually(t, testnet.Patience, func() error {
		if h.guard.InterceptPeerDial(stranger.Libp2p.ID()) || !h.guard.InterceptPeerDial(member.Libp2p.ID()) {
			return errors.New("the guard does not tell the stranger from the member")
		}
		return nil
	})
}
