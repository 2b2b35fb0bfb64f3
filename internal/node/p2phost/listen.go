package p2phost

import (
	"fmt"
	"slices"
	"strings"

	"github.com/libp2p/go-libp2p/core/network"
	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"
)

func (cfg Config) listenAddrs() (addrs []ma.Multiaddr) {
	if len(cfg.Listen) > 0 || cfg.Silent {
		// WebRTC can share a port that QUIC has opened, but not the other way round.
		return append(ma.FilterAddrs(cfg.Listen, func(a ma.Multiaddr) bool { return !isWebRTC(a) }), ma.FilterAddrs(cfg.Listen, isWebRTC)...)
	}
	for _, ip := range []string{"/ip4/0.0.0.0", "/ip6/::"} {
		addrs = append(addrs, ma.StringCast(ip+"/tcp/0"))
		if cfg.PSK == nil {
			addrs = append(addrs, ma.StringCast(ip+"/udp/0/quic-v1"))
		}
	}
	return addrs
}

// listenable holds the protocols, from the port on, of each address that a transport listens on.
var listenable = []string{
	"tcp", "tcp/ws", "tcp/wss", "tcp/tls/ws", "tcp/tls/sni/ws",
	"udp/quic-v1", "udp/quic-v1/webtransport", "udp/webrtc-direct",
}

// HasTransport reports whether a host has a transport that listens on such an address.
func HasTransport(addr ma.Multiaddr) bool {
	port := slices.IndexFunc(addr, isPort)
	if port < 0 {
		return false
	}
	var names []string
	for _, component := range addr[port:] {
		names = append(names, component.Protocol().Name)
	}
	return slices.Contains(listenable, strings.Join(names, "/")) || IsRelayed(addr)
}

// Listens reports whether the host has any address to listen on.
func (h *Host) Listens() bool { return len(h.cfg.listenAddrs()) > 0 }

// Listen opens every address, and returns the ports that those with port 0 got. Given these
// again it takes the same if they are free, so that peers which all restart at once can
// still find each other.
func (h *Host) Listen(remembered map[string]int) (map[string]int, error) {
	cfg, ports, previous := h.cfg, map[string]int{}, 0
	for _, addr := range cfg.listenAddrs() {
		candidates := []int{PortOf(addr)}
		if PortOf(addr) == 0 {
			// Sharing a number with the previous address leaves one port to forward.
			candidates = slices.DeleteFunc([]int{remembered[addr.String()], previous}, func(port int) bool { return port == 0 })
			candidates = append(candidates, 0)
		}
		port, err := listenOnFirst(h.Libp2p.Network(), addr, candidates)
		switch {
		case err != nil && len(cfg.Listen) == 0 && has(addr, ma.P_IP6):
			log.Debugw("this machine has no IPv6", "err", err)
		case err != nil:
			return nil, fmt.Errorf("cannot listen on %s (%w); choose another address with --listen", addr, err)
		case PortOf(addr) == 0:
			ports[addr.String()], previous = port, port
		}
	}
	return ports, nil
}

func listenOnFirst(n network.Network, addr ma.Multiaddr, ports []int) (int, error) {
	before := n.ListenAddresses()
	var err error
	for _, port := range ports {
		if err = listenAlone(n, withPort(addr, port)); err != nil {
			continue
		}
		for _, bound := range n.ListenAddresses() {
			if !ma.Contains(before, bound) {
				return PortOf(bound), nil
			}
		}
		return port, nil
	}
	return 0, err
}

// listenAlone first makes sure that a TCP port is free. libp2p asks for port
// reuse, and would share it with another peer without a word.
func listenAlone(n network.Network, addr ma.Multiaddr) error {
	if len(addr) >= 2 && addr[1].Code() == ma.P_TCP {
		probe, err := manet.Listen(addr[:2])
		if err != nil {
			return err
		}
		if err := probe.Close(); err != nil {
			return err
		}
	}
	return n.Listen(addr)
}
