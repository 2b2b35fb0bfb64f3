//go:build !linux

package testnet

import (
	"os/exec"
	"testing"
)

// StartOnTerminal skips the test, which needs Linux's pseudo-terminals.
func StartOnTerminal(t testing.TB, _ *exec.Cmd) *Process {
	t.Skip("this test needs Linux")
	return nil
}
