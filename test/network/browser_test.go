package network

import (
	"slices"
	"strings"
	"testing"

	"github.com/skipgraph/skipgraph/internal/rig/testnet"
)

func TestAddressesForBrowsersOutliveARestart(t *testing.T) {
	t.Parallel()
	net := testnet.NewSegment(t, office)
	server, client := net.Machine(), net.Machine()
	strays := server.Rule("output", `meta l4proto udp udp dport { 53, 3478, 5353, 19302 }`, "drop") // DNS, STUN, mDNS
	cert, key := testnet.Certificate(t, server.IP.String())
	// A ticket has addresses of its own, which would stand in for one that fails.
	flags := []string{"--open", "--tls-cert", cert, "--tls-key", key}
	for _, transport := range []string{"/udp/0/webrtc-direct", "/tcp/0/tls/ws", "/udp/0/quic-v1/webtransport", "/udp/0/quic-v1"} {
		flags = append(flags, "--listen", "/ip4/"+server.IP.String()+transport)
	}
	p := server.Peer().Start(flags...)
	p.Must("put", "photo")
	addrs := p.Status().Addrs
	if len(addrs) != 4 || !strings.Contains(addrs[0], "/quic-v1/p2p/") {
		t.Fatalf("want four addresses, and first the one for members: %q", addrs)
	}

	p.Process.Stop()
	// WebTransport changes its certificate every 14 days, so its address need only work.
	lasting := func(addrs []string) []string {
		return slices.DeleteFunc(slices.Clone(addrs), func(a string) bool { return strings.Contains(a, "webtransport") })
	}
	if now := p.Start().Status().Addrs; !slices.Equal(lasting(now), lasting(addrs)) {
		t.Errorf("the addresses were %q, and are %q", addrs, now)
	}
	reader := client.Peer()
	reader.Env = []string{"SSL_CERT_FILE=" + cert}
	for _, addr := range addrs {
		if err := reader.Lists([]string{"photo"}, "--join", addr); err != nil {
			t.Errorf("through %s: %v", addr, err)
		}
	}
	if packets := strays.Packets(); packets > 0 {
		t.Errorf("%d packets of DNS, STUN or mDNS", packets)
	}
}
