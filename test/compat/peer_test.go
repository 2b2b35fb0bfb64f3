package compat_test

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/skipgraph/skipgraph/internal/rig/testnet"
)

// program is one version of skipgraph.
type program struct{ version, path string }

// peer is a data folder and the program that uses it. It differs from a
// [testnet.Peer] in that the program is its own, and can be replaced.
type peer struct {
	program
	t      *testing.T
	name   string // ends the names that it publishes
	note   string // tells apart the uses of one peer in a failure
	dir    string
	id     string
	daemon *testnet.Process
}

func newPeer(t *testing.T, name string, with program) *peer {
	return &peer{program: with, t: t, name: name, dir: filepath.Join(t.TempDir(), "data")}
}

func (p *peer) String() string { return fmt.Sprintf("%s (%s%s)", p.name, p.version, p.note) }

func (p *peer) launch(stdin string, args ...string) *testnet.Process {
	p.t.Helper()
	cmd := exec.Command(p.path, args...)
	cmd.Env = append(os.Environ(), "SKIPGRAPH_DIR="+p.dir)
	cmd.Stdin = strings.NewReader(stdin)
	return testnet.Start(p.t, cmd)
}

// run returns a command's standard output, and an error that says whose it was.
func (p *peer) run(stdin string, args ...string) (string, error) {
	p.t.Helper()
	result := p.launch(stdin, args...).Wait()
	if err := result.Err(); err != nil {
		return "", fmt.Errorf("%s: %s: %w\n%.1000s", p, strings.Join(args, " "), err, result.Stdout)
	}
	return result.Stdout, nil
}

func (p *peer) must(stdin string, args ...string) string {
	p.t.Helper()
	out, err := p.run(stdin, args...)
	must(p.t, err)
	return out
}

// start runs a first daemon in the folder, on loopback.
func (p *peer) start(flags ...string) *peer {
	p.t.Helper()
	p.id = p.serve(func(s status) bool { return s.Ready }, append([]string{"--listen", testnet.Loopback}, flags...)...).ID
	return p
}

// resume runs a daemon that has only the folder to say who and where it is. It does not wait
// until that is ready, which may take other members.
func (p *peer) resume(flags ...string) {
	p.t.Helper()
	// Without its settings it would listen on every interface.
	if saved, err := os.ReadFile(filepath.Join(p.dir, "settings.json")); !strings.Contains(string(saved), testnet.Loopback) {
		p.t.Fatalf("%s has lost its settings: %q, %v", p, saved, err)
	}
	opened := func(s status) bool { return s.Placement != "unknown" }
	if s := p.serve(opened, flags...); s.ID != p.id || s.Network != "compat" {
		p.t.Fatalf("%s resumed as %s in the network %q, want %s in \"compat\"", p, s.ID, s.Network, p.id)
	}
}

func (p *peer) serve(started func(status) bool, flags ...string) (s status) {
	p.t.Helper()
	who, daemon := p.String(), p.launch("", append([]string{"daemon"}, flags...)...)
	p.daemon = daemon
	p.t.Cleanup(func() {
		if p.t.Failed() {
			p.t.Logf("the daemon of %s:\n%.4000s", who, daemon.Stderr())
		}
	})
	p.await(func() (err error) {
		if s, err = p.status(); err == nil && !started(s) {
			err = fmt.Errorf("%s has not started: %+v", p, s)
		}
		return err
	})
	return s
}

// await waits for a condition, but not beyond the daemon's exit.
func (p *peer) await(condition func() error) {
	p.t.Helper()
	testnet.Eventually(p.t, testnet.Patience, func() error {
		if !p.daemon.Running() {
			p.t.Fatalf("the daemon of %s has ended: %v", p, p.daemon.Wait().Err())
		}
		return condition()
	})
}

type status struct {
	testnet.Status
	Published int `json:"published"`
}

func (p *peer) status() (s status, err error) {
	p.t.Helper()
	out, err := p.run("", "status", "--json")
	if err != nil {
		return s, err
	}
	err = json.Unmarshal([]byte(out), &s)
	return s, err
}

func (p *peer) mustStatus() status {
	p.t.Helper()
	s, err := p.status()
	must(p.t, err)
	return s
}

func (p *peer) addr() string {
	p.t.Helper()
	return p.mustStatus().Addrs[0]
}
