package testnet

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

// Loopback is the listen address of a daemon outside a namespace.
const Loopback = "/ip4/127.0.0.1/tcp/0"

// Peer is a data folder, and the commands and the daemon that use it.
type Peer struct {
	Process *Process // the daemon last started, if any

	Dir string
	Env []string // added to the environment of each command

	t       testing.TB
	machine *Machine // nil: this machine's loopback
}

// NewPeer makes a peer on loopback, with an empty folder and no daemon.
func NewPeer(t testing.TB) *Peer {
	t.Helper()
	Program(t)
	return &Peer{t: t, Dir: filepath.Join(t.TempDir(), "data")}
}

// Daemon makes a peer on loopback, starts it, and waits until it is ready.
func Daemon(t testing.TB, flags ...string) *Peer {
	t.Helper()
	return NewPeer(t).Start(flags...)
}

// Joining returns the flags with which to join a founder. They have its
// --rebalance-after=D, if any, which a joiner of an open network does not learn.
func Joining(founder *Peer, founding []string) []string {
	flags := []string{"--join", founder.Contact()}
	for _, flag := range founding {
		if strings.HasPrefix(flag, "--rebalance-after=") {
			flags = append(flags, flag)
		}
	}
	return flags
}

// Cluster starts n daemons on loopback: the first with the flags, the others
// by [Joining] it. It returns when each of them counts n members.
func Cluster(t testing.TB, n int, flags ...string) []*Peer {
	t.Helper()
	peers := []*Peer{Daemon(t, flags...)}
	joining := Joining(peers[0], flags)
	for len(peers) < n {
		peers = append(peers, NewPeer(t).Launch(joining...))
	}
	for _, p := range peers {
		p.WaitMembers(n)
	}
	return peers
}

// Command prepares `skipgraph ARGS` on the peer's folder and machine.
func (p *Peer) Command(args ...string) *exec.Cmd {
	cmd := exec.Command(Program(p.t), args...)
	if p.machine != nil {
		cmd = p.machine.Command(Program(p.t), args...)
	}
	cmd.Env = slices.Concat(os.Environ(), []string{"SKIPGRAPH_DIR=" + p.Dir}, p.Env)
	return cmd
}

// Run runs a command to its end. Goroutines other than the test's may call it.
func (p *Peer) Run(args ...string) Result {
	p.t.Helper()
	return p.Pipe("", args...)
}

// Pipe is Run with standard input.
func (p *Peer) Pipe(stdin string, args ...string) Result {
	p.t.Helper()
	cmd := p.Command(args...)
	cmd.Stdin = strings.NewReader(stdin)
	return Start(p.t, cmd).Wait()
}

// Must runs a command that has to succeed.
func (p *Peer) Must(args ...string) Result {
	p.t.Helper()
	result := p.Run(args...)
	if err := result.Err(); err != nil {
		p.t.Fatalf("skipgraph %s: %v", strings.Join(args, " "), err)
	}
	return result
}

// Launch starts the daemon and does not wait for it. Outside a namespace it adds
// --listen on loopback, unless the flags have a --listen or keep a saved one.
func (p *Peer) Launch(flags ...string) *Peer {
	p.t.Helper()
	has := func(name string) bool {
		return slices.ContainsFunc(flags, func(flag string) bool { return strings.HasPrefix(flag, name) })
	}
	saved, _ := os.ReadFile(filepath.Join(p.Dir, "settings.json")) // a new folder has none
	keepsSaved := strings.Contains(string(saved), `"listen"`) && !has("--config")
	if p.machine == nil && !keepsSaved && !has("--listen") {
		flags = append([]string{"--listen", Loopback}, flags...)
	}
	daemon := Start(p.t, p.Command(append([]string{"daemon"}, flags...)...))
	p.t.Cleanup(func() {
		if p.t.Failed() {
			p.t.Logf("daemon %v:\n%s", flags, tail(daemon.Stderr()))
		}
	})
	p.Process = daemon
	return p
}

