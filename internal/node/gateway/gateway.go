// Package gateway serves the index to thin clients, such as web pages, over their one
// connection. It is not trusted: clients sign their own records and check all signatures.
package gateway

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"errors"
	"log/slog"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"google.golang.org/protobuf/encoding/protodelim"

	"github.com/skipgraph/skipgraph/internal/core"
	"github.com/skipgraph/skipgraph/internal/core/watch"
	"github.com/skipgraph/skipgraph/internal/node/access"
	"github.com/skipgraph/skipgraph/internal/node/door"
	"github.com/skipgraph/skipgraph/internal/node/gateway/pb"
	"github.com/skipgraph/skipgraph/protocol"
)

const (
	// maxRequest fits the longest record, and a range with all its publishers.
	maxRequest = 128 << 10
	// ioTimeout is for a client to send its request, and to take each reply.
	ioTimeout = 15 * time.Second
	// workTimeout is for any request but a watch. It outlasts the wait for a peer that is
	// entering or leaving, and is within a client's patience.
	workTimeout = 20 * time.Second
)

// Config says what to serve.
type Config struct {
	Network string
	Index   *core.Index
	// Allow excludes the clients for which it is false.
	Allow func(peer.ID) bool
	// Door is that of a private network, or nil.
	Door *door.Door
	// Unready says why the index cannot be relied on just now, or is nil.
	Unready func() error
	Log     *slog.Logger
}

// Gateway answers on one network's protocol until it is closed.
type Gateway struct {
	cfg     Config
	host    host.Host
	clients *clients
	budget  *watch.Budget

	life context.Context
	end  context.CancelFunc
	// mu keeps a stream from being counted after Close has begun to wait.
	mu      sync.Mutex
	streams sync.WaitGroup
}

// Serve starts a gateway on h.
func Serve(h host.Host, cfg Config) *Gateway {
	g := &Gateway{
		cfg: cfg, host: h, clients: newClients(h.ConnManager(), "skipgraph-gateway:"+cfg.Network),
		budget: &watch.Budget{Each: maxWatched, All: maxAllWatched},
	}
	g.life, g.end = context.WithCancel(context.Background())
	h.SetStreamHandler(protocol.GatewayID(cfg.Network), g.handle)
	return g
}

// Close ends all streams, and waits for their handlers.
func (g *Gateway) Close() error {
	g.host.RemoveStreamHandler(protocol.GatewayID(g.cfg.Network))
	g.mu.Lock()
	g.end()
	g.mu.Unlock()
	g.streams.Wait()
	return nil
}

// Load returns how many clients have a request or a watch under way, and how many watches there are.
func (g *Gateway) Load() (clients, watches int) { return g.clients.load() }

func (g *Gateway) handle(raw network.Stream) {
	g.mu.Lock()
	open := g.life.Err() == nil
	if open {
		g.streams.Add(1)
		defer g.streams.Done()
	}
	g.mu.Unlock()
	if !open || raw.Scope().SetService(protocol.Service) != nil {
		_ = raw.ResetWithError(network.StreamResourceLimitExceeded)
		return
	}
	s := &stream{raw: raw, reader: bufio.NewReaderSize(raw, 512)}
	defer context.AfterFunc(g.life, s.abort)()
	if err := g.serve(s); err != nil {
		g.cfg.Log.Debug("refusing a client", "peer", raw.Conn().RemotePeer(), "err", err)
		_ = s.send(&pb.Reply{Refusal: refusalOf(err)}) // if it fails, the stream has ended
	}
	_ = s.inTime(raw.Close)
}

// serve reads the request even if it will be refused, or the refusal could be lost with it.
func (g *Gateway) serve(s *stream) error {
	c, refused := g.enter(s.raw.Conn().RemotePeer())
	if refused == nil {
		defer g.clients.exit(c)
	}
	request, err := s.receive()
	if err = cmp.Or(err, refused); err != nil {
		return err
	}
	if err := errors.Join(c.spend(), g.cfg.Unready()); err != nil {
		return err
	}
	if request.Watch != nil {
		return g.watch(s, c, request.Watch)
	}
	if err := s.raw.Scope().ReserveMemory(2*maxPageBytes, network.ReservationPriorityLow); err != nil {
		return errors.New("the gateway is short of memory; try again, or use another")
	}
	ctx, cancel := context.WithTimeout(g.life, workTimeout)
	defer cancel()
	reply, err := g.answer(ctx, c, request)
	if err != nil {
		return err
	}
	return s.send(reply)
}

// enter gives a place only to a client that is admitted, or strangers could take them all.
func (g *Gateway) enter(id peer.ID) (*client, error) {
	if err := g.admit(id, access.Read); err != nil {
		return nil, err
	}
	return g.clients.enter(id)
}

// admit says why a client may not do something, or is nil.
func (g *Gateway) admit(id peer.ID, act access.Act) error {
	switch {
	case !g.cfg.Allow(id):
		return excluded(id)
	case g.cfg.Door == nil:
		return nil
	}
	return g.cfg.Door.Admit(g.life, id, act)
}

// stream carries one request and its replies.
type stream struct {
	raw    network.Stream
	reader *bufio.Reader
}

func (s *stream) abort() {
	_ = s.raw.SetDeadline(time.Now()) // a reset alone does not free a write on a full connection
	_ = s.raw.Reset()
}

// inTime uses a timer, since not every transport has deadlines.
func (s *stream) inTime(io func() error) error {
	defer time.AfterFunc(ioTimeout, s.abort).Stop()
	return io()
}

func (s *stream) receive() (*pb.Request, error) {
	request := new(pb.Request)
	err := s.inTime(func() error { return protodelim.UnmarshalOptions{MaxSize: maxRequest}.UnmarshalFrom(s.reader, request) })
	if err != nil {
		return nil, invalid("cannot read the request: %v", err)
	}
	return request, nil
}

// send makes one write of a reply and its length, since each write may be a packet.
func (s *stream) send(reply *pb.Reply) error {
	var frame bytes.Buffer
	if _, err := protodelim.MarshalTo(&frame, reply); err != nil {
		return err
	}
	return s.inTime(func() error {
		_, err := frame.WriteTo(s.raw)
		return err
	})
}
