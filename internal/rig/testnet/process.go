package testnet

import (
	"bytes"
	"fmt"
	"os/exec"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"
)

// Patience bounds every wait for something that takes moments on an idle
// machine. It is long because tests share their machine.
const Patience = 2 * time.Minute

// Result is what a finished command left.
type Result struct {
	Stdout, Stderr string
	Code           int // the exit status; -1 after a signal
}

// Lines returns the lines of standard output.
func (r Result) Lines() []string {
	if r.Stdout == "" {
		return nil
	}
	return strings.Split(strings.TrimSuffix(r.Stdout, "\n"), "\n")
}

// Err describes a failure, and is nil for exit status 0.
func (r Result) Err() error {
	if r.Code == 0 {
		return nil
	}
	return fmt.Errorf("exit status %d: %s", r.Code, tail(r.Stderr))
}

// Process is a running command. It is killed when the test ends.
type Process struct {
	t              testing.TB
	cmd            *exec.Cmd
	stdout, stderr output
	exited         chan struct{}
}

// Start starts a command and collects the output that it does not redirect.
func Start(t testing.TB, cmd *exec.Cmd) *Process {
	t.Helper()
	p := &Process{t: t, cmd: cmd, exited: make(chan struct{})}
	if cmd.Stdout == nil {
		cmd.Stdout = &p.stdout
	}
	cmd.Stderr = &p.stderr
	dieWithParent(cmd)
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	go func() {
		_ = cmd.Wait() // Wait gives the exit status
		close(p.exited)
	}()
	t.Cleanup(p.Kill)
	return p
}

// PID returns the process ID.
func (p *Process) PID() int { return p.cmd.Process.Pid }

// Stdout returns the standard output so far.
func (p *Process) Stdout() string { return p.stdout.String() }

// Stderr returns the standard error so far.
func (p *Process) Stderr() string { return p.stderr.String() }

// Running reports whether the process has yet to exit.
func (p *Process) Running() bool {
	select {
	case <-p.exited:
		return false
	default:
		return true
	}
}

// Wait waits for the process to exit. One that outlasts [Patience] is killed,
// and fails the test.
func (p *Process) Wait() Result {
	p.t.Helper()
	select {
	case <-p.exited:
	case <-time.After(Patience):
		p.t.Errorf("%v still runs after %v", p.cmd.Args, Patience)
		p.Kill()
	}
	return Result{Stdout: p.Stdout(), Stderr: p.Stderr(), Code: p.cmd.ProcessState.ExitCode()}
}

// WaitOutput waits until either output holds the text.
func (p *Process) WaitOutput(text string) {
	p.t.Helper()
	p.await(func() error {
		if strings.Contains(p.Stdout(), text) || strings.Contains(p.Stderr(), text) {
			return nil
		}
		return fmt.Errorf("no %q in the output", text)
	})
}

// await is Eventually for a condition that cannot come true after an exit.
func (p *Process) await(condition func() error) {
	p.t.Helper()
	Eventually(p.t, Patience, func() error {
		running := p.Running()
		err := condition()
		if err != nil && !running {
			p.t.Fatalf("%v exited: %v\n%s", p.cmd.Args, err, tail(p.Stderr()))
		}
		return err
	})
}

// Signal sends a signal.
func (p *Process) Signal(signal syscall.Signal) {
	p.t.Helper()
	if err := p.cmd.Process.Signal(signal); err != nil {
		p.t.Fatalf("%v: %v\n%s", p.cmd.Args, err, tail(p.Stderr()))
	}
}

// Stop sends SIGTERM, and demands a clean exit.
func (p *Process) Stop() {
	p.t.Helper()
	p.Signal(syscall.SIGTERM)
	if err := p.Wait().Err(); err != nil {
		p.t.Fatalf("%v after SIGTERM: %v", p.cmd.Args, err)
	}
}

// Kill is kill -9. It returns once the process is gone.
func (p *Process) Kill() {
	_ = p.cmd.Process.Kill() // it may have exited by itself
	<-p.exited
}

// output is a buffer that may be read while a process writes to it.
type output struct {
	mu  sync.Mutex
	buf bytes.Buffer
}

func (o *output) Write(b []byte) (int, error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.buf.Write(b)
}

func (o *output) String() string {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.buf.String()
}

func tail(text string) string {
	const most = 4000
	return strings.TrimSpace(text[max(0, len(text)-most):])
}
