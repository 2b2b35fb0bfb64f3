package network

import (
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/skipgraph/skipgraph/internal/rig/testnet"
)

func TestStrangersMeetThroughKubo(t *testing.T) {
	underBothPlacements(t, func(t *testing.T, flags []string) {
		net := testnet.NewSegment(t, internet)
		kubo, entry := startKubo(t, net.Machine())
		peers := []*testnet.Peer{net.Machine().Peer(), net.Machine().Peer(), net.Machine().Peer()}
		other := net.Machine().Peer().Launch("--open", "--network", "music", "--bootstrap", entry)

		began := time.Now()
		for _, p := range peers {
			p.Launch(append(flags, "--open", "--bootstrap", entry)...)
		}
		waitMembers(peers...)
		took := time.Since(began).Round(100 * time.Millisecond)
		if t.Logf("one network after %v", took); took > time.Minute {
			t.Error("that is more than a minute")
		}

		other.WaitMembers(1)
		other.Process.WaitOutput(`looking for members of "music" in the DHT`)
		other.Must("put", "tune")
		names := publish(t, "before", 100, peers...)
		eventuallyList(t, names, peers...)
		must(t, net.Machine().Peer().Lists(names, "--network", "photos", "--bootstrap", entry))

		kubo.Kill()
		names = union(names, publish(t, "after", 100, peers...))
		for _, p := range peers {
			must(t, p.Lists(names))
		}
		peers[0].WaitSound()
		must(t, other.Lists([]string{"tune"}))
	})
}

// Kubo is the only relay. Once it is killed, a listing can only come through a
// punched hole.
func TestTwoHomesPunchAHole(t *testing.T) {
	underBothPlacements(t, func(t *testing.T, flags []string) {
		net := testnet.NewSegment(t, internet)
		// A hole needs a transport on which both know their outside address, and only Kubo can tell them.
		// With two, the joiner would follow its ticket there over QUIC, and the founder is there over TCP.
		outside := net.Machine()
		kubo, entry := startKubo(t, outside, "Internal.Libp2pForceReachability", `"public"`,
			"Addresses.Swarm", fmt.Sprintf(`["/ip4/%s/tcp/4001"]`, outside.IP))
		here, there := net.NAT("192.168.1.0/24", testnet.Cone), net.NAT("192.168.1.0/24", testnet.Cone)
		machine := here.Machine()
		founder := machine.Peer().Start(append(flags, "--bootstrap", entry)...)
		founder.WaitStatus(hasReachability("relayed")) // so that the ticket leads through the relay
		peers := []*testnet.Peer{founder, there.Machine().Peer().Launch("--join", founder.Invite())}
		waitMembers(peers...)
		// The relay cuts an idle connection after two minutes, and then libp2p would try again by itself.
		testnet.Eventually(t, 90*time.Second, func() error {
			if machine.Must("", "ss", "-Htn", "state", "established", "dst", there.Outside().String()) == "" {
				return errors.New("the homes have no direct connection")
			}
			return nil
		})
		kubo.Kill()
		eventuallyList(t, publish(t, "photo", 2000, peers...), peers...)
	})
}

// Neither a hole nor a member's relay helps here: the router does not turn packets
// back, and the public DHT holds no private address. What is left is Kubo's relay.
func TestTwoInOneHomeMeetThroughACappedRelay(t *testing.T) {
	t.Parallel()
	net := testnet.NewSegment(t, internet)
	_, entry := startKubo(t, net.Machine(), "Internal.Libp2pForceReachability", `"public"`)
	home := net.NAT("192.168.1.0/24", testnet.Symmetric)
	peers := []*testnet.Peer{home.Machine().Peer(), home.Machine().Peer()}
	for _, p := range peers {
		p.Launch("--open", "--network", "photos", "--bootstrap", entry)
	}
	waitMembers(peers...)
	names := publish(t, "photo", 2000, peers...)
	eventuallyList(t, names, peers...)
	must(t, net.Machine().Peer().Lists(names, "--network", "photos", "--bootstrap", entry))
}

func TestPeersMeetOnALAN(t *testing.T) {
	t.Parallel()
	lan := testnet.NewSegment(t, "192.168.1.0/24")
	other := lan.Machine().Peer().Launch("--open", "--lan", "--network", "music")
	peers := []*testnet.Peer{lan.Machine().Peer(), lan.Machine().Peer()}
	for _, p := range peers {
		p.Launch("--open", "--lan", "--network", "photos")
	}
	waitMembers(peers...)
	names := publish(t, "photo", 100, peers...)
	eventuallyList(t, names, peers...)
	must(t, lan.Machine().Peer().Lists(names, "--lan", "--network", "photos"))
	other.WaitMembers(1)
	must(t, other.Lists(nil))
}

func TestPrivateNetworksOfOneNameStayApartAndAStaleTicketFindsItsOwn(t *testing.T) {
	t.Parallel()
	net := testnet.NewSegment(t, internet)
	_, entry := startKubo(t, net.Machine())
	founders, tickets := map[string]*testnet.Peer{}, map[string]string{}
	for _, user := range []string{"alice", "bob"} {
		p := net.Machine().Peer().Start("--network", "photos", "--bootstrap", entry, "--listen", "/ip4/0.0.0.0/tcp/4001")
		p.Must("put", user)
		founders[user], tickets[user] = p, p.Invite()
		p.Process.Stop()
		p.Start("--listen", "/ip4/0.0.0.0/tcp/4002") // so that the ticket's addresses lead nowhere
	}
	for user, founder := range founders {
		joiner := net.Machine().Peer().Launch("--join", tickets[user])
		waitMembers(founder, joiner)
		must(t, joiner.Lists([]string{user}))
	}
	// Each has been found in the DHT by now, and so could have been by the other.
	for user, founder := range founders {
		founder.WaitMembers(2)
		must(t, net.Machine().Peer().Lists([]string{user}, "--join", tickets[user]))
	}
	wantRefusal(t, net.Machine().Peer().Run("list", "--network", "photos", "--bootstrap", entry, "--timeout", "5s"), 1, "photos")
}
