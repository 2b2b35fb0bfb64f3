package compat_test

import (
	"fmt"
	"os/exec"
	"path/filepath"
	"testing"
)

// root is the top of the working tree, seen from this package.
const root = "../.."

// release is named by its whole commit hash, since a tag can be moved.
type release struct{ commit string }

func (r release) String() string { return fmt.Sprintf("%.7s", r.commit) }

// checkOut unpacks the release from the repository's history, and returns its folder.
func (r release) checkOut(t *testing.T) string {
	t.Helper()
	if _, err := exec.LookPath("git"); err != nil {
		t.Fatalf("release %s is built from the repository's history: install git and put it on PATH (%v)", r, err)
	}
	source, archive := t.TempDir(), filepath.Join(t.TempDir(), "source.tar")
	if err := runIn(root, "git", "archive", "--output", archive, r.commit); err != nil {
		t.Fatalf("cannot read release %s from the repository's history: run the tests in a full git clone, "+
			"or complete a shallow one with `git fetch --unshallow`\n%v", r, err)
	}
	must(t, runIn(source, "tar", "-xf", archive))
	return source
}

// build compiles a release's program with that release's own dependencies.
func build(t *testing.T, source string) program {
	t.Helper()
	path := filepath.Join(t.TempDir(), "skipgraph")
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
