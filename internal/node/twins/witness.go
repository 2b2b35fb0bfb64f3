package twins

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipgraph/skipgraph/internal/core/wire"
	"github.com/skipgraph/skipgraph/internal/node/greet"
)

const (
	// maxWitnessed is how many connections of one peer ID are compared.
	maxWitnessed = 4
	// maxTries and retryPause apply while one of them does not answer.
	maxTries   = 12
	retryPause = 5 * time.Second
)

// Witness compares the connections of one peer ID. Two are mostly a restart, or dials
// that crossed, but may lead to two peers with one key. It is safe for concurrent use.
type Witness struct {
	host     host.Host
	peer     peer.ID
	settings wire.Settings

	mu sync.Mutex
	// seen has the IDs of the connections that the last comparison began with.
	seen []string
	// again is set while Compare is due or runs, and has it look at once.
	again chan struct{}
}

// NewWitness returns a witness for h's connections to one peer of a network.
func NewWitness(h host.Host, id peer.ID, s wire.Settings) *Witness {
	return &Witness{host: h, peer: id, settings: s}
}

// Notice looks for a new connection among several. It reports whether the caller must
// start Compare; one that runs already takes the connection in.
func (w *Witness) Notice() bool {
	conns := w.newestConns()
	if len(conns) < 2 {
		return false
	}
	ids := make([]string, len(conns))
	for i, conn := range conns {
		ids[i] = conn.ID()
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	if !slices.ContainsFunc(ids, func(id string) bool { return !slices.Contains(w.seen, id) }) {
		return false
	}
	w.seen = ids
	if w.again == nil {
		w.again = make(chan struct{}, 1)
		return true
	}
	select {
	case w.again <- struct{}{}:
	default:
	}
	return false
}

// Compare runs until all connections have answered, the tries are used up, or ctx ends.
func (w *Witness) Compare(ctx context.Context) {
	for tries := 1; ; tries++ {
		if w.compareInstances(ctx, w.newestConns()) || tries >= maxTries {
			if w.finish() {
				return
			}
			continue
		}
		select {
		case <-w.again:
		case <-time.After(retryPause):
		case <-ctx.Done():
		}
	}
}

// finish reports false if a connection has come meanwhile.
func (w *Witness) finish() bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	select {
	case <-w.again:
		return false
	default:
		w.again = nil
		return true
	}
}

func (w *Witness) newestConns() []network.Conn {
	conns := slices.DeleteFunc(w.host.Network().ConnsToPeer(w.peer), network.Conn.IsClosed)
	slices.SortFunc(conns, func(a, b network.Conn) int { return b.Stat().Opened.Compare(a.Stat().Opened) })
	return conns[:min(len(conns), maxWitnessed)]
}

// compareInstances asks who is behind each connection, and introduces those that
// differ to each other. It reports whether all answered.
func (w *Witness) compareInstances(ctx context.Context, conns []network.Conn) bool {
	if len(conns) < 2 || ctx.Err() != nil {
		return true
	}
	said, failures := make([]*wire.Instance, len(conns)), make([]error, len(conns))
	var asking sync.WaitGroup
	for i, conn := range conns {
		asking.Go(func() { said[i], failures[i] = w.askInstance(ctx, conn, nil) })
	}
	asking.Wait()
	answered := !slices.ContainsFunc(failures, func(err error) bool { return err != nil })
	for i := range conns {
		for j := range i {
			if said[i] != nil && said[j] != nil && said[i].ID != said[j].ID {
				answered = w.introduce(ctx, conns[i], conns[j], said[j]) && answered
			}
		}
	}
	return answered
}

// introduce passes statements to and fro, beginning with b's. After the first, each
// proves the clash to its receiver, and the last tells a survivor that the other has stopped.
func (w *Witness) introduce(ctx context.Context, a, b network.Conn, statement *wire.Instance) bool {
	for _, conn := range []network.Conn{a, b, a, b} {
		var err error
		if statement, err = w.askInstance(ctx, conn, statement); err != nil {
			return false
		}
	}
	return true
}

// askInstance returns nil for a peer that makes no statement: its host keeps its key to
// itself, or it does not serve this network.
func (w *Witness) askInstance(ctx context.Context, conn network.Conn, other *wire.Instance) (*wire.Instance, error) {
	reply, err := greet.SayHello(ctx, conn, &wire.Hello{Fingerprint: w.settings.Fingerprint(), Other: other})
	if welcome, ok := reply.(*wire.Welcome); ok {
		return welcome.Instance, nil
	}
	return nil, err
}
