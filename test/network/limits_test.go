package network

import (
	"context"
	"fmt"
	"net/netip"
	"slices"
	"sync"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/skipgraph/skipgraph/bootstrap"
	"github.com/skipgraph/skipgraph/internal/rig/testnet"
	"github.com/skipgraph/skipgraph/overlay"
)

// libp2p exempts loopback from its limits for each address, so these tests give
// every member an address of its own.
const crowd = 20

// takeTurn starts a test of a crowd once the others have done their work, and
// have little left but to wait.
func takeTurn(t *testing.T) {
	testnet.Long(t)
	t.Parallel()
	settingUp.Wait()
	crowded.Lock()
	t.Cleanup(crowded.Unlock)
}

// Without these the crowds and the relay's imports would starve each other.
var (
	settingUp sync.WaitGroup
	crowded   sync.Mutex
)

func TestTwentyDaemons(t *testing.T) {
	takeTurn(t)
	segment := testnet.NewSegment(t, office)
	_, peers := members(segment, crowd, []string{"--network", "photos"})
	names := publish(t, "photo", 250, peers...)
	for _, p := range peers {
		must(t, p.Lists(names))
	}
	// A script makes more connections than libp2p would take from one address.
	script, addr := segment.Machine().Peer(), peers[0].Contact()
	for range 20 {
		must(t, script.Lists(names[:1], "--limit", "1", "--join", addr))
	}
	peers[0].WaitSound()
}

// crowdInside is testnet.Inside for a test of a crowd.
func crowdInside(t *testing.T, prefix string) bool {
	if !testnet.IsInside() {
		takeTurn(t)
	}
	return testnet.Inside(t, prefix)
}

// A daemon's host has wider limits than libp2p's. To meet the stock ones, this
// test runs itself in a namespace, with members on hosts of its own making.
func TestTwentyStockHosts(t *testing.T) {
	if !crowdInside(t, "10.2.0.0/24") {
		return
	}
	var ips []netip.Addr
	for ip := netip.MustParseAddr("10.2.0.1"); len(ips) < crowd; ip = ip.Next() {
		ips = append(ips, ip)
	}
	t.Run("owner", func(t *testing.T) { importAndList(t, ips, false) })
	t.Run("hybrid", func(t *testing.T) { importAndList(t, ips, true) })
}

func importAndList(t *testing.T, ips []netip.Addr, hybrid bool) {
	ctx, cancel := context.WithTimeout(t.Context(), testnet.Patience)
	defer cancel()
	peers := stockMembers(ctx, t, ips, hybrid)

	names, shares := make([]string, 100*len(peers)), make([][]overlay.Entry, len(peers))
	for i := range names {
		names[i] = fmt.Sprintf("photo/%06d", i)
		shares[i%len(peers)] = append(shares[i%len(peers)], overlay.Entry{Name: names[i]})
	}
	var imports errgroup.Group
	for i, p := range peers {
		imports.Go(func() error { return p.PutMany(ctx, shares[i]) })
	}
	must(t, imports.Wait())

	for i, p := range peers {
		var got []string
		for record, err := range p.Range(ctx) {
			must(t, err)
			got = append(got, record.Name)
		}
		if !slices.Equal(got, names) {
			t.Fatalf("peer %d lists %d names, want %d", i, len(got), len(names))
		}
	}
}

func stockMembers(ctx context.Context, t *testing.T, ips []netip.Addr, hybrid bool) (peers []*bootstrap.Peer) {
	cfg := bootstrap.Config{Open: true, Owner: !hybrid}
	for _, ip := range ips {
		cfg.Host = hostAt(t, ip.String(), listenAt(ip.String()))
		p, err := bootstrap.Open(ctx, cfg)
		must(t, err)
		t.Cleanup(func() { must(t, p.Close()) })
		must(t, p.WaitReady(ctx))
		peers = append(peers, p)
		cfg.Join = []string{peers[0].Addrs()[0].String()}
	}
	// Were all connections to come from one address, the test would be another.
	sources := map[string]bool{}
	for _, conn := range peers[0].Host().Network().Conns() {
		sources[conn.RemoteMultiaddr()[0].Value()] = true
	}
	if len(sources) != len(ips)-1 {
		t.Fatalf("the founder has connections from %d addresses, want %d", len(sources), len(ips)-1)
	}
	return peers
}
