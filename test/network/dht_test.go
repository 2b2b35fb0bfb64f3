package network

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	dht "github.com/libp2p/go-libp2p-kad-dht"
	dhtpb "github.com/libp2p/go-libp2p-kad-dht/pb"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipgraph/skipgraph/bootstrap"
	"github.com/skipgraph/skipgraph/internal/rig/testnet"
)

func dhtAt(t *testing.T, ip string, options ...dht.Option) *dht.IpfsDHT {
	d, err := dht.New(hostAt(t, ip, listenAt(ip)), append(options, dht.Mode(dht.ModeServer))...)
	must(t, err)
	t.Cleanup(func() { must(t, d.Close()) })
	return d
}

func TestAJoinerWaitsForALateEntryPoint(t *testing.T) {
	t.Parallel()
	net := testnet.NewSegment(t, internet)
	entryMachine, machine := net.Machine(), net.Machine()
	_, entry := startKubo(t, entryMachine)
	founder := net.Machine().Peer().Start("--open", "--network", "photos", "--replicas", "2", "--bootstrap", entry)
	founder.Must("put", "photo")
	must(t, net.Machine().Peer().Lists([]string{"photo"}, "--network", "photos", "--bootstrap", entry)) // it is advertised

	// With no route a dial fails at once, as it does before a link is up.
	route := func(verb string) { machine.Must("", "ip", "route", verb, "unreachable", entryMachine.IP.String()) }
	route("add")
	joiner := machine.Peer().Launch("--open", "--network", "photos", "--bootstrap", entry)
	joiner.Process.WaitOutput("no entry point")
	time.Sleep(3 * time.Second) // the length of the fault
	route("del")

	if status := joiner.WaitStatus(func(s testnet.Status) bool { return s.Ready }); status.Replicas != 2 {
		t.Fatalf("the joiner has %d replicas, and the network 2", status.Replicas)
	}
	waitMembers(founder, joiner)
	must(t, joiner.Lists([]string{"photo"}))
}

func TestAPrivateDHTMayHaveAName(t *testing.T) {
	t.Parallel()
	if !testnet.Inside(t, office) {
		return
	}
	testnet.Hosts(t, "10.1.0.1 dht.example.com\n")
	entry := strings.Replace(addrOf(dhtAt(t, "10.1.0.1").Host())[0], "/ip4/10.1.0.1", "/dns4/dht.example.com", 1)
	member := func(ip string) *bootstrap.Peer {
		return open(t, bootstrap.Config{Network: "photos", Bootstrap: []string{entry}, Listen: []string{tcpAt(ip)}})
	}
	must(t, member("10.1.0.2").Put(patient(t), "photo", nil))
	second := member("10.1.0.3")
	eventually(t, func() error { return reads(t, second, "photo") })
}

// The entry point knows servers in blocks of their own, and a crowd in one /16.
func TestOneBlockOfAddressesCannotSurroundAPeer(t *testing.T) {
	t.Parallel()
	if !testnet.Inside(t, world) {
		return
	}
	const apart, together = 3, 16
	var mu sync.Mutex
	told := map[string]bool{} // the servers at which the peer has advertised
	note := dht.OnRequestHook(func(_ context.Context, s network.Stream, request *dhtpb.Message) {
		mu.Lock()
		defer mu.Unlock()
		if request.GetType() == dhtpb.Message_ADD_PROVIDER {
			told[s.Conn().LocalMultiaddr()[0].Value()] = true
		}
	})
	entry := dhtAt(t, serverIP)
	var servers []host.Host
	for i := range apart + together {
		ip := fmt.Sprintf("11.99.%d.1", i)
		if i < apart {
			ip = fmt.Sprintf("11.%d.0.1", i+1)
		}
		// They know nobody, so all that the peer learns comes from the entry point.
		lonely := dht.RoutingTableFilter(func(any, peer.ID) bool { return false })
		servers = append(servers, dhtAt(t, ip, note, lonely).Host())
		must(t, servers[i].Connect(patient(t), infoOf(entry.Host())))
	}
	eventuallyAtMost(t, 0, func() int { return len(servers) - entry.RoutingTable().Size() })

	p := open(t, bootstrap.Config{Network: "photos", Bootstrap: addrOf(entry.Host()), Listen: []string{tcpAt("11.50.0.1")}})
	eventuallyAtMost(t, 0, func() int {
		mu.Lock()
		defer mu.Unlock()
		return apart - len(told)
	})
	// A lookup is over before the peer advertises, and connects to all that it asks.
	if n := connected(servers[apart:], p); n > 3 {
		t.Errorf("the peer relies on %d servers in one /16", n)
	}

	// Nor do they fill its routing table by dialling in. kad-dht marks the peers there.
	must(t, each(servers[apart:], func(h host.Host) error { return h.Connect(t.Context(), infoOf(p.Host())) }))
	marks := p.Host().ConnManager()
	eventually(t, func() error {
		outside := slices.DeleteFunc(slices.Clone(servers[apart:]), func(h host.Host) bool {
			info := marks.GetTagInfo(h.ID())
			return marks.IsProtected(h.ID(), "kbucket") || info != nil && info.Tags["kbucket"] > 0
		})
		if n := together - len(outside); n != 3 {
			return fmt.Errorf("%d servers of one /16 are in the routing table, want 3", n)
		}
		return nil
	})
}
