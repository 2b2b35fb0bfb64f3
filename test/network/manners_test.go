package network

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/skipgraph/skipgraph/internal/rig/testnet"
)

// The firewall counts, and drops, every TCP or UDP packet that a member sends to
// anyone but a member: dials, DNS, mDNS and port mapping alike.
func TestOnlyMembersAreDialled(t *testing.T) {
	underBothPlacements(t, func(t *testing.T, founding []string) {
		net := testnet.NewSegment(t, internet)
		machines := []*testnet.Machine{net.Machine(), net.Machine(), net.Machine()}
		var strays []testnet.Rule
		for _, m := range machines {
			others := fmt.Sprintf(`oifname != "lo" meta l4proto { tcp, udp } ip daddr != { %s, %s, %s }`, machines[0].IP, machines[1].IP, machines[2].IP)
			strays = append(strays, m.Rule("output", others, "drop"),
				m.Rule("output", `oifname != "lo" meta nfproto ipv6 meta l4proto { tcp, udp }`, "drop"))
		}
		stray := func() (packets int) {
			for _, rule := range strays {
				packets += rule.Packets()
			}
			return packets
		}

		// The last member has private addresses too, and gives them out. Nobody may try them.
		for _, private := range []string{"10.0.0.7/32", "192.168.0.7/32"} {
			machines[2].Must("", "ip", "addr", "add", private, "dev", "eth0")
		}
		first := machines[0].Peer().Start(founding...)
		second := machines[1].Peer().Launch("--join", first.Contact())
		third := machines[2].Peer().Launch("--join", first.Contact())
		third.WaitStatus(func(s testnet.Status) bool { return strings.Contains(fmt.Sprint(s.Addrs), "/ip4/10.0.0.7/") })
		waitMembers(first, second, third)
		names := publish(t, "photo", 100, first, second, third)
		must(t, second.Lists(names))
		first.WaitStatus(hasReachability("public")) // AutoNAT has had its turn
		third.Process.Kill()
		waitMembers(first, second) // after every way to reach it has been tried
		if packets := stray(); packets > 0 {
			t.Fatalf("%d packets went to others than members", packets)
		}

		// The same rules must notice a peer that does look around.
		machines[2].Peer().Launch("--network", "photos", "--lan")
		eventuallyCounts(t, stray)
	})
}

// The firewall counts, and drops, the searches for a router by UPnP and NAT-PMP.
func TestTheRouterIsAskedForAPortOnlyByAPublicPeer(t *testing.T) {
	t.Parallel()
	net := testnet.NewSegment(t, internet)
	entry := net.Machine().Peer().Start("--network", "music").Addr()
	home := net.NAT("192.168.1.0/24", testnet.Cone)
	var peers []*testnet.Peer
	searches := func(flags ...string) testnet.Rule {
		machine := home.Machine()
		rule := machine.Rule("output", "udp dport { 1900, 5351 }", "drop")
		peers = append(peers, machine.Peer().Launch(append(flags, "--network", "photos")...))
		return rule
	}
	local, loopback := searches("--lan"), searches("--bootstrap", entry, "--listen", testnet.Loopback)
	eventuallyCounts(t, searches("--bootstrap", entry).Packets)
	for _, p := range peers {
		p.WaitStatus(func(s testnet.Status) bool { return s.Ready })
	}
	if local.Packets() > 0 || loopback.Packets() > 0 {
		t.Errorf("searches for a router: %d with --lan, %d from a peer on loopback", local.Packets(), loopback.Packets())
	}
}

func eventuallyCounts(t *testing.T, packets func() int) {
	t.Helper()
	testnet.Eventually(t, testnet.Patience, func() error {
		if packets() == 0 {
			return errors.New("the firewall counts nothing")
		}
		return nil
	})
}
