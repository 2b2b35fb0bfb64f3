package member

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/env"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/timing"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

// ErrStopped ends the waits that the peer's stopping has cut short.
var ErrStopped = errors.New("the peer has stopped")

// Config describes the local peer. The functions and the log may be nil.
type Config struct {
	Self ring.Peer
	Env  env.Env
	// Client makes a peer that only asks.
	Client bool
	// Allow excludes the peers for which it is false.
	Allow func(ring.Peer) bool
	// Barred keeps a peer from being a member. Unlike with Allow, what it has published stays.
	Barred func(ring.Peer) bool
	// ReportMisbehaviour is told of a peer that has broken the protocol.
	ReportMisbehaviour func(p ring.Peer, reason string)
	Log                *slog.Logger
}

// Local is this peer as a member. The layers above send all their requests through it,
// so every reply and every silence reaches the table.
//
// Handler and the callbacks are set before the peer starts, and never change.
type Local struct {
	Config
	Members *Table
	// Handler answers requests, also this peer's own. It must not wait for another peer.
	Handler  func(from ring.Peer, request wire.Message) wire.Message
	onTick   []func(now int)
	onResume []func()

	stopped atomic.Bool
	// lastTick is the wall time of the last sign that this peer was running.
	lastTick atomic.Int64
	// resuming holds back every task that notices a pause until onResume has run.
	resuming sync.Mutex
}

// NewLocal returns a peer that knows no other.
func NewLocal(cfg Config) *Local {
	if cfg.Allow == nil {
		cfg.Allow = func(ring.Peer) bool { return true }
	}
	if cfg.ReportMisbehaviour == nil {
		cfg.ReportMisbehaviour = func(ring.Peer, string) {}
	}
	if cfg.Log == nil {
		cfg.Log = slog.New(slog.DiscardHandler)
	}
	mayBeMember := func(p ring.Peer) bool { return cfg.Allow(p) && (cfg.Barred == nil || !cfg.Barred(p)) }
	return &Local{Config: cfg, Members: &Table{self: cfg.Self, allow: mayBeMember, entries: map[ring.Peer]*entry{}}}
}

// OnTick has f called at each tick. It must not block.
func (l *Local) OnTick(f func(now int)) { l.onTick = append(l.onTick, f) }

// OnResume has f called after a pause in which others may have declared this peer dead.
func (l *Local) OnResume(f func()) { l.onResume = append(l.onResume, f) }

// Stopped reports whether the peer has stopped or left.
func (l *Local) Stopped() bool { return l.stopped.Load() }

// CheckPause calls OnResume's functions if the peer has been suspended. It goes by the
// wall clock, because the monotonic one stops while a machine sleeps. The caller must
// hold no lock.
func (l *Local) CheckPause() {
	paused := func() bool {
		last := l.lastTick.Load()
		return last != 0 && time.Duration(l.Env.Now().UnixNano()-last) > timing.LongPause
	}
	if !paused() {
		return
	}
	l.resuming.Lock()
	defer l.resuming.Unlock()
	if paused() {
		l.Log.Info("resumed after a long pause")
		for _, f := range l.onResume {
			f()
		}
		l.lastTick.Store(l.Env.Now().UnixNano())
	}
}

// Receive answers another peer's request. It returns nil for one that is malformed.
func (l *Local) Receive(from ring.Peer, request wire.Message) wire.Message {
	if l.Client || l.Stopped() {
		return &wire.Gone{}
	}
	l.CheckPause()
	l.Members.heardFrom(from)
	return l.Handler(from, request)
}

// Await polls until the condition holds, ctx ends or the peer stops.
func (l *Local) Await(ctx context.Context, condition func() bool) error {
	for pauses := 0; !condition(); pauses++ {
		if l.Stopped() {
			return ErrStopped
		}
		if err := l.Env.Sleep(ctx, timing.Poll.After(pauses)); err != nil {
			return err
		}
	}
	return nil
}
