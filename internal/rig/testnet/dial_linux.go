package testnet

import (
	"net"
	"os"
	"runtime"

	"golang.org/x/sys/unix"
)

// dial connects to a TCP address from the machine. A socket stays in the namespace that it was made in.
func (m *Machine) dial(address string) (conn net.Conn, err error) {
	namespace, err := os.Open("/var/run/netns/" + m.namespace)
	if err != nil {
		return nil, err
	}
	defer func() { _ = namespace.Close() }()
	done := make(chan struct{})
	go func() {
		defer close(done)
		runtime.LockOSThread()
		// The thread must go back, and not end: the daemons that it has started would die with it.
		own, openErr := os.Open("/proc/thread-self/ns/net")
		if err = openErr; err != nil {
			runtime.UnlockOSThread()
			return
		}
		defer func() { _ = own.Close() }()
		if err = unix.Setns(int(namespace.Fd()), unix.CLONE_NEWNET); err == nil {
			conn, err = net.Dial("tcp", address)
		}
		if unix.Setns(int(own.Fd()), unix.CLONE_NEWNET) == nil {
			runtime.UnlockOSThread()
		}
	}()
	<-done
	return conn, err
}
