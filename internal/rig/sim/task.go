package sim

import (
	"context"
	"iter"
	"math"
	"slices"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/env"
)

// process is one run of a peer, from its start to its crash. It is the peer's
// env.Env.
type process struct {
	world *World
	peer  *Peer
	tasks []*task
	dead  bool
	// frozen holds what happened to a suspended process, for when it resumes.
	suspended bool
	frozen    []func()
	wakes     time.Duration // when the last suspension ends
}

// task runs on a coroutine. Exactly one runs at a time, and only the event loop
// switches between them.
type task struct {
	process   *process
	coroutine *coroutine
}

// coroutine runs one task after another. Most tasks are short, and a new stack has to grow.
type coroutine struct {
	// job is the task's function, and nil once that has returned.
	job    func()
	resume func() (struct{}, bool)
	stop   func()
	yield  func(struct{}) bool
}

func (w *World) coroutineFor(job func()) *coroutine {
	if last := len(w.idle) - 1; last >= 0 {
		c := w.idle[last]
		w.idle, c.job = w.idle[:last], job
		return c
	}
	c := &coroutine{job: job}
	c.resume, c.stop = iter.Pull(func(yield func(struct{}) bool) {
		defer func() {
			if cause := recover(); cause != nil && cause != (killed{}) {
				panic(cause)
			}
		}()
		c.yield = yield
		for again := true; again; again = yield(struct{}{}) {
			c.job()
			c.job = nil
		}
	})
	return c
}

// killed unwinds the stack of a task whose process has crashed, so that none of
// the code after its last wait runs.
type killed struct{}

// deliver runs f as the process: never if it is dead, and later if it is suspended or
// its processor is slow.
func (p *process) deliver(f func()) {
	if p.peer != nil && p.peer.Starved > 0 {
		p.world.After(time.Duration(p.world.Rand.Int64N(int64(p.peer.Starved))), func() { p.run(f) })
	} else {
		p.run(f)
	}
}

func (p *process) run(f func()) {
	switch {
	case p.dead:
	case p.suspended:
		p.frozen = append(p.frozen, f)
	default:
		f()
	}
}

func (p *process) after(d time.Duration, f func()) { p.timeout(d, f, nil) }

// timeout is after for an f that does nothing once moot is set.
func (p *process) timeout(d time.Duration, f func(), moot *bool) {
	p.world.events.push(p.world.now+d, func() { p.deliver(f) }, moot)
}

func (p *process) Go(f func(ctx context.Context)) { p.after(0, func() { p.start(f) }) }

// start runs a new task at once. It must be called from the event loop.
func (p *process) start(f func(ctx context.Context)) {
	t := &task{process: p, coroutine: p.world.coroutineFor(func() { f(deadline{context.Background(), p, math.MaxInt64}) })}
	p.tasks = append(p.tasks, t)
	p.switchTo(t)
}

func (p *process) switchTo(t *task) {
	w := p.world
	w.current = t
	if t.coroutine.resume(); t.coroutine.job == nil {
		p.tasks, w.idle = slices.DeleteFunc(p.tasks, func(other *task) bool { return other == t }), append(w.idle, t.coroutine)
	}
	w.current = nil
}

// wait parks the running task for at most d. arm is given what wakes it sooner.
func (p *process) wait(ctx context.Context, d time.Duration, arm func(wake func())) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	t, woken := p.world.current, false
	wake := func() {
		if !woken {
			woken = true
			p.switchTo(t)
		}
	}
	if limit, ok := ctx.(deadline); ok {
		d = min(d, limit.at-p.world.now)
	}
	p.timeout(d, wake, &woken)
	arm(wake)
	if !t.coroutine.yield(struct{}{}) {
		panic(killed{})
	}
	return ctx.Err()
}

func (p *process) kill() {
	p.dead = true
	for _, t := range p.tasks {
		t.coroutine.stop()
	}
	p.tasks, p.frozen = nil, nil
}

func (p *process) Sleep(ctx context.Context, d time.Duration) error {
	return p.wait(ctx, d, func(func()) {})
}

// Sleep parks the running task, whose context ctx is.
func Sleep(ctx context.Context, d time.Duration) error { return ctx.(deadline).process.Sleep(ctx, d) }

func (p *process) Uint64() uint64 { return p.world.Rand.Uint64() }

var epoch = time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)

func (p *process) Now() time.Time { return epoch.Add(p.world.now + p.peer.Skew) }

func (p *process) NewSignal() env.Signal { return &signal{process: p} }

type signal struct {
	process *process
	raised  bool
	wake    func()
}

func (s *signal) Raise() {
	if s.raised = true; s.wake != nil {
		s.process.after(0, s.wake)
		s.wake = nil
	}
}

func (s *signal) Wait(ctx context.Context, d time.Duration) error {
	if s.raised {
		d = 0
	}
	err := s.process.wait(ctx, d, func(wake func()) { s.wake = wake })
	s.raised, s.wake = false, nil
	return err
}

// deadline is a context that ends in virtual time. It has no Done channel, since
// code that runs on an Env never selects.
type deadline struct {
	context.Context
	process *process
	at      time.Duration
}

func (d deadline) Err() error {
	if d.process.world.now >= d.at {
		return context.DeadlineExceeded
	}
	return nil
}

// WithTimeout shortens a task's context.
func WithTimeout(ctx context.Context, timeout time.Duration) context.Context {
	d := ctx.(deadline)
	d.at = min(d.at, d.process.world.now+timeout)
	return d
}
