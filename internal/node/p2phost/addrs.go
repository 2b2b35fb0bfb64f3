package p2phost

import (
	"net/netip"
	"slices"
	"strconv"

	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"

	"github.com/skipgraph/skipgraph/internal/core/scope"
)

func has(addr ma.Multiaddr, code int) bool {
	_, err := addr.ValueForProtocol(code)
	return err == nil
}

// IsRelayed reports whether an address leads through a relay.
func IsRelayed(addr ma.Multiaddr) bool { return has(addr, ma.P_CIRCUIT) }

// IsOpenToAll reports whether anybody could dial an address. It leaves out IPv6:
// many members lack it, and machines in one home
// reach each other's public IPv6 addresses without passing the firewall.
func IsOpenToAll(addr ma.Multiaddr) bool {
	return len(addr) >= 2 && addr[0].Code() == ma.P_IP4 && scope.IsPublic(addr) && !IsRelayed(addr)
}

func isWebRTC(addr ma.Multiaddr) bool { return has(addr, ma.P_WEBRTC_DIRECT) }

func isSecureWebSocket(addr ma.Multiaddr) bool {
	return has(addr, ma.P_WSS) || has(addr, ma.P_TLS) && has(addr, ma.P_WS)
}

// IsForBrowsers reports whether a page that is served over https can dial an address.
func IsForBrowsers(addr ma.Multiaddr) bool {
	return isWebRTC(addr) || isSecureWebSocket(addr) || has(addr, ma.P_WEBTRANSPORT)
}

// UDPTransport names the transport of an address that cannot carry a pre-shared
// key, and is empty for one that can.
func UDPTransport(addr ma.Multiaddr) string {
	switch {
	case isWebRTC(addr):
		return "WebRTC"
	case has(addr, ma.P_WEBTRANSPORT):
		return "WebTransport"
	case has(addr, ma.P_QUIC_V1):
		return "QUIC"
	}
	return ""
}

// SameAddrs ignores their order.
func SameAddrs(a, b []ma.Multiaddr) bool {
	return len(a) == len(b) && !slices.ContainsFunc(a, func(addr ma.Multiaddr) bool { return !ma.Contains(b, addr) })
}

// HasInterfaceIn reports whether this machine has an address in the range.
func HasInterfaceIn(block netip.Prefix) bool {
	own, _ := manet.InterfaceMultiaddrs() // unknown counts as none
	return slices.ContainsFunc(own, func(addr ma.Multiaddr) bool {
		ip, ok := scope.IP(addr)
		return ok && block.Contains(ip)
	})
}

func isPort(c ma.Component) bool { return c.Code() == ma.P_TCP || c.Code() == ma.P_UDP }

// PortOf returns 0 for an address that has no port.
func PortOf(addr ma.Multiaddr) (port int) {
	if i := slices.IndexFunc(addr, isPort); i >= 0 {
		port, _ = strconv.Atoi(addr[i].Value()) // checked when it was parsed
	}
	return port
}

func withPort(addr ma.Multiaddr, port int) ma.Multiaddr {
	i := slices.IndexFunc(addr, isPort)
	if i < 0 {
		return addr
	}
	component, err := ma.NewComponent(addr[i].Protocol().Name, strconv.Itoa(port))
	if err != nil {
		return addr
	}
	return slices.Replace(slices.Clone(addr), i, i+1, *component)
}
