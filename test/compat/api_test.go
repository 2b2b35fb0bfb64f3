package compat_test

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/exp/apidiff"
	"golang.org/x/tools/go/packages"
)

// apiBreak is one thing that users must be told.
type apiBreak struct {
	named   string   // words that the changelog has for it
	changes []string // as apidiff reports them
}

// testAPI fails for each change that could stop a user of the release from compiling,
// unless it is accepted and users are told.
func testAPI(t *testing.T, source string) {
	var changes []string
	for _, change := range apidiff.ModuleChanges(publicAPI(t, source), publicAPI(t, root)).Changes {
		hidden := slices.ContainsFunc(unreachable, func(prefix string) bool { return strings.HasPrefix(change.Message, prefix) })
		if !change.Compatible && !hidden {
			changes = append(changes, change.Message)
		}
	}
	changelog, err := os.ReadFile(filepath.Join(root, "CHANGELOG.md"))
	must(t, err)
	for _, fault := range apiFaults(changes, acceptedBreaks, string(changelog)) {
		t.Error(fault)
	}
}

func apiFaults(changes []string, accepted []apiBreak, changelog string) (faults []string) {
	for _, change := range changes {
		if !slices.ContainsFunc(accepted, func(b apiBreak) bool { return slices.Contains(b.changes, change) }) {
			faults = append(faults, "incompatible with the latest release, and not in acceptedBreaks: "+change)
		}
	}
	for _, b := range accepted {
		for _, change := range b.changes {
			if !slices.Contains(changes, change) {
				faults = append(faults, "in acceptedBreaks, but no change from the latest release: "+change)
			}
		}
		if b.named == "" || !strings.Contains(changelog, b.named) {
			faults = append(faults, fmt.Sprintf("CHANGELOG.md does not name %q, for %q", b.named, b.changes))
		}
	}
	return faults
}

func TestTheAPICheckCatchesPlantedFaults(t *testing.T) {
	changes := []string{"./p.F: removed"}
	accepted := []apiBreak{{named: "p.F", changes: changes}}
	if faults := apiFaults(changes, accepted, "p.F is gone"); len(faults) > 0 {
		t.Errorf("an accepted break gave %q", faults)
	}
	for planted, faults := range map[string][]string{
		"not accepted":      apiFaults(changes, nil, "p.F is gone"),
		"not told":          apiFaults(changes, accepted, "nothing is new"),
		"no longer a break": apiFaults(nil, accepted, "p.F is gone"),
	} {
		if len(faults) != 1 {
			t.Errorf("a break that is %s gave %q", planted, faults)
		}
	}
}

// publicAPI returns the packages in a tree that another module can import.
func publicAPI(t *testing.T, dir string) *apidiff.Module {
	t.Helper()
	// Types take a compilation, so the packages are chosen without them.
	var paths []string
	for _, p := range load(t, dir, packages.NeedFiles, "./...") {
		if p.Name != "main" && len(p.GoFiles) > 0 && !slices.Contains(strings.Split(p.PkgPath, "/"), "internal") {
			paths = append(paths, p.PkgPath)
		}
	}
	if len(paths) == 0 {
		t.Fatalf("no public package in %s", dir)
	}
	module := &apidiff.Module{}
	for _, p := range load(t, dir, packages.NeedTypes|packages.NeedModule, paths...) {
		module.Path = p.Module.Path
		module.Packages = append(module.Packages, p.Types)
	}
	return module
}

func load(t *testing.T, dir string, mode packages.LoadMode, patterns ...string) []*packages.Package {
	t.Helper()
	config := &packages.Config{Dir: dir, Mode: packages.NeedName | mode, BuildFlags: []string{"-buildvcs=false"}}
	loaded, err := packages.Load(config, patterns...)
	must(t, err)
	for _, p := range loaded {
		if len(p.Errors) > 0 {
			t.Fatalf("loading %s in %s: %v", p.PkgPath, dir, p.Errors)
		}
	}
	return loaded
}
