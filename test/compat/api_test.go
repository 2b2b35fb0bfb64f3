package compat_test

import (
	"slices"
	"strings"
	"testing"

	"golang.org/x/exp/apidiff"
	"golang.org/x/tools/go/packages"
)

// testAPI fails for each change that could stop a user of the release from compiling.
func testAPI(t *testing.T, source string) {
	for _, change := range apidiff.ModuleChanges(publicAPI(t, source), publicAPI(t, root)).Changes {
		// A QueryOption takes a *query, which no other module can name or make. Its fields
		// have internal types, and apidiff takes their move to another package for a change.
		if !change.Compatible && !strings.HasPrefix(change.Message, "./overlay.query.") {
			t.Errorf("incompatible with the release: %s", change.Message)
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
