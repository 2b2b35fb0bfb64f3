package discover

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/libp2p/go-libp2p/core/discovery"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/zeroconf/v2"
	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"

	"github.com/skipgraph/skipgraph/internal/core/scope"
	"github.com/skipgraph/skipgraph/internal/node/p2phost"
)

const (
	mdnsDomain = "local"
	mdnsPrefix = "dnsaddr="
	// mdnsWindow is how long one search listens for answers.
	mdnsWindow = 1500 * time.Millisecond
	// mdnsAddrs keeps an answer within one packet.
	mdnsAddrs = 8
)

// LAN is discovery by mDNS, with the records of libp2p's specification under a
// service name for each network. go-libp2p's own service cannot search without
// advertising, as a client must, nor follow a change of addresses.
type LAN struct {
	host   host.Host
	server *zeroconf.Server
}

// NewLAN returns a discovery that the caller must close.
func NewLAN(h host.Host) *LAN { return &LAN{host: h} }

// mdnsService keeps within the 15 characters that a service name may have.
func mdnsService(name string) string {
	sum := sha256.Sum256([]byte(name))
	return fmt.Sprintf("_sg-%x._udp", sum[:6])
}

// Advertise replaces the last advertisement.
func (l *LAN) Advertise(_ context.Context, name string, _ ...discovery.Option) (time.Duration, error) {
	listening, err := l.host.Network().InterfaceListenAddresses()
	if err != nil {
		return 0, err
	}
	// Loopback addresses are of use only to peers on a machine that has no others.
	addrs := ma.FilterAddrs(listening, func(a ma.Multiaddr) bool { return !manet.IsIPLoopback(a) && !p2phost.IsRelayed(a) })
	if len(addrs) == 0 {
		addrs = ma.FilterAddrs(listening, manet.IsIPLoopback)
	}
	if len(addrs) == 0 {
		return 0, errors.New("this peer listens on no address")
	}
	var records []string
	for _, addr := range addrs[:min(len(addrs), mdnsAddrs)] {
		records = append(records, fmt.Sprintf("%s%s/p2p/%s", mdnsPrefix, addr, l.host.ID()))
	}
	ip, _ := scope.IP(addrs[0])
	instance := strings.ToLower(rand.Text())
	l.withdraw()
	// The port and the IP address are required, and only the records are read.
	l.server, err = zeroconf.RegisterProxy(instance, mdnsService(name), mdnsDomain, p2phost.PortOf(addrs[0]), instance, []string{ip.String()}, records, nil)
	return time.Hour, err
}

func (l *LAN) withdraw() {
	if l.server != nil {
		l.server.Shutdown()
		l.server = nil
	}
}

// FindPeers listens for the whole window before it returns, because only then
// is it known whether the search could be sent.
func (l *LAN) FindPeers(ctx context.Context, name string, _ ...discovery.Option) (<-chan peer.AddrInfo, error) {
	ctx, cancel := context.WithTimeout(ctx, mdnsWindow)
	defer cancel()
	found := make(chan peer.AddrInfo, maxCandidates)
	defer close(found)
	err := browse(ctx, name, zeroconf.IPv4AndIPv6, found)
	if err != nil { // a machine without IPv6, most likely
		err = browse(ctx, name, zeroconf.IPv4, found)
	}
	if err != nil {
		return nil, fmt.Errorf("mDNS failed: %w", err)
	}
	return found, nil
}

func browse(ctx context.Context, name string, over zeroconf.IPType, found chan<- peer.AddrInfo) error {
	entries, done := make(chan *zeroconf.ServiceEntry), make(chan error)
	go func() {
		done <- zeroconf.Browse(ctx, mdnsService(name), mdnsDomain, entries, zeroconf.SelectIPTraffic(over))
	}()
	for answers := entries; ; {
		select {
		case entry, more := <-answers:
			if !more {
				answers = nil
			} else if info, ok := parseRecords(entry.Text); ok && len(found) < cap(found) {
				found <- info
			}
		case err := <-done:
			if ctx.Err() != nil {
				return nil
			}
			return err
		}
	}
}

func parseRecords(records []string) (info peer.AddrInfo, ok bool) {
	for _, record := range records[:min(len(records), mdnsAddrs)] {
		one, err := peer.AddrInfoFromString(strings.TrimPrefix(record, mdnsPrefix))
		if err == nil && (info.ID == "" || info.ID == one.ID) {
			info = peer.AddrInfo{ID: one.ID, Addrs: append(info.Addrs, one.Addrs...)}
		}
	}
	return info, info.ID != ""
}

// Close withdraws the advertisement.
func (l *LAN) Close() error {
	l.withdraw()
	return nil
}
