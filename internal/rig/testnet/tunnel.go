package testnet

import (
	"io"
	"net"
)

// Tunnel returns an address on the test's own loopback that leads to one on the machine's.
func (m *Machine) Tunnel(address string) string {
	m.t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		m.t.Fatal(err)
	}
	m.t.Cleanup(func() { _ = listener.Close() })
	go func() {
		for {
			near, err := listener.Accept()
			if err != nil {
				return
			}
			go m.carry(near, address)
		}
	}()
	return listener.Addr().String()
}

// carry ends both connections when either ends.
func (m *Machine) carry(near net.Conn, address string) {
	defer func() { _ = near.Close() }()
	far, err := m.dial(address)
	if err != nil {
		return
	}
	go func() {
		_, _ = io.Copy(far, near)
		_ = far.Close()
	}()
	_, _ = io.Copy(near, far)
}
