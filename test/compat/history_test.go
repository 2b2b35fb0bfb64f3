package compat_test

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
)

// root is the top of the working tree, seen from this package.
const root = "../.."

// release is named by its whole commit hash, since a tag can be moved.
type release struct {
	commit     string
	placements []placement
}

func (r release) String() string { return fmt.Sprintf("%.7s", r.commit) }

// checkOut unpacks the release from the repository's history, and returns its folder.
// That is in the user's cache, since Go's own cache knows a package by its path.
func (r release) checkOut(t *testing.T) string {
	t.Helper()
	cache, err := os.UserCacheDir()
	must(t, err)
	source := filepath.Join(cache, "skipgraph-releases", r.commit)
	if exists(source) {
		return source
	}
	if _, err := exec.LookPath("git"); err != nil {
		t.Fatalf("release %s is built from the repository's history: install git and put it on PATH (%v)", r, err)
	}
	archive := filepath.Join(t.TempDir(), "source.tar")
	if err := runIn(root, "git", "archive", "--output", archive, r.commit); err != nil {
		t.Fatalf("cannot read release %s from the repository's history: run the tests in a full git clone, "+
			"or complete a shallow one with `git fetch --unshallow`\n%v", r, err)
	}
	must(t, os.MkdirAll(filepath.Dir(source), 0o700))
	unpacked, err := os.MkdirTemp(filepath.Dir(source), "unpacking-")
	must(t, err)
	defer func() { must(t, os.RemoveAll(unpacked)) }()
	must(t, runIn(unpacked, "tar", "-xf", archive))
	if err := os.Rename(unpacked, source); !exists(source) { // another run may have been quicker
		t.Fatal(err)
	}
	return source
}

func exists(path string) bool {
	_, err := os.Stat(path)
	return err == nil
}

// build compiles a release's program with that release's own dependencies.
func build(t *testing.T, source string) program {
	t.Helper()
	path := filepath.Join(source, "skipgraph") // Go links it again only if it is out of date
	must(t, runIn(source, "go", "build", "-buildvcs=false", "-ldflags=-w", "-o", path, "./cmd/skipgraph"))
	return program{"old", path}
}

func runIn(dir, name string, args ...string) error {
	cmd := exec.Command(name, args...)
	cmd.Dir = dir
	if out, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("%s: %w\n%s", cmd, err, out)
	}
	return nil
}
