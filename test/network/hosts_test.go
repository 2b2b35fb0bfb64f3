package network

import (
	"context"
	"fmt"
	"net"
	"runtime/debug"
	"testing"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/connmgr"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/libp2p/go-libp2p/p2p/security/noise"
	"github.com/libp2p/go-libp2p/p2p/transport/tcp"
	ma "github.com/multiformats/go-multiaddr"
	"golang.org/x/sync/errgroup"

	"github.com/skipgraph/skipgraph/bootstrap"
	"github.com/skipgraph/skipgraph/internal/rig/testnet"
)

// These helpers are for tests that run in testnet.Inside, with all peers in one process.

func patient(t *testing.T) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), testnet.Patience/2) // Inside allows the whole
	t.Cleanup(cancel)
	return ctx
}

func eventually(t *testing.T, condition func() error) {
	t.Helper()
	testnet.Eventually(t, testnet.Patience/4, condition)
}

func tcpAt(ip string) string { return fmt.Sprintf("/ip4/%s/tcp/0", ip) }

func listenAt(ip string) libp2p.Option { return libp2p.ListenAddrStrings(tcpAt(ip)) }

// Left alone, a connection within one machine comes from its own destination.
func dialerAt(ip string) *net.Dialer {
	return &net.Dialer{LocalAddr: &net.TCPAddr{IP: net.ParseIP(ip)}}
}

// hostAt makes a stock host whose connections come from the address.
func hostAt(t *testing.T, ip string, options ...libp2p.Option) host.Host {
	from := tcp.WithDialerForAddr(func(ma.Multiaddr) (tcp.ContextDialer, error) { return dialerAt(ip), nil })
	h, err := libp2p.New(append(options, libp2p.Transport(tcp.NewTCPTransport, from))...)
	must(t, err)
	t.Cleanup(func() { _ = h.Close() })
	return h
}

// crowdAt makes n cheap hosts at the address that offer the protocols, and connects
// them to a peer.
func crowdAt(t *testing.T, ip string, n int, to peer.AddrInfo, protocols ...protocol.ID) []host.Host {
	t.Helper()
	hosts := make([]host.Host, n)
	for i := range hosts {
		hosts[i] = hostAt(t, ip, libp2p.NoListenAddrs, libp2p.EnableRelay(), libp2p.DisableMetrics(), libp2p.Security(noise.ID, noise.New),
			libp2p.ResourceManager(&network.NullResourceManager{}), libp2p.ConnectionManager(connmgr.NullConnMgr{}))
		for _, id := range protocols {
			hosts[i].SetStreamHandler(id, func(s network.Stream) { _ = s.Reset() })
		}
	}
	ctx := patient(t)
	must(t, each(hosts, func(h host.Host) error { return h.Connect(ctx, to) }))
	return hosts
}

func each(hosts []host.Host, do func(host.Host) error) error {
	var group errgroup.Group
	group.SetLimit(16)
	for _, h := range hosts {
		group.Go(func() error { return do(h) })
	}
	return group.Wait()
}

// open returns a peer of an open network that is ready, with the limits of a machine of 1 GiB.
func open(t *testing.T, cfg bootstrap.Config) *bootstrap.Peer {
	t.Helper()
	defer debug.SetMemoryLimit(debug.SetMemoryLimit(1 << 30))
	ctx := patient(t)
	cfg.Open = true
	p, err := bootstrap.Open(ctx, cfg)
	must(t, err)
	t.Cleanup(func() { must(t, p.Close()) })
	must(t, p.WaitReady(ctx))
	return p
}

func infoOf(h host.Host) peer.AddrInfo { return *host.InfoFromHost(h) }

func addrOf(h host.Host) []string { return []string{fmt.Sprintf("%s/p2p/%s", h.Addrs()[0], h.ID())} }

func reads(t *testing.T, p *bootstrap.Peer, name string) error {
	for record, err := range p.Range(patient(t)) {
		if err != nil || record.Name == name {
			return err
		}
	}
	return fmt.Errorf("%q is missing", name)
}
