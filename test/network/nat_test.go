package network

import (
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/skipgraph/skipgraph/internal/rig/testnet"
)

func hasReachability(want string) func(testnet.Status) bool {
	return func(s testnet.Status) bool { return s.Reachability == want }
}

// No hole can be punched in these NATs, so all that passes between the two homes
// goes through the relay.
func TestRelayJoinsTwoHomes(t *testing.T) {
	var working atomic.Int32
	working.Store(2)
	settingUp.Add(1)
	done := sync.OnceFunc(settingUp.Done)
	t.Cleanup(done)
	underBothPlacements(t, func(t *testing.T, founding []string) {
		// A default relay cuts a circuit after two minutes.
		const pastTheCap = 2*time.Minute + 10*time.Second

		// One run has the relay on a private address, as in a company. Its names are
		// fewer, since each has three copies, and still far more than 128 KiB.
		outside, each := internet, 5000
		if !slices.Contains(founding, "--owner") {
			outside, each = office, 2000
		}
		net := testnet.NewSegment(t, outside)
		peers := []*testnet.Peer{net.Machine().Peer().Start(append(founding, "--relay")...)}
		for _, inside := range []string{"192.168.1.0/24", "192.168.2.0/24"} {
			home := net.NAT(inside, testnet.Symmetric)
			peers = append(peers, home.Machine().Peer().Launch("--join", peers[0].Contact()))
		}
		waitMembers(peers...)
		began := time.Now()
		peers[1].WaitStatus(hasReachability("relayed"))
		peers[2].WaitStatus(hasReachability("relayed"))
		names := publish(t, "photo", each, peers...)
		if working.Add(-1) == 0 {
			done()
		}

		// Every listing on the way must be complete, at the first try.
		for pace, last := time.Tick(20*time.Second), false; !last; {
			last = time.Since(began) > pastTheCap
			for _, p := range peers {
				must(t, p.Lists(names))
			}
			if !last {
				<-pace
			}
		}
		must(t, net.Machine().Peer().Lists(names, "--join", peers[0].Contact()))
		peers[1].WaitSound()
	})
}

func TestAForwardedPortMakesAHomePeerPublic(t *testing.T) {
	t.Parallel()
	net := testnet.NewSegment(t, internet)
	home := net.NAT("192.168.1.0/24", testnet.Symmetric)
	machine := home.Machine()
	home.Forward(4001, machine)
	outside := fmt.Sprintf("/ip4/%s/tcp/4001", home.Outside())
	founder := machine.Peer().Start("--open", "--listen", "/ip4/0.0.0.0/tcp/4001", "--announce", outside)
	addr := outside + "/p2p/" + founder.Status().ID
	founder.Process.WaitOutput("skipgraph daemon --join " + addr)

	joiner := net.Machine().Peer().Start("--join", addr)
	founder.WaitStatus(hasReachability("public"))
	names := publish(t, "photo", 100, joiner)
	joiner.Process.Stop()
	eventuallyList(t, names, founder)
}

func TestHybridPeerHostsOnlyOnceItCanBeReached(t *testing.T) {
	t.Parallel()
	net := testnet.NewSegment(t, internet)
	// Of so many buckets, some rank any one host among their best.
	founding := []string{"--bucket-size=8", "--rebalance-after=5s"}
	_, open := members(net, 2, founding)
	hidden := net.NAT("192.168.1.0/24", testnet.Symmetric).Machine().Peer().Start(testnet.Joining(open[0], founding)...)
	hidden.WaitStatus(hasReachability("private"))
	hidden.Process.WaitOutput("waiting for a member with --relay")

	names := publish(t, "photo", 200, hidden)
	must(t, open[1].Lists(names))
	must(t, hidden.Lists(names))
	if hosted := hidden.Status().Hosted; hosted != 0 {
		t.Fatalf("a peer that nobody can dial hosts %d records", hosted)
	}

	relay := net.Machine().Peer().Start(append(testnet.Joining(open[1], founding), "--relay")...)
	hidden.WaitStatus(func(s testnet.Status) bool { return s.Reachability == "relayed" && s.Hosted > 0 })
	waitMembers(open[0], open[1], relay, hidden)
	eventuallyList(t, names, relay, hidden)
	open[0].WaitSound()
}
