package bootstrap

import (
	"errors"
	"fmt"
	"slices"
	"strconv"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"
)

func (p *plan) listenAddrs() (addrs []ma.Multiaddr) {
	if len(p.listen) > 0 || p.Client && p.Dir == "" {
		// WebRTC can share a port that QUIC has opened, but not the other way round.
		return append(ma.FilterAddrs(p.listen, func(a ma.Multiaddr) bool { return !isWebRTC(a) }), ma.FilterAddrs(p.listen, isWebRTC)...)
	}
	for _, ip := range []string{"/ip4/0.0.0.0", "/ip6/::"} {
		addrs = append(addrs, ma.StringCast(ip+"/tcp/0"))
		if p.PSK == nil {
			addrs = append(addrs, ma.StringCast(ip+"/udp/0/quic-v1"))
		}
	}
	return addrs
}

// listen opens every address. Port 0 means the port of the last run if that is
// free, so that peers which all restart at once can still find each other.
func listen(h host.Host, p *plan, s *storage) error {
	remembered, ports, previous := s.ports(), map[string]int{}, 0
	for _, addr := range p.listenAddrs() {
		candidates := []int{portOf(addr)}
		if portOf(addr) == 0 {
			// Sharing a number with the previous address leaves one port to forward.
			candidates = slices.DeleteFunc([]int{remembered[addr.String()], previous}, func(port int) bool { return port == 0 })
			candidates = append(candidates, 0)
		}
		port, err := listenOnFirst(h.Network(), addr, candidates)
		switch {
		case err != nil && len(p.listen) == 0 && has(addr, ma.P_IP6):
			log.Debugw("this machine has no IPv6", "err", err)
		case err != nil:
			return fmt.Errorf("cannot listen on %s (%w); choose another address with --listen", addr, err)
		case portOf(addr) == 0:
			ports[addr.String()], previous = port, port
		}
	}
	return s.rememberPorts(ports)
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
				return portOf(bound), nil
			}
		}
		return port, nil
	}
	return 0, err
}

// listenAlone first makes sure that a TCP port is free. libp2p asks for port
// reuse, and would share it with another peer without a word.
func listenAlone(n network.Network, addr ma.Multiaddr) error {
	if len(addr) < 2 {
		return wrongConfig{errors.New("it needs an IP address and a port, as in /ip4/0.0.0.0/tcp/4001")}
	}
	if addr[1].Code() == ma.P_TCP {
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

func isPort(c ma.Component) bool { return c.Code() == ma.P_TCP || c.Code() == ma.P_UDP }

func portOf(addr ma.Multiaddr) (port int) {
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
