package scope

import (
	"slices"
	"testing"

	"github.com/libp2p/go-libp2p/core/network"
	ma "github.com/multiformats/go-multiaddr"
)

// These tests only parse addresses. Nothing is dialled or resolved.

func TestScopeAndRangeOfAnAddress(t *testing.T) {
	const circuit = "/tcp/1/p2p/QmYyQSo1c1Ym7orWxLYvCrM2EmxFTANf8wXmmE7DWjhx5N/p2p-circuit"
	for _, test := range []struct {
		addr  string
		scope Scope
		block string
	}{
		{"/ip4/11.0.0.1/tcp/1", Public, ""},
		{"/ip6/2a00::1/udp/1/quic-v1", Public, ""},
		{"/dns4/photos.example/tcp/1", Public, ""},
		{"/dns4/notlocalhost/tcp/1", Public, ""},
		{"/ip4/11.0.0.1" + circuit, Public, ""},

		{"/ip4/10.1.2.3/tcp/1", Private, "10.0.0.0/8"},
		{"/ip4/172.17.0.2/tcp/1", Private, "172.16.0.0/12"},
		{"/ip4/192.168.1.5/tcp/1", Private, "192.168.0.0/16"},
		{"/ip6/::ffff:192.168.1.5/tcp/1", Private, "192.168.0.0/16"},
		{"/ip4/100.64.0.9/tcp/1", Private, "100.64.0.0/10"},
		{"/ip4/169.254.7.7/tcp/1", Private, "169.254.0.0/16"},
		{"/ip6/fd00::1/tcp/1", Private, "fc00::/7"},
		{"/ip6zone/eth0/ip6/fe80::1/tcp/1", Private, "fe80::/10"},
		{"/ip4/192.0.2.7/tcp/1", Private, "192.0.0.0/16"},
		{"/dns4/printer.local/tcp/1", Private, ""},
		{"/ip4/10.1.2.3" + circuit, Private, "10.0.0.0/8"},

		{"/ip4/127.0.0.1/tcp/1", Loopback, "127.0.0.0/8"},
		{"/ip6/::1/tcp/1", Loopback, "127.0.0.0/8"},
		{"/ip4/0.0.0.0/tcp/1", Loopback, "0.0.0.0/16"},
		{"/ip6/::/tcp/1", Loopback, "::/64"},
		{"/dns4/localhost/tcp/1", Loopback, ""},
		{"/dns4/photos.localhost/tcp/1", Loopback, ""},
	} {
		addr, block := ma.StringCast(test.addr), ""
		if prefix, reserved := Range(addr); reserved {
			block = prefix.String()
		}
		if got := Of(addr); got != test.scope || block != test.block {
			t.Errorf("%s: scope %d in %q, want %d in %q", addr, got, block, test.scope, test.block)
		}
	}
}

type connTo struct {
	network.ConnMultiaddrs
	remote ma.Multiaddr
}

func (c connTo) RemoteMultiaddr() ma.Multiaddr { return c.remote }

func TestAnAddressIsDialledOnlyIfItsSourceIsAsNear(t *testing.T) {
	public, private, loopback := ma.StringCast("/ip4/11.0.0.1"), ma.StringCast("/ip4/10.0.0.1"), ma.StringCast("/ip4/127.0.0.1")
	offered := []ma.Multiaddr{public, private, loopback}
	for _, test := range []struct {
		source  ma.Multiaddr
		claims  Scope
		dialled int
	}{
		{nil, Loopback, 1},
		{public, Public, 1}, {public, Private, 1}, {public, Loopback, 1},
		{private, Public, 1}, {private, Private, 2}, {private, Loopback, 2},
		{loopback, Public, 1}, {loopback, Private, 2}, {loopback, Loopback, 3},
	} {
		got := test.claims.Via(connTo{remote: test.source}).Filter(offered)
		if !slices.EqualFunc(got, offered[:test.dialled], ma.Multiaddr.Equal) {
			t.Errorf("a source at %s that claims scope %d: would dial %v", test.source, test.claims, got)
		}
	}
}

func TestAnEmptyAddressIsNotPublic(t *testing.T) {
	if IsPublic(nil) {
		t.Error("it would pass the filter of the public DHT")
	}
}
