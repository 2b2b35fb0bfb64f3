package streams

import (
	"context"
	"slices"
	"sync"

	"github.com/libp2p/go-libp2p/core/network"

	"github.com/skipgraph/skipgraph/internal/wire"
)

// witnessing is how far a peer's connections have been compared. Two to one ID are
// mostly a restart, or dials that crossed, but may lead to two peers with one key.
// streamPool.mu guards it.
type witnessing struct {
	// seen has the IDs of the connections that the last comparison began with.
	seen []string
	// again is set while the task runs, and has it look at once.
	again signal
}

// witness compares r's connections in the background, if one of several is new.
func (t *Transport) witness(r *remote) {
	conns := t.newestConns(r)
	if len(conns) < 2 {
		return
	}
	ids := make([]string, len(conns))
	for i, conn := range conns {
		ids[i] = conn.ID()
	}
	t.pool.mu.Lock()
	defer t.pool.mu.Unlock()
	w := &r.witnessing
	if t.pool.ctx.Err() != nil || !slices.ContainsFunc(ids, func(id string) bool { return !slices.Contains(w.seen, id) }) {
		return
	}
	if w.seen = ids; w.again != nil {
		w.again.Raise()
		return
	}
	again := make(signal, 1)
	w.again = again
	r.users++
	t.pool.tasks.Go(func() {
		for tries := 1; ; tries++ {
			settled := t.compareInstances(t.pool.ctx, t.newestConns(r)) || tries >= maxWitnessTries
			if !settled {
				_ = again.Wait(t.pool.ctx, witnessPause) // With the pool stopped, the tries left fail at once.
			} else if t.endWitnessing(r) {
				return
			}
		}
	})
}

// endWitnessing reports false if a connection has come meanwhile.
func (t *Transport) endWitnessing(r *remote) bool {
	t.pool.mu.Lock()
	defer t.pool.mu.Unlock()
	select {
	case <-r.witnessing.again:
		return false
	default:
		r.witnessing.again = nil
		r.users--
		return true
	}
}

func (t *Transport) newestConns(r *remote) []network.Conn {
	conns := slices.DeleteFunc(t.host.Network().ConnsToPeer(r.id), network.Conn.IsClosed)
	slices.SortFunc(conns, func(a, b network.Conn) int { return b.Stat().Opened.Compare(a.Stat().Opened) })
	return conns[:min(len(conns), maxWitnessed)]
}

// compareInstances asks who is behind each connection, and introduces those that
// differ to each other. It reports whether all answered.
func (t *Transport) compareInstances(ctx context.Context, conns []network.Conn) bool {
	if len(conns) < 2 || ctx.Err() != nil {
		return true
	}
	said, failures := make([]*wire.Instance, len(conns)), make([]error, len(conns))
	var asking sync.WaitGroup
	for i, conn := range conns {
		asking.Go(func() { said[i], failures[i] = t.askInstance(ctx, conn, nil) })
	}
	asking.Wait()
	answered := !slices.ContainsFunc(failures, func(err error) bool { return err != nil })
	for i := range conns {
		for j := range i {
			if said[i] != nil && said[j] != nil && said[i].ID != said[j].ID {
				answered = t.introduce(ctx, conns[i], conns[j], said[j]) && answered
			}
		}
	}
	return answered
}

// introduce passes statements to and fro, beginning with b's. After the first, each
// proves the clash to its receiver, and the last tells a survivor that the other has stopped.
func (t *Transport) introduce(ctx context.Context, a, b network.Conn, statement *wire.Instance) bool {
	for _, conn := range []network.Conn{a, b, a, b} {
		var err error
		if statement, err = t.askInstance(ctx, conn, statement); err != nil {
			return false
		}
	}
	return true
}

// askInstance returns nil for a peer that makes no statement, as an older release does not.
func (t *Transport) askInstance(ctx context.Context, conn network.Conn, other *wire.Instance) (*wire.Instance, error) {
	reply, err := sayHello(ctx, conn, &wire.Hello{Fingerprint: t.cfg.Fingerprint(), Other: other})
	if w, ok := reply.(*wire.Welcome); ok {
		return w.Instance, nil
	}
	return nil, err
}
