package compat_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/skipgraph/skipgraph/internal/rig/testnet"
)

// testBuckets converts what a release without buckets has left, and then turns that
// release away.
func testBuckets(t *testing.T, old, current program) {
	var l model
	a := newPeer(t, "a", old).start(hybrid.founding...)
	b := newPeer(t, "b", old).start("--join", a.addr())
	visitor := newPeer(t, "visitor", old).start("--client", "--join", a.addr())
	l.publish(visitor)
	visitor.daemon.Stop()
	l.settle(a, b)

	for _, p := range []*peer{b, a} {
		p.daemon.Stop()
		p.program = current
		p.resume("--buckets")
	}
	for _, p := range []*peer{a, b} {
		p.await(func() error {
			if s := p.mustStatus(); s.Members != 2 || s.Buckets == 0 || s.Unconverted > 0 {
				return fmt.Errorf("%s has not converted: %+v", p, s)
			}
			return nil
		})
	}
	l.settle(a, b)
	l.verify(b)

	join := []string{"--join", a.addr()}
	for _, args := range [][]string{
		{"daemon", "--listen", testnet.Loopback}, {"daemon", "--listen", testnet.Loopback, "--hybrid"}, {"list"},
	} {
		result := newPeer(t, "latecomer", old).launch("", append(args, join...)...).Wait()
		if result.Code != 1 || !strings.Contains(result.Stderr, `it runs network "compat" with other settings`) {
			t.Errorf("%v: exit status %d and %q, want a refusal for its settings", args, result.Code, result.Stderr)
		}
	}
}
