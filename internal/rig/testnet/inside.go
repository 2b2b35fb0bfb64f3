package testnet

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

const insideVariable = "SKIPGRAPH_TEST_INSIDE"

// IsInside reports whether this process was started by [Inside].
func IsInside() bool { return os.Getenv(insideVariable) != "" }

// Inside runs a top-level test again, in a namespace with no way out that has every
// address of an IPv4 prefix. It returns true there, and false once that run is over.
func Inside(t *testing.T, prefix string) bool {
	t.Helper()
	if IsInside() {
		return true
	}
	Long(t)
	m := newMachine(t)
	m.ip("route add local " + prefix + " dev lo")
	cmd := m.Command(os.Args[0], "-test.v", "-test.run=^"+t.Name()+"$")
	cmd.Env = append(os.Environ(), insideVariable+"=1")
	result := Start(t, cmd).Wait()
	if t.Log(result.Stdout); result.Code != 0 || !strings.Contains(result.Stdout, "--- PASS: "+t.Name()+" ") {
		t.Fatal(tail(result.Stderr))
	}
	return false
}

// Hosts replaces /etc/hosts for a test that is [Inside], which has mounts of its own.
func Hosts(t *testing.T, lines string) {
	t.Helper()
	if !IsInside() {
		t.Fatal("this would replace the machine's own /etc/hosts")
	}
	file := filepath.Join(t.TempDir(), "hosts")
	if err := os.WriteFile(file, []byte(lines), 0o600); err != nil {
		t.Fatal(err)
	}
	if err := Start(t, exec.Command("mount", "--bind", file, "/etc/hosts")).Wait().Err(); err != nil {
		t.Fatal(err)
	}
}
