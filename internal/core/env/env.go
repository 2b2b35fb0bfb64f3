// Package env is the interface through which the core reaches the world.
package env

import (
	"context"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/wire"
)

// Env is all that the core knows of the world. libp2p streams implement it,
// and so does the simulator, which therefore runs the code that ships.
type Env interface {
	// Wave sends every request at once and returns when each has been answered
	// or has failed. Reply i answers call i, and is nil for silence: no usable
	// reply within timing.Request, or before ctx ended. A request that met
	// silence may still arrive, later and more than once. A message must not be
	// changed after it is sent.
	Wave(ctx context.Context, calls []wire.Call) []wire.Message
	// Send is Wave for a caller that does not wait. It calls hear once for each of the
	// calls, as the reply or the silence comes, unless the peer stops first. There must
	// be at least one call. hear may run concurrently, and must not block.
	Send(ctx context.Context, calls []wire.Call, hear func(call int, reply wire.Message))
	// Sleep waits for d, or until ctx ends, and returns ctx's error.
	Sleep(ctx context.Context, d time.Duration) error
	// Go starts a task, whose context ends when the peer stops.
	Go(task func(ctx context.Context))
	// NewSignal returns a signal that has not been raised.
	NewSignal() Signal
	// Now is the wall clock, which may jump.
	Now() time.Time
	// Uint64 returns random bits.
	Uint64() uint64
}

// Signal wakes one sleeping task early.
type Signal interface {
	// Raise ends the current Wait, or else the next one. It never blocks.
	Raise()
	// Wait is Sleep, cut short by Raise.
	Wait(ctx context.Context, d time.Duration) error
}
