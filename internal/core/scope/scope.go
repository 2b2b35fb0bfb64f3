// Package scope decides which addresses a peer may dial on another's word.
//
// Most peers advertise private and loopback addresses beside their public ones.
// To a peer elsewhere those name machines in its own network, so dialling them
// would let a stranger scan that network. The rule is that an address may be
// dialled only if its source is at least as near as the address requires: see
// [Scope.Filter]. A host that package bootstrap builds also checks each dial
// after DNS has resolved it, and tells the private ranges apart: see [Range].
package scope

import (
	"net/netip"
	"slices"
	"strings"

	"github.com/libp2p/go-libp2p/core/network"
	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"
)

// Scope is the part of the network in which an address has meaning. A greater
// one is nearer. The numbers go on the wire and into saved address books.
type Scope uint8

const (
	// Public is the internet.
	Public Scope = iota
	// Private is a LAN, a carrier's NAT, a link, or any other reserved range.
	Private
	// Loopback is one machine.
	Loopback
)

// Of returns the scope of an address to dial. A relayed address has the scope of
// its relay, and a DNS name is public unless its domain is reserved.
func Of(addr ma.Multiaddr) Scope {
	switch {
	case manet.IsPublicAddr(addr):
		return Public
	// A dial to 0.0.0.0 or :: arrives at this machine.
	case manet.IsIPLoopback(addr), manet.IsIPUnspecified(addr), isLocalhost(addr):
		return Loopback
	}
	return Private
}

func isLocalhost(addr ma.Multiaddr) bool {
	return len(addr) > 0 && strings.HasSuffix("."+addr[0].Value(), ".localhost")
}

// IsPublic reports whether an address means the same to every peer.
func IsPublic(addr ma.Multiaddr) bool { return Of(addr) == Public }

// OfConn returns how near the other end of a connection is. A connection with no
// address proves nothing, and so is public.
func OfConn(conn network.ConnMultiaddrs) Scope {
	if addr := conn.RemoteMultiaddr(); len(addr) > 0 {
		return Of(addr)
	}
	return Public
}

// Via returns how near a third peer is, when the peer at the other end of conn
// says that it shares s with it. That peer's LAN is ours only if the peer is in ours.
func (s Scope) Via(conn network.ConnMultiaddrs) Scope { return min(s, OfConn(conn)) }

// Filter returns, in a new slice, the addresses that may be dialled on the word
// of a peer that shares s with this one.
func (s Scope) Filter(addrs []ma.Multiaddr) []ma.Multiaddr {
	return ma.FilterAddrs(addrs, func(addr ma.Multiaddr) bool { return Of(addr) <= s })
}

var loopbackRange = netip.MustParsePrefix("127.0.0.0/8")

// Range returns the reserved range that holds an address, or false for a public
// address or a DNS name. IPv4 and IPv6 loopback count as one range.
func Range(addr ma.Multiaddr) (_ netip.Prefix, reserved bool) {
	ip, ok := IP(addr)
	if !ok || IsPublic(addr) {
		return netip.Prefix{}, false
	}
	if ip.IsLoopback() {
		return loopbackRange, true
	}
	for _, block := range slices.Concat(manet.Private4, manet.Private6) {
		if block.Contains(ip.AsSlice()) {
			return netip.MustParsePrefix(block.String()), true
		}
	}
	return netip.PrefixFrom(ip, ip.BitLen()/2).Masked(), true // for documentation, benchmarks and the like
}

// IP returns the IP address in a multiaddress, if it has one.
func IP(addr ma.Multiaddr) (netip.Addr, bool) {
	raw, err := manet.ToIP(addr)
	ip, ok := netip.AddrFromSlice(raw)
	return ip.Unmap(), ok && err == nil
}
