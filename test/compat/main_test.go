package compat_test

import (
	"flag"
	"testing"

	"github.com/skipgraph/skipgraph/internal/rig/testnet"
)

func TestMain(m *testing.M) {
	// These tests mostly wait, so more can run at once than there are cores.
	_ = flag.Set("test.parallel", "4")
	testnet.Main(m)
}

func TestReleases(t *testing.T) {
	testnet.Long(t)
	current := program{"new", testnet.Program(t)}
	for _, r := range releases {
		t.Run(r.String(), func(t *testing.T) {
			source := r.checkOut(t)
			old := build(t, source)
			inParallel(t, "api", func(t *testing.T) { testAPI(t, source) })
			inParallel(t, "buckets", func(t *testing.T) { testBuckets(t, old, current) })
			for _, place := range []placement{owner, hybrid} {
				// The founder chooses the settings, so each version has a turn.
				inParallel(t, place.name+"/old_founder", func(t *testing.T) { testNetwork(t, place, old, current, old) })
				inParallel(t, place.name+"/new_founder", func(t *testing.T) { testNetwork(t, place, old, current, current) })
				inParallel(t, place.name+"/folder", func(t *testing.T) { testFolder(t, place, old, current) })
				inParallel(t, place.name+"/new_requests", func(t *testing.T) { testNewRequests(t, place, old, current) })
			}
		})
	}
}

// placement is a kind of network, and the flags that found one.
type placement struct {
	name     string
	replicas int // as status reports them
	founding []string
}

var (
	owner  = placement{"owner", 0, []string{"--network", "compat"}}
	hybrid = placement{"hybrid", 3, []string{"--network", "compat", "--hybrid"}}
)

func inParallel(t *testing.T, name string, test func(*testing.T)) {
	t.Run(name, func(t *testing.T) {
		t.Parallel()
		test(t)
	})
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
