package bucket

import (
	"context"
	"math"
	"slices"
	"sync"

	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/store"
	"github.com/skipgraph/skipgraph/internal/core/timing"
	"github.com/skipgraph/skipgraph/protocol"
)

// auditor looks after this peer's own records. It sends again those that may not have
// reached their hosts, and expires the copies that are not hosted here.
type auditor struct {
	keeper *keeper
	post   courier

	mu sync.Mutex
	// wanted is the next pass, and running the one under way.
	wanted, running pass
	// writing has the first sequence number of each write that is under way.
	writing []uint64
	// expiring holds the unhosted copies that have deadlines.
	expiring ring.Span
	deadlines
}

// pass goes through the own records of a span, and sends those from a sequence number on.
type pass struct {
	span ring.Span
	from uint64
}

var noPass = pass{from: math.MaxUint64}

func hull(a, b ring.Span) ring.Span {
	if a.IsEmpty() {
		return b
	}
	return a.Hull(b)
}

func newAuditor(keeper *keeper, post courier, from uint64) *auditor {
	a := &auditor{keeper: keeper, post: post, wanted: noPass, running: noPass, deadlines: noDeadlines}
	a.want(ring.AllNames, from)
	return a
}

func (a *auditor) want(span ring.Span, from uint64) {
	if a.keeper.base.DB.ShareOf(a.keeper.base.Local.Self).Bytes == 0 {
		return
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	a.wanted = pass{hull(a.wanted.span, span), min(a.wanted.from, from)}
}

// beginWrite returns a function to call at the write's end. One that failed is carried on here.
func (a *auditor) beginWrite() (end func(acknowledged bool, own []protocol.Record)) {
	a.mu.Lock()
	defer a.mu.Unlock()
	first := a.keeper.base.Seq.Last() + 1
	a.writing = append(a.writing, first)
	return func(acknowledged bool, own []protocol.Record) {
		var span ring.Span
		for i := 0; i < len(own) && !acknowledged; i++ {
			key := records.KeyOf(own[i])
			span = hull(span, ring.Span{From: key, To: key.After()})
		}
		if !span.IsEmpty() {
			a.want(span, first)
		}
		a.mu.Lock()
		defer a.mu.Unlock()
		i := slices.Index(a.writing, first)
		a.writing = slices.Delete(a.writing, i, i+1)
	}
}

// confirmedBelow returns the sequence number below which all own records have reached their hosts.
func (a *auditor) confirmedBelow() uint64 {
	a.mu.Lock()
	defer a.mu.Unlock()
	return slices.Min(append([]uint64{a.wanted.from, a.running.from, a.keeper.base.Seq.Last() + 1}, a.writing...))
}

func (a *auditor) backlog() int {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.wanted == noPass && a.running == noPass {
		return 0
	}
	return 1
}

func (a *auditor) track(changes []records.Change) {
	for _, c := range changes {
		if c.New != nil && !c.New.Hosted {
			a.noteDeadline(c.Key, c.New)
		}
	}
}

func (a *auditor) noteDeadline(key ring.Key, e *store.Entry) {
	if !records.IsTombstone(e.Record) && e.Expires.IsZero() {
		return
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	a.add(e)
	a.expiring = hull(a.expiring, ring.Span{From: key, To: key.After()})
}

// begin ends the last pass, and returns the next.
func (a *auditor) begin() pass {
	now := momentOf(a.keeper)
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.running, a.wanted = a.wanted, noPass; a.due(now) {
		a.running.span = hull(a.running.span, a.expiring)
		a.expiring, a.deadlines = ring.Span{}, noDeadlines
	}
	return a.running
}

func (a *auditor) run(ctx context.Context) {
	base := a.keeper.base
	for base.Local.Env.Sleep(ctx, timing.Tick) == nil && !base.Local.Stopped() {
		if !base.Graph.Ready() || a.keeper.pending() {
			continue
		}
		for p := a.begin(); !p.span.IsEmpty() && ctx.Err() == nil && !base.Local.Stopped(); {
			rest, err := a.step(ctx, p)
			if err != nil {
				base.Local.Log.Warn("cannot audit this peer's records", "err", err)
				a.want(p.span, p.from)
				break
			}
			p.span = rest
			_ = base.Local.Env.Sleep(ctx, timing.RepairPause) // the loop looks at ctx
		}
	}
}

func (a *auditor) step(ctx context.Context, p pass) (rest ring.Span, err error) {
	base, now := a.keeper.base, momentOf(a.keeper)
	var due []ring.Key
	items, _, rest, err := gather(ctx, base.DB.Store.Scan, p.span, func(key ring.Key, e *store.Entry) bool {
		if key.Publisher != base.Local.Self {
			return false
		}
		if !e.Hosted && isDue(e, now) {
			due = append(due, key)
		} else if !e.Hosted {
			a.noteDeadline(key, e)
		}
		return e.Seq >= p.from
	})
	if err != nil {
		return rest, err
	}
	if !a.post.copy(ctx, items) {
		items = slices.DeleteFunc(items, (*item).ended)
		a.want(ring.Span{From: items[0].key, To: items[len(items)-1].key.After()}, p.from)
	}
	return rest, expire(ctx, a.keeper, due, a.track)
}
