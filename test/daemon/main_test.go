// Package daemon_test runs the program as its users do: daemons as separate
// processes on loopback, and commands against them.
package daemon_test

import (
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/skipgraph/skipgraph/internal/rig/testnet"
)

func TestMain(m *testing.M) {
	// These tests mostly wait, so more can run at once than there are cores.
	_ = flag.Set("test.parallel", "6")
	testnet.Main(m)
}

// smallBuckets founds a network in which a test's few names fill many buckets.
var smallBuckets = []string{"--bucket-size", "32"}

// underEachPlacement runs a test in parallel with the flags that found each kind of network.
func underEachPlacement(t *testing.T, test func(t *testing.T, founding ...string)) {
	t.Parallel()
	for name, founding := range map[string][]string{"owner": {"--owner"}, "buckets": smallBuckets} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, founding...)
		})
	}
}

func isOwner(founding []string) bool { return slices.Contains(founding, "--owner") }

func goEnv(t *testing.T, name string) string {
	t.Helper()
	out, err := exec.Command("go", "env", name).Output()
	must(t, err)
	return strings.TrimSpace(string(out))
}

// sourcePaths returns the paths in the Go toolchain's own tree, sorted.
func sourcePaths(t *testing.T) (paths []string) {
	t.Helper()
	must(t, fs.WalkDir(os.DirFS(goEnv(t, "GOROOT")), ".", func(path string, entry fs.DirEntry, err error) error {
		if err == nil && entry.Type().IsRegular() {
			paths = append(paths, path)
		}
		return err
	}))
	slices.Sort(paths)
	return paths
}

func numbered(n int) []string {
	names := make([]string, n)
	for i := range names {
		names[i] = fmt.Sprintf("name/%06d", i)
	}
	return names
}

// share returns the names that deal gives to the chosen ones of n peers.
func share(names []string, n int, chosen ...int) (mine []string) {
	for i, name := range names {
		if slices.Contains(chosen, i%n) {
			mine = append(mine, name)
		}
	}
	return mine
}

// deal has the peers import interleaved shares of the names, all at once.
func deal(t *testing.T, peers []*testnet.Peer, names []string) {
	t.Helper()
	failures := make([]error, len(peers))
	var imports sync.WaitGroup
	for i, p := range peers {
		imports.Go(func() { failures[i] = p.Pipe(strings.Join(share(names, len(peers), i), "\n"), "import", "-").Err() })
	}
	imports.Wait()
	must(t, errors.Join(failures...))
}

// settled returns nil if every peer lists exactly the names, and check passes.
func settled(peers []*testnet.Peer, names []string) error {
	for i, p := range peers {
		if err := p.Lists(names); err != nil {
			return fmt.Errorf("peer %d: %w", i, err)
		}
	}
	if result := peers[0].Run("check"); result.Code != 0 {
		return fmt.Errorf("check: %w\n%.1000s", result.Err(), result.Stdout)
	}
	return nil
}

func awaitSettled(t *testing.T, peers []*testnet.Peer, names []string) {
	t.Helper()
	testnet.Eventually(t, testnet.Patience, func() error { return settled(peers, names) })
}

// record is a line of --json, read with nothing of the product's.
type record struct {
	Type        string `json:"type,omitempty"`
	Name        string `json:"name,omitempty"`
	NameBase64  []byte `json:"name_base64,omitempty"`
	Value       string `json:"value,omitempty"`
	ValueBase64 []byte `json:"value_base64,omitempty"`
	Publisher   string `json:"publisher,omitempty"`
	Seq         string `json:"seq,omitempty"`
	Expires     string `json:"expires,omitempty"`
	Partial     bool   `json:"partial,omitempty"`
}

// records returns the lines with base64 decoded into Name and Value.
func records(t *testing.T, result testnet.Result) (all []record) {
	t.Helper()
	for _, line := range result.Lines() {
		var r record
		must(t, json.Unmarshal([]byte(line), &r))
		r.Name, r.Value = r.Name+string(r.NameBase64), r.Value+string(r.ValueBase64)
		if !r.Partial { // which marks the last line of a partial listing
			all = append(all, r)
		}
	}
	return all
}

// values returns what the peer lists, by name.
func values(t *testing.T, p *testnet.Peer) (map[string]string, error) {
	t.Helper()
	result := p.Run("list", "--json")
	byName := map[string]string{}
	for _, r := range records(t, result) {
		byName[r.Name] = r.Value
	}
	return byName, result.Err()
}

// expect demands an exit status, and each of the phrases on standard error.
func expect(t *testing.T, result testnet.Result, code int, phrases ...string) {
	t.Helper()
	if result.Code != code || slices.ContainsFunc(phrases, func(phrase string) bool { return !strings.Contains(result.Stderr, phrase) }) {
		t.Errorf("exit status %d and %q; want %d and %q", result.Code, result.Stderr, code, phrases)
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
