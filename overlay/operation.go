package overlay

import (
	"cmp"
	"context"
	"errors"
	"iter"
	"sync"
	"time"
)

// gate counts the calls that are inside a node, so that Close can wait for them
// and the application may then close the datastore.
type gate struct {
	mu     sync.Mutex
	closed bool
	inside sync.WaitGroup
}

func (g *gate) enter() bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	if !g.closed {
		g.inside.Add(1)
	}
	return !g.closed
}

func (g *gate) exit() { g.inside.Done() }

func (g *gate) close() {
	g.mu.Lock()
	g.closed = true
	g.mu.Unlock()
	g.inside.Wait()
}

// do runs one operation of the public API.
func (n *Node) do(ctx context.Context, operation string, run func(context.Context) error) error {
	if !n.gate.enter() {
		return ErrClosed
	}
	defer n.gate.exit()
	return n.measure(ctx, operation, run)
}

// call is do for an operation with a result.
func call[T any](ctx context.Context, n *Node, operation string, run func(context.Context) (T, error)) (result T, err error) {
	err = n.do(ctx, operation, func(ctx context.Context) error {
		result, err = run(ctx)
		return err
	})
	return result, err
}

// stream is do for an operation with many results. It steps out of the gate for
// each, because the caller's loop may take for ever, or call Close.
func stream[T any](ctx context.Context, n *Node, operation string, run func(ctx context.Context, emit func(T) bool) error) iter.Seq2[T, error] {
	return func(yield func(T, error) bool) {
		wanted, inside := true, n.gate.enter()
		var err error
		if inside {
			err = n.measure(ctx, operation, func(ctx context.Context) error {
				return run(ctx, func(item T) bool {
					n.gate.exit()
					wanted = yield(item, nil)
					inside = n.gate.enter()
					return wanted && inside
				})
			})
		}
		if inside {
			n.gate.exit()
		} else {
			err = ErrClosed
		}
		if wanted && err != nil {
			var none T
			yield(none, err)
		}
	}
}

// measure runs an operation with a context that Close ends too, counts it, and
// translates its error.
func (n *Node) measure(ctx context.Context, operation string, run func(context.Context) error) error {
	standing := n.transport.Standing()
	if err := cmp.Or(ctx.Err(), context.Cause(standing)); err != nil {
		return err
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(n.life, cancel)()
	defer context.AfterFunc(standing, cancel)()

	began := time.Now()
	err := n.publicError(run(ctx))
	if standing.Err() != nil {
		err = context.Cause(standing) // even a success may rest on the silence of all others
	} else if err != nil && n.life.Err() != nil {
		if errors.Is(err, ErrPending) {
			err = errors.Join(ErrClosed, n.publicError(ErrPending))
		} else {
			err = ErrClosed
		}
	}
	n.metrics.finished(operation, time.Since(began), err)
	return err
}
