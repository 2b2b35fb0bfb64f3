//go:build unix

package testnet

import "syscall"

// Suspend freezes the process, as a closed lid would.
func (p *Process) Suspend() { p.Signal(syscall.SIGSTOP) }

// Resume undoes Suspend.
func (p *Process) Resume() { p.Signal(syscall.SIGCONT) }
