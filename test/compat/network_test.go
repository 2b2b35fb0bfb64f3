package compat_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/skipgraph/skipgraph/internal/rig/testnet"
)

// testNetwork upgrades all the members of a release's network. Four are more than a
// record's three hosts, so no folder has everything.
func testNetwork(t *testing.T, place placement, old, current program) {
	a := newPeer(t, "a", old).start(place.founding...)
	peers := []*peer{a}
	for _, name := range []string{"b", "c", "d"} {
		peers = append(peers, newPeer(t, name, old).start("--join", a.addr()))
	}
	var l model
	l.settle(peers...)
	l.publish(peers[1])
	if place.replicas > 0 {
		l.publishAndGo(a)
	}
	l.settle(peers...)

	for _, p := range peers {
		p.daemon.Stop()
	}
	for _, p := range []*peer{peers[1], a, peers[2]} { // the first while its contact is down
		l.takeOver(p, current, place)
	}
	if place.replicas > 0 {
		const partial = 3
		a.await(func() error {
			result := a.launch("", "list", "--count").Wait()
			if result.Code != partial {
				t.Fatalf("%s does not wait for the rows of %s: %+v", a, peers[3], result)
			}
			if !strings.Contains(result.Stderr, peers[3].id) {
				return fmt.Errorf("%s does not name %s: %s%+v", a, peers[3], result.Stderr, a.mustStatus())
			}
			return nil
		})
	}
	l.takeOver(peers[3], current, place)
	l.settle(peers...)
	l.revise(peers[1])
	l.verify(peers[3])
}

// testVersions has each program try to join the other, and then upgrades one of two members.
func testVersions(t *testing.T, old, current program) {
	const advice = "upgrade"
	behind, ahead := newPeer(t, "behind", old).start(owner.founding...), newPeer(t, "ahead", current).start(owner.founding...)
	for member, with := range map[*peer]program{behind: current, ahead: old} {
		for _, args := range [][]string{{"daemon", "--listen", testnet.Loopback}, {"list"}} {
			result := newPeer(t, "latecomer", with).launch("", append(args, "--join", member.addr())...).Wait()
			if result.Code != 1 || !strings.Contains(result.Stderr, "protocol version") || !strings.Contains(result.Stderr, advice) {
				t.Errorf("%s %v through %s: exit status %d and %q", with.version, args, member, result.Code, result.Stderr)
			}
		}
	}

	upgraded := newPeer(t, "upgraded", old).start("--join", behind.addr())
	new(model).settle(behind, upgraded)
	upgraded.daemon.Stop()
	upgraded.program = current
	upgraded.resume()
	upgraded.await(func() error {
		for _, said := range []string{upgraded.daemon.Stderr(), upgraded.must("", "status")} {
			if _, reason, _ := strings.Cut(said, behind.id); !strings.Contains(reason, "upgrade that peer") {
				return fmt.Errorf("%s does not say that %s needs an upgrade:\n%s", upgraded, behind.id, said)
			}
		}
		return nil
	})
}
