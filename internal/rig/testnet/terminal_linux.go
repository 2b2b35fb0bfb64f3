package testnet

import (
	"fmt"
	"io"
	"os"
	"os/exec"
	"testing"

	"golang.org/x/sys/unix"
)

// StartOnTerminal is [Start] with a pseudo-terminal as standard output. Lines there end in CR LF.
func StartOnTerminal(t testing.TB, cmd *exec.Cmd) *Process {
	t.Helper()
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatalf("this test needs a pseudo-terminal: %v", err)
		}
	}
	screen, err := os.OpenFile("/dev/ptmx", os.O_RDWR|unix.O_NOCTTY, 0)
	must(err)
	t.Cleanup(func() { _ = screen.Close() })
	must(unix.IoctlSetPointerInt(int(screen.Fd()), unix.TIOCSPTLCK, 0))
	number, err := unix.IoctlGetInt(int(screen.Fd()), unix.TIOCGPTN)
	must(err)
	terminal, err := os.OpenFile(fmt.Sprint("/dev/pts/", number), os.O_RDWR|unix.O_NOCTTY, 0)
	must(err)
	defer func() { _ = terminal.Close() }() // the process has its own

	cmd.Stdout = terminal
	p := Start(t, cmd)
	go func() { _, _ = io.Copy(&p.stdout, screen) }() // which fails when the process ends
	return p
}
