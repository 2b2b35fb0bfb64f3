package sim

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/timing"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

// NetConditions are what the network does to each message.
type NetConditions struct {
	// A message takes from Delay to Delay+Jitter, so messages overtake each other.
	Delay, Jitter time.Duration
	// Regions, if set, adds the delay from each region to each. Peers are dealt to the regions in turn.
	Regions [][]time.Duration
	// Loss is the share of requests, and of replies, that vanish. Duplicates is
	// the share of requests that arrive again, up to Lateness later, which is 8 s unless given.
	Loss, Duplicates float64
	Lateness         time.Duration
	// ProbeLoss is the share of the failure detector's probes that vanish besides.
	ProbeLoss float64
}

const usualLateness = 8 * time.Second

// Traffic counts what peers have sent.
type Traffic struct {
	// ByKind counts requests. Waves counts those that were not only probes.
	ByKind map[string]int
	Waves  int
	// Bytes is the size of the frames of all requests and replies. BytesByKind divides it by the kind of request.
	Bytes       int
	BytesByKind map[string]int
	// Trace is a hash of every delivery and its time. Two runs agree on it only if
	// they were the same run.
	Trace uint64
}

func (w *World) delay(from, to *Peer) time.Duration {
	delay := w.Net.Delay + time.Duration(w.Rand.Int64N(int64(w.Net.Jitter)+1)) + from.Lag + to.Lag
	if regions := len(w.Net.Regions); regions > 0 {
		delay += w.Net.Regions[from.number%regions][to.number%regions]
	}
	return delay
}

// transmit runs arrive when a message gets from one peer to another, if it does.
func (w *World) transmit(from, to *Peer, delay time.Duration, arrive func()) {
	if w.Rand.Float64() < w.Net.Loss {
		return
	}
	w.After(delay, func() {
		if w.cuts[[2]*Peer{from, to}] == 0 {
			w.Traffic.Trace = (w.Traffic.Trace ^ uint64(w.now) ^ uint64(from.number<<16|to.number)) * 1099511628211
			arrive()
		}
	})
}

func (p *process) Wave(ctx context.Context, calls []wire.Call) []wire.Message {
	replies, waiting := make([]wire.Message, len(calls)), len(calls)
	if waiting > 0 {
		_ = p.wait(ctx, time.Hour, func(wake func()) { // what has not come when ctx ends is silence
			p.Send(ctx, calls, func(i int, reply wire.Message) {
				if replies[i], waiting = reply, waiting-1; waiting == 0 {
					wake()
				}
			})
		})
	}
	return slices.Clone(replies)
}

func (p *process) Send(_ context.Context, calls []wire.Call, hear func(int, wire.Message)) {
	w, from := p.world, p.peer
	_, probe := calls[0].Request.(*wire.Probe)
	if !probe {
		w.Traffic.Waves++
	}
	answered, waiting, done := make([]bool, len(calls)), len(calls), false
	once := func(i int, reply wire.Message) {
		if !answered[i] {
			waiting--
			answered[i], done = true, waiting == 0
			hear(i, reply)
		}
	}
	p.timeout(timing.Request, func() {
		for i := range calls {
			once(i, nil)
		}
	}, &done)
	for i, call := range calls {
		w.Traffic.ByKind[call.Request.Kind()]++
		to := w.byID[call.To]
		w.weigh(call.Request.Kind(), call.Request, from, to)
		if to == nil || probe && w.Net.ProbeLoss > 0 && w.Rand.Float64() < w.Net.ProbeLoss {
			continue
		}
		arrive := func() {
			to.serve(from, call.Request, func(reply wire.Message) {
				w.weigh(call.Request.Kind(), reply, to, from)
				w.transmit(to, from, w.delay(to, from), func() { p.deliver(func() { once(i, reply) }) })
			})
		}
		w.transmit(from, to, w.delay(from, to), arrive)
		if w.Rand.Float64() < w.Net.Duplicates {
			w.transmit(from, to, time.Duration(w.Rand.Int64N(int64(cmp.Or(w.Net.Lateness, usualLateness)))>>w.Rand.IntN(12)), arrive)
		}
	}
}

func (w *World) weigh(kind string, m wire.Message, from, to *Peer) {
	if !w.CountBytes || m == nil {
		return
	}
	w.frame = must(wire.Append(w.frame[:0], wire.Frame{Message: m}))
	size := len(w.frame)
	w.Traffic.BytesByKind[kind] += size
	w.Traffic.Bytes, from.Bytes = w.Traffic.Bytes+size, from.Bytes+size
	if to != nil {
		to.Bytes += size
	}
}

func (p *Peer) serve(from *Peer, request wire.Message, respond func(wire.Message)) {
	if !p.Up() || p.Refuse != nil && p.Refuse(from, request) {
		if p.refuses || p.Up() {
			respond(nil)
		}
		return
	}
	handle := func(context.Context) {
		reply := p.Index.Handle(from.ID, request)
		if p.Lie != nil {
			reply = p.Lie(request, reply)
		}
		respond(reply)
	}
	process := p.process
	process.deliver(func() {
		switch request.(type) {
		case *wire.Probe, *wire.Find, *wire.Swap, *wire.Walk, *wire.Compare, *wire.Inspect, *wire.Notify:
		default:
			if p.Disk != nil {
				process.start(handle) // only a task can wait for the disk
				return
			}
		}
		handle(context.Background())
	})
}

// Cut drops all messages from each of some peers to each of others, until it is undone.
func (w *World) Cut(from, to []*Peer) (undo func()) {
	count := func(more int) {
		for _, a := range from {
			for _, b := range to {
				w.cuts[[2]*Peer{a, b}] += more
			}
		}
	}
	count(+1)
	return func() { count(-1) }
}

// Heal undoes every Cut.
func (w *World) Heal() { clear(w.cuts) }
