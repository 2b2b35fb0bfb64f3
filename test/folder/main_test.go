// Package folder tests what the program does with a data folder that is old,
// new, damaged or on a full disk.
package folder

import (
	"flag"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/skipgraph/skipgraph/internal/rig/testnet"
)

func TestMain(m *testing.M) {
	// These tests mostly wait, so more can run at once than there are cores.
	_ = flag.Set("test.parallel", "8")
	testnet.Main(m)
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// fixture returns a peer on a copy of a folder in testdata/format1.
func fixture(t *testing.T, name string) *testnet.Peer {
	p := testnet.NewPeer(t)
	must(t, os.CopyFS(p.Dir, os.DirFS(filepath.Join("testdata", "format1", name))))
	return p
}

// wantFailure demands exit status 1, and a message in place of a stack trace.
func wantFailure(t *testing.T, result testnet.Result, phrases ...string) {
	t.Helper()
	if result.Code != 1 || strings.Contains(result.Stderr, "goroutine ") {
		t.Errorf("exit status %d, want 1 and a message:\n%.2000s", result.Code, result.Stderr)
	}
	for _, phrase := range phrases {
		if !strings.Contains(result.Stderr, phrase) {
			t.Errorf("no %q in the error: %.2000s", phrase, result.Stderr)
		}
	}
}
