//go:build !unix

package testnet

// Suspend skips the test: this system has no signal for it.
func (p *Process) Suspend() { p.t.Skip("suspending a process needs Unix") }

// Resume undoes Suspend.
func (p *Process) Resume() {}
