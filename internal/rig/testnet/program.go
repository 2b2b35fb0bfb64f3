// Package testnet runs the skipgraph program in tests: real daemons as
// separate processes, on loopback or in network namespaces.
//
// A test package calls [Main] from its TestMain. Everything that a test starts
// or makes is gone when that test ends, and tests may run in parallel.
package testnet

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"sync"
	"testing"
	"time"
)

const programPackage = "github.com/skipgraph/skipgraph/cmd/skipgraph"

// buildDir holds the program while Main runs.
var buildDir string

// Main runs a package's tests, and removes the program that they built.
func Main(m *testing.M) {
	var err error
	if buildDir, err = os.MkdirTemp("", "skipgraph-test-"); err != nil {
		panic(err)
	}
	m.Run()
	if err := os.RemoveAll(buildDir); err != nil {
		fmt.Fprintln(os.Stderr, err)
	}
}

var build = sync.OnceValues(func() (string, error) {
	path := filepath.Join(buildDir, "skipgraph")
	if runtime.GOOS == "windows" {
		path += ".exe"
	}
	if out, err := exec.Command("go", "build", "-ldflags=-w", "-o", path, programPackage).CombinedOutput(); err != nil {
		return "", fmt.Errorf("go build: %w\n%s", err, out)
	}
	return path, nil
})

// Program returns the path of the program, which is built on first use. To test
// one that is built already, put its absolute path in SKIPGRAPH_PROGRAM.
func Program(t testing.TB) string {
	t.Helper()
	if path := os.Getenv("SKIPGRAPH_PROGRAM"); path != "" {
		return path
	}
	if buildDir == "" {
		t.Fatal("call testnet.Main from TestMain")
	}
	path, err := build()
	if err != nil {
		t.Fatal(err)
	}
	return path
}

// Long skips the test unless SKIPGRAPH_LONG=1.
func Long(t testing.TB) {
	t.Helper()
	if os.Getenv("SKIPGRAPH_LONG") != "1" {
		t.Skip("a long test: set SKIPGRAPH_LONG=1 to run it")
	}
}

// Tool returns the path of a program on PATH. Its absence fails the test.
func Tool(t testing.TB, name string) string {
	t.Helper()
	path, err := exec.LookPath(name)
	if err != nil {
		t.Fatalf("this test needs %s: %v", name, err)
	}
	return path
}

// Eventually calls condition until it returns nil, and fails the test with the
// last error if that takes longer than limit.
func Eventually(t testing.TB, limit time.Duration, condition func() error) {
	t.Helper()
	deadline := time.Now().Add(limit)
	for pause := 20 * time.Millisecond; ; pause = min(2*pause, time.Second) {
		err := condition()
		if err == nil {
			return
		}
		if time.Now().After(deadline) {
			t.Fatalf("after %v: %v", limit, err)
		}
		time.Sleep(pause)
	}
}
