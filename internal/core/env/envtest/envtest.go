// Package envtest has an Env for the tests of one package, which call each step
// themselves. Whole networks with faults are the job of package sim.
package envtest

import (
	"context"
	"math/rand/v2"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/env"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

// Env is a world in which nothing happens by itself. A request is a function call, a
// sleep moves the clock and returns at once, and tasks wait for RunTasks.
type Env struct {
	Time time.Time
	// Slept, if set, runs during each sleep.
	Slept func()

	answer func(wire.Call) wire.Message
	random *rand.Rand
	tasks  []func(context.Context)
}

// New returns an Env whose requests go to answer, which returns nil for silence.
func New(answer func(wire.Call) wire.Message) *Env {
	return &Env{Time: time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC), answer: answer, random: rand.New(rand.NewPCG(1, 0))}
}

// RunTasks runs each task that has been started to its end, and those that it starts.
func (e *Env) RunTasks() {
	for len(e.tasks) > 0 {
		task := e.tasks[0]
		e.tasks = e.tasks[1:]
		task(context.Background())
	}
}

func (e *Env) Wave(_ context.Context, calls []wire.Call) []wire.Message {
	replies := make([]wire.Message, len(calls))
	for i, call := range calls {
		replies[i] = e.answer(call)
	}
	return replies
}

func (e *Env) Send(ctx context.Context, calls []wire.Call, hear func(int, wire.Message)) {
	for i, reply := range e.Wave(ctx, calls) {
		hear(i, reply)
	}
}

func (e *Env) Sleep(ctx context.Context, d time.Duration) error {
	if e.Time = e.Time.Add(d); e.Slept != nil {
		e.Slept()
	}
	return ctx.Err()
}

func (e *Env) Go(task func(context.Context)) { e.tasks = append(e.tasks, task) }
func (e *Env) NewSignal() env.Signal         { return signal{e} }
func (e *Env) Now() time.Time                { return e.Time }
func (e *Env) Uint64() uint64                { return e.random.Uint64() }

type signal struct{ env *Env }

func (signal) Raise()                                            {}
func (s signal) Wait(ctx context.Context, d time.Duration) error { return s.env.Sleep(ctx, d) }
