package thin_test

import (
	"context"
	"io"
	"net"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
)

// line carries a page's WebSocket to its gateway, and can fail.
type line struct {
	// addr is the gateway's multiaddress by way of the line.
	addr string
	// While mute, it loses what the gateway says.
	mute atomic.Bool

	mu sync.Mutex
	// up ends when the line is cut.
	up   context.Context
	down context.CancelFunc
}

// newLine returns a line that is cut.
func newLine(t *testing.T, gateway string) *line {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	t.Cleanup(func() { _ = listener.Close() })
	parts := strings.Split(gateway, "/") // /ip4/127.0.0.1/tcp/PORT/…
	target := net.JoinHostPort(parts[2], parts[4])
	_, parts[4], _ = net.SplitHostPort(listener.Addr().String())
	l := &line{addr: strings.Join(parts, "/")}
	l.mend(t)
	l.cut()
	go func() {
		for {
			page, err := listener.Accept()
			if err != nil {
				return
			}
			go l.carry(page, target)
		}
	}()
	return l
}

func (l *line) mend(t *testing.T) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.mute.Store(false)
	l.up, l.down = context.WithCancel(t.Context())
}

func (l *line) cut() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.down()
}

func (l *line) carry(page net.Conn, target string) {
	defer func() { _ = page.Close() }()
	l.mu.Lock()
	up := l.up
	l.mu.Unlock()
	gateway, err := new(net.Dialer).DialContext(up, "tcp", target)
	if err != nil {
		return
	}
	context.AfterFunc(up, func() { _ = gateway.Close() })
	go func() {
		_, _ = io.Copy(gateway, page)
		_ = gateway.Close()
	}()
	for buffer := make([]byte, 32<<10); ; {
		n, err := gateway.Read(buffer)
		if err != nil {
			return
		}
		if !l.mute.Load() {
			_, _ = page.Write(buffer[:n])
		}
	}
}
