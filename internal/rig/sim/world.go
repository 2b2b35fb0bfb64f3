// Package sim runs peers in virtual time, on one event heap, so that a seed
// decides everything that happens. The peers run the product's own code: only
// the network, the clock and the signatures are simulated.
package sim

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/check"
	"github.com/skipgraph/skipgraph/internal/core/layout/bucket"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

// Network is the name of every simulated network.
const Network = "sim"

// Config describes a world. The zero values of Alphabet and Successors are 2 and 3.
type Config struct {
	Seed                 uint64
	Alphabet, Successors int
	// Replicas and BucketSize are zero for owner placement.
	Replicas, BucketSize int
	// RebalanceAfter is 20 s unless given.
	TombstoneLife, RebalanceAfter, RecoverAfter time.Duration
	Net                                         NetConditions
	MaxPerPublisher                             int
	// CountBytes fills in Traffic.Bytes, and slows a run.
	CountBytes bool
	// Disks gives each peer a Disk that can be slow or fail, and slows a run too.
	Disks bool
	// Mirrors, if set, gives the prefixes that each new peer mirrors.
	Mirrors func(number int, client bool) []string
	// Log, if set, gets a line for each fault and each peer's log message.
	Log io.Writer
}

// World is a set of peers, their network and their clock. It must be used from
// one goroutine, and closed.
type World struct {
	Config
	Rand    *rand.Rand
	Peers   []*Peer
	Traffic Traffic
	// Reported lists the peers that others took for liars, and why.
	Reported []string
	// Verdicts lists each time that a member was declared dead for its silence.
	Verdicts []string
	// Recovered lists the ranges over which a new generation has been founded.
	Recovered []ring.Span

	now    time.Duration
	events eventHeap
	// idle are the coroutines that have no task.
	idle    []*coroutine
	current *task
	byID    map[ring.Peer]*Peer
	cuts    map[[2]*Peer]int
	pinned  map[string][]ring.Peer
	// frame is where messages are encoded to be weighed.
	frame []byte
	// fate is the process of the tasks that belong to no peer.
	fate *process
}

// New returns a world with no peers.
func New(cfg Config) *World {
	if cfg.Alphabet == 0 {
		cfg.Alphabet = 2
	}
	if cfg.Successors == 0 {
		cfg.Successors = 3
	}
	cfg.RebalanceAfter = cmp.Or(cfg.RebalanceAfter, 20*time.Second)
	w := &World{
		Config: cfg, Rand: rand.New(rand.NewPCG(cfg.Seed, 0)),
		pinned: map[string][]ring.Peer{}, byID: map[ring.Peer]*Peer{}, cuts: map[[2]*Peer]int{}, Traffic: Traffic{ByKind: map[string]int{}, BytesByKind: map[string]int{}},
	}
	w.fate = &process{world: w}
	return w
}

// Close ends every task.
func (w *World) Close() {
	for _, p := range w.Peers {
		if p.Up() {
			p.process.kill()
		}
	}
	w.fate.kill()
	for _, c := range w.idle {
		c.stop()
	}
}

// Now returns the time since the world began.
func (w *World) Now() time.Duration { return w.now }

func (w *World) logf(format string, args ...any) {
	if w.Log != nil {
		fmt.Fprintf(w.Log, "%9.3f %s\n", w.now.Seconds(), fmt.Sprintf(format, args...))
	}
}

// After runs f, which must not block, when d has passed.
func (w *World) After(d time.Duration, f func()) { w.events.push(w.now+d, f, nil) }

// RunUntil runs events until done is true or limit has passed, and reports which.
func (w *World) RunUntil(limit time.Duration, done func() bool) bool {
	end := w.now + limit
	for !done() {
		e, due := w.events.pop(end)
		if !due {
			w.now = end
			return false
		}
		w.now = e.at
		e.run()
	}
	return true
}

// Run lets d pass.
func (w *World) Run(d time.Duration) { w.RunUntil(d, func() bool { return false }) }

// Live returns the members that are running.
func (w *World) Live() []*Peer {
	var live []*Peer
	for _, p := range w.Peers {
		if p.Up() && !p.client {
			live = append(live, p)
		}
	}
	return live
}

// Links returns every live member's nodes, read straight from its memory.
func (w *World) Links() []wire.NodeLinks {
	var nodes []wire.NodeLinks
	for _, p := range w.Live() {
		request := &wire.Inspect{Window: ring.Span{To: ring.End}, Limit: wire.MaxBatch}
		for more := true; more; {
			page, ok := p.Index.Handle(p.ID, request).(*wire.Inspected)
			if more = ok && page.More; ok && len(page.Nodes) > 0 {
				nodes = append(nodes, page.Nodes...)
				request.Window.From = nodes[len(nodes)-1].Key.After()
			}
		}
	}
	return nodes
}

// Check runs the checker over the live members.
func (w *World) Check() check.Report {
	network := check.Network{Name: Network, Alphabet: w.Alphabet}
	if w.Replicas == 0 {
		return check.Graph(network, w.Links())
	}
	var members []ring.Peer
	for _, p := range w.Live() {
		members = append(members, p.ID)
	}
	return bucket.Check(network, w.Replicas, members, w.Links(), func(calls []wire.Call) (replies []wire.Message) {
		for _, call := range calls {
			replies = append(replies, w.byID[call.To].Index.Handle(call.To, call.Request))
		}
		return replies
	})
}

// Settle runs until no peer has work left and the checker passes.
func (w *World) Settle(limit time.Duration) error {
	for end := w.now + limit; ; w.Run(time.Second) {
		err := w.unsettled()
		if err == nil {
			return nil
		}
		if w.now >= end {
			return fmt.Errorf("not settled after %v: %w", limit, err)
		}
	}
}

func (w *World) unsettled() error {
	for _, p := range w.Live() {
		if s := p.Index.Stats(); !s.Ready || s.CatchingUp || s.Pending+s.Walks+s.Unsettled+len(s.Suspects) > 0 {
			return fmt.Errorf("%v has %d pending nodes, %d gaps to walk, the suspects %v and %+v", p, s.Pending, s.Walks, s.Suspects, s.Progress)
		}
	}
	for _, p := range w.Peers {
		if p.Up() && p.client && p.Index.Stats().Unsettled > 0 {
			return fmt.Errorf("the client %v has %+v", p, p.Index.Stats().Progress)
		}
		for _, s := range p.Index.Mirror().Status() {
			if p.Up() && w.Replicas > 0 && s.Kept > 0 {
				return fmt.Errorf("the mirror at %v has yet to put back %d records", p, s.Kept)
			}
		}
	}
	if violations := w.Check().Violations; len(violations) > 0 {
		return fmt.Errorf("%d violations, the first: %v", len(violations), violations[0])
	}
	return nil
}

// ErrStuck is returned for a task that outlived its deadline.
var ErrStuck = errors.New("the task did not end")

// Do runs f as a task of p, with a deadline, and returns its error.
func (w *World) Do(p *Peer, timeout time.Duration, f func(ctx context.Context) error) error {
	err, done := ErrStuck, false
	p.Go(func(ctx context.Context) {
		err, done = f(WithTimeout(ctx, timeout)), true
	})
	w.RunUntil(timeout+time.Minute, func() bool { return done })
	return err
}
