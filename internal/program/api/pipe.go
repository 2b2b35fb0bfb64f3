package api

import (
	"context"
	"net"
	"sync"
	"time"
)

// ServeInProcess serves a node to one client, over no socket. With it a command
// runs the same code against a peer of its own as against a daemon.
func ServeInProcess(cfg Config, timeout time.Duration) (*Server, *Client) {
	listener := &pipeListener{conns: make(chan net.Conn), closed: make(chan struct{})}
	server := Serve(listener, cfg)
	return server, newClient(server.URL(), cfg.Token, timeout, listener.dial)
}

type pipeListener struct {
	conns  chan net.Conn
	closed chan struct{}
	once   sync.Once
}

func (l *pipeListener) dial(ctx context.Context, _, _ string) (net.Conn, error) {
	near, far := net.Pipe()
	select {
	case l.conns <- far:
		return near, nil
	case <-l.closed:
		return nil, net.ErrClosed
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

func (l *pipeListener) Accept() (net.Conn, error) {
	select {
	case conn := <-l.conns:
		return conn, nil
	case <-l.closed:
		return nil, net.ErrClosed
	}
}

func (l *pipeListener) Close() error {
	l.once.Do(func() { close(l.closed) })
	return nil
}

func (l *pipeListener) Addr() net.Addr { return &net.UnixAddr{Net: "pipe", Name: "localhost"} }
