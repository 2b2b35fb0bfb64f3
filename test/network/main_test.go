// Package network tests how real daemons find, admit and reach each other. In most
// tests each machine is a network namespace, and nothing connects those to the
// outside. These need Linux, root, ip, nft and Kubo's ipfs, and run only with
// SKIPGRAPH_LONG=1.
package network

import (
	"flag"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/skipgraph/skipgraph/internal/rig/testnet"
)

func TestMain(m *testing.M) {
	// These tests mostly wait, so more of them than cores may run at once.
	if err := flag.Set("test.parallel", "32"); err != nil {
		panic(err)
	}
	testnet.Main(m)
}

const (
	// internet is a range that libp2p takes for public. The ranges set aside
	// for tests will not do, since it knows them.
	internet = "11.0.0.0/24"
	office   = "10.1.0.0/24"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// underBothPlacements runs a test twice, and gives it the founder's flags.
func underBothPlacements(t *testing.T, test func(t *testing.T, founding []string)) {
	t.Parallel()
	for name, flags := range map[string][]string{
		"owner":  {"--network", "photos", "--owner"},
		"hybrid": {"--network", "photos"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, flags)
		})
	}
}

// members starts n daemons on machines of their own, and waits for one network.
func members(segment *testnet.Segment, n int, founding []string) (machines []*testnet.Machine, peers []*testnet.Peer) {
	flags := founding
	for i := range n {
		machines = append(machines, segment.Machine())
		peers = append(peers, machines[i].Peer().Launch(flags...))
		if i == 0 {
			flags = testnet.Joining(peers[0], founding)
		}
	}
	waitMembers(peers...)
	return machines, peers
}

func waitMembers(peers ...*testnet.Peer) {
	for _, p := range peers {
		p.WaitMembers(len(peers))
	}
}

// publish has the peers import interleaved shares of names at the same time, so
// that every link crosses the network. It returns the names in order.
func publish(t *testing.T, prefix string, each int, peers ...*testnet.Peer) []string {
	t.Helper()
	return publishOrLeavePending(t, false, prefix, each, peers...)
}

// publishOrLeavePending is publish for peers that may lack a quorum, and so deliver later.
func publishOrLeavePending(t *testing.T, mayLackQuorum bool, prefix string, each int, peers ...*testnet.Peer) []string {
	t.Helper()
	const exitPending = 6
	names, shares := make([]string, each*len(peers)), make([]strings.Builder, len(peers))
	for i := range names {
		names[i] = fmt.Sprintf("%s/%06d", prefix, i)
		fmt.Fprintln(&shares[i%len(peers)], names[i])
	}
	var imports sync.WaitGroup
	for i, p := range peers {
		imports.Go(func() {
			result := p.Pipe(shares[i].String(), "import", "-", "--timeout", testnet.Patience.String())
			if result.Code != 0 && (result.Code != exitPending || !mayLackQuorum) {
				t.Errorf("import on peer %d: %v", i, result.Err())
			}
		})
	}
	if imports.Wait(); t.Failed() {
		t.FailNow()
	}
	return names
}

func union(groups ...[]string) []string {
	return slices.Sorted(slices.Values(slices.Concat(groups...)))
}

func eventuallyList(t *testing.T, names []string, peers ...*testnet.Peer) {
	t.Helper()
	for _, p := range peers {
		testnet.Eventually(t, testnet.Patience, func() error { return p.Lists(names) })
	}
}
