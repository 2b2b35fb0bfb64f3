package bench

import (
	"context"
	"net"
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

// link is a reader's way to its hosts: TCP proxies on loopback that delay all bytes, and count
// them. Its bandwidth has no bound.
type link struct {
	t     *testing.T
	bytes atomic.Int64
}

// linkDelay is half a round trip.
const linkDelay = 25 * time.Millisecond

// to returns an address that leads to another for one connection.
func (l *link) to(address string) (string, error) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return "", err
	}
	context.AfterFunc(l.t.Context(), func() { _ = listener.Close() })
	go func() {
		near, err := listener.Accept()
		if err != nil {
			return
		}
		defer func() { _ = near.Close() }()
		time.Sleep(2 * linkDelay) // TCP's own handshake
		far, err := net.Dial("tcp", address)
		if err != nil {
			return
		}
		var ways sync.WaitGroup
		ways.Go(func() { l.carry(near, far) })
		ways.Go(func() { l.carry(far, near) })
		ways.Wait()
	}()
	return listener.Addr().String(), nil
}

// DialContext makes the link a dialer for libp2p.
func (l *link) DialContext(ctx context.Context, network, address string) (net.Conn, error) {
	proxy, err := l.to(address)
	if err != nil {
		return nil, err
	}
	return new(net.Dialer).DialContext(ctx, network, proxy)
}

// carry closes to once from has ended.
func (l *link) carry(from, to net.Conn) {
	type packet struct {
		data []byte
		due  time.Time
	}
	inFlight := make(chan packet, 1<<16)
	go func() {
		defer close(inFlight)
		for buffer := make([]byte, 64<<10); ; {
			n, err := from.Read(buffer)
			if err != nil {
				return
			}
			l.bytes.Add(int64(n))
			inFlight <- packet{append([]byte(nil), buffer[:n]...), time.Now().Add(linkDelay)}
		}
	}()
	for p := range inFlight {
		time.Sleep(time.Until(p.due))
		_, _ = to.Write(p.data) // if that end has gone, the other way ends this one
	}
	_ = to.Close()
}