// Start is Launch, and then waits until the daemon is ready.
func (p *Peer) Start(flags ...string) *Peer {
	p.t.Helper()
	p.Launch(flags...).WaitStatus(func(s Status) bool { return s.Ready })
	return p
}

// Status is the output of `status --json`.
type Status struct {
	ID             string   `json:"id"`
	Addrs          []string `json:"addrs"`
	API            string   `json:"api"`
	Ready          bool     `json:"ready"`
	Reachability   string   `json:"reachability"`
	Network        string   `json:"network"`
	Kind           string   `json:"kind"`
	Role           string   `json:"role"`
	Label          string   `json:"label"`
	Publisher      string   `json:"publisher"`
	Fault          string   `json:"fault"`
	Placement      string   `json:"placement"`
	Replicas       int      `json:"replicas"`
	BucketSize     int      `json:"bucket_size"`
	Buckets        int      `json:"buckets"`
	Unconverted    int      `json:"unconverted"`
	Degraded       int      `json:"degraded"`
	NoQuorum       int      `json:"no_quorum"`
	Absent         []string `json:"absent"`
	Outbox         int      `json:"outbox"`
	Members        int      `json:"members"`
	Hosted         int      `json:"hosted"`
	GatewayClients int      `json:"gateway_clients"`
	GatewayWatches int      `json:"gateway_watches"`
	Links          int      `json:"links"`
	BytesSent      uint64   `json:"bytes_sent"`
}

// Status asks the daemon, which has to answer.
func (p *Peer) Status() Status {
	p.t.Helper()
	return p.WaitStatus(func(Status) bool { return true })
}

// WaitStatus waits for a status that meets the condition.
func (p *Peer) WaitStatus(condition func(Status) bool) (status Status) {
	p.t.Helper()
	p.Process.await(func() error {
		result := p.Run("status", "--json")
		status = Status{}
		if err := errors.Join(result.Err(), json.Unmarshal([]byte(result.Stdout), &status)); err != nil {
			return err
		}
		if !condition(status) {
			return fmt.Errorf("the status is %s", result.Stdout)
		}
		return nil
	})
	return status
}

// WaitSound waits until check passes, and so every bucket has all its voters.
func (p *Peer) WaitSound() {
	p.t.Helper()
	p.Process.await(func() error {
		result := p.Run("check")
		if err := result.Err(); err != nil {
			return fmt.Errorf("%w\n%.2000s", err, result.Stdout)
		}
		return nil
	})
}

// WaitMembers waits until the daemon is ready and counts n members.
func (p *Peer) WaitMembers(n int) {
	p.t.Helper()
	p.WaitStatus(func(s Status) bool { return s.Ready && s.Members == n })
}

// Addr returns the peer's address: the first on the machine's own IP.
func (p *Peer) Addr() string {
	p.t.Helper()
	return p.addrIn(p.Status())
}

func (p *Peer) addrIn(status Status) string {
	p.t.Helper()
	ip := "127.0.0.1"
	if p.machine != nil {
		ip = p.machine.IP.String()
	}
	addrs := status.Addrs
	i := slices.IndexFunc(addrs, func(addr string) bool { return strings.HasPrefix(addr, "/ip4/"+ip+"/") })
	if i < 0 {
		p.t.Fatalf("no address on %s among %v", ip, addrs)
	}
	return addrs[i]
}

// Lists returns nil if `list --names-only ARGS` succeeds and prints exactly
// the names, and otherwise the first difference.
func (p *Peer) Lists(names []string, args ...string) error {
	p.t.Helper()
	result := p.Run(append([]string{"list", "--names-only"}, args...)...)
	if err := result.Err(); err != nil {
		return err
	}
	got := result.Lines()
	for i := range min(len(got), len(names)) {
		if got[i] != names[i] {
			return fmt.Errorf("name %d of %d is %q, want %q of %d", i, len(got), got[i], names[i], len(names))
		}
	}
	if len(got) != len(names) {
		return fmt.Errorf("listed %d names, want %d", len(got), len(names))
	}
	return nil
}
