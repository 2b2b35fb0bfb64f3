package streams

import (
	"context"
	"slices"
	"sync"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"

	"github.com/skipgraph/skipgraph/internal/core/wire"
)

// witness compares the connections of one peer ID. Two are mostly a restart, or dials
// that crossed, but may lead to two peers with one key.
type witness struct {
	host        host.Host
	pool        *streamPool
	fingerprint string
}

// witnessing is how far a peer's connections have been compared. streamPool.mu guards it.
type witnessing struct {
	// seen has the IDs of the connections that the last comparison began with.
	seen []string
	// again is set while the task runs, and has it look at once.
	again signal
}

// look compares r's connections in the background, if one of several is new.
func (w *witness) look(r *remote) {
	conns := w.newestConns(r)
	if len(conns) < 2 {
		return
	}
	ids := make([]string, len(conns))
	for i, conn := range conns {
		ids[i] = conn.ID()
	}
	w.pool.mu.Lock()
	defer w.pool.mu.Unlock()
	state := &r.witnessing
	if w.pool.ctx.Err() != nil || !slices.ContainsFunc(ids, func(id string) bool { return !slices.Contains(state.seen, id) }) {
		return
	}
	if state.seen = ids; state.again != nil {
		state.again.Raise()
		return
	}
	again := make(signal, 1)
	state.again = again
	r.users++
	w.pool.tasks.Go(func() {
		for tries := 1; ; tries++ {
			settled := w.compareInstances(w.pool.ctx, w.newestConns(r)) || tries >= maxWitnessTries
			if !settled {
				_ = again.Wait(w.pool.ctx, witnessPause) // With the pool stopped, the tries left fail at once.
			} else if w.finish(r) {
				return
			}
		}
	})
}

// finish reports false if a connection has come meanwhile.
func (w *witness) finish(r *remote) bool {
	w.pool.mu.Lock()
	defer w.pool.mu.Unlock()
	select {
	case <-r.witnessing.again:
		return false
	default:
		r.witnessing.again = nil
		r.users--
		return true
	}
}

func (w *witness) newestConns(r *remote) []network.Conn {
	conns := slices.DeleteFunc(w.host.Network().ConnsToPeer(r.id), network.Conn.IsClosed)
	slices.SortFunc(conns, func(a, b network.Conn) int { return b.Stat().Opened.Compare(a.Stat().Opened) })
	return conns[:min(len(conns), maxWitnessed)]
}

// compareInstances asks who is behind each connection, and introduces those that
// differ to each other. It reports whether all answered.
func (w *witness) compareInstances(ctx context.Context, conns []network.Conn) bool {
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
func (w *witness) introduce(ctx context.Context, a, b network.Conn, statement *wire.Instance) bool {
	for _, conn := range []network.Conn{a, b, a, b} {
		var err error
		if statement, err = w.askInstance(ctx, conn, statement); err != nil {
			return false
		}
	}
	return true
}

// askInstance returns nil for a peer that makes no statement, as an older release does not.
func (w *witness) askInstance(ctx context.Context, conn network.Conn, other *wire.Instance) (*wire.Instance, error) {
	reply, err := sayHello(ctx, conn, &wire.Hello{Fingerprint: w.fingerprint, Other: other})
	if welcome, ok := reply.(*wire.Welcome); ok {
		return welcome.Instance, nil
	}
	return nil, err
}
