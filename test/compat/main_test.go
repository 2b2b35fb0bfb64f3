package compat_test

import (
	"flag"
	"testing"

	"github.com/skipgraph/skipgraph/internal/rig/testnet"
)

func TestMain(m *testing.M) {
	// These tests mostly wait, so more can run at once than there are cores.
	_ = flag.Set("test.parallel", "8")
	testnet.Main(m)
}

func TestReleases(t *testing.T) {
	testnet.Long(t)
	current := program{"new", testnet.Program(t)}
	for i, r := range releases {
		inParallel(t, r.String(), func(t *testing.T) {
			source := r.checkOut(t)
			old := build(t, source)
			if i == len(releases)-1 {
				inParallel(t, "api", func(t *testing.T) { testAPI(t, source) })
			}
			inParallel(t, "versions", func(t *testing.T) { testVersions(t, old, current) })
			for _, place := range r.placements {
				inParallel(t, place.name+"/folder", func(t *testing.T) { testFolder(t, place, old, current) })
				inParallel(t, place.name+"/network", func(t *testing.T) { testNetwork(t, place, old, current) })
			}
		})
	}
}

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
