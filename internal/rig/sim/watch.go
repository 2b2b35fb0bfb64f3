package sim

import (
	"context"
	"fmt"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/query"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/watch"
)

const (
	// watchBound is promise 10: in this time a change arrives, or a reset or an error does.
	watchBound = 30 * time.Second
	// watchersCatchUp is how long watchers get once all is repaired.
	watchersCatchUp = 20 * time.Second
)

// watcher runs a watch, and keeps a copy of its window.
type watcher struct {
	process *process
	window  ring.Span
	copy    map[ring.Key]string
	// whole is set if the watch has listed its window. Otherwise the copy has only changes.
	whole bool
	// began and warned are the oracle's steps at the start and at the last reset. A
	// watch stays warned until it is synced again.
	began, warned int64
	// back is when its last absence ends, for a watcher that comes and goes.
	back time.Duration
}

func (r *run) watch(p *Peer, initial bool) {
	window := pick(r.world, ring.AllNames, ring.Span{From: ring.Key{Name: "b/"}, To: ring.Key{Name: "b0"}})
	m := &watcher{process: p.process, window: window, copy: map[ring.Key]string{}, whole: initial, began: Never}
	r.watchers = append(r.watchers, m)
	r.world.logf("%v watches %v (initial: %v)", p, window, initial)
	reconnects := len(r.watchers)%2 == 0
	p.Go(func(ctx context.Context) {
		m.began = r.oracle.tick()
		events := p.Index.Watch(ctx, query.Query{Window: window, Initial: initial}, nil)
		if reconnects {
			events = m.reconnecting(ctx, r, initial)
		}
		for event, err := range events {
			switch {
			case err != nil:
				m.warned = Never
			case r.losesEvent != nil && r.losesEvent(event):
			case event.Type == watch.Put:
				m.copy[keyOf(event.Record)] = string(event.Record.Value)
			case event.Type == watch.Delete:
				delete(m.copy, keyOf(event.Record))
			case event.Type == watch.Reset:
				r.world.logf("%v's watch is reset", p)
				r.result.Resets++
				m.copy, m.whole, m.warned = map[ring.Key]string{}, true, Never
			case m.warned == Never:
				m.warned = r.oracle.tick()
			}
		}
	})
}

// expectEvent holds each watch that was running before a write began to promise 10. As
// with reads, that is promised only while few peers are failing.
func (r *run) expectEvent(key ring.Key, op *Op) {
	acked, now := r.world.now, r.oracle.tick()
	for _, m := range r.watchers {
		if m.began > op.Began || !m.window.Contains(key) {
			continue
		}
		r.world.After(watchBound, func() {
			p := m.process.peer
			s, _ := r.scopeOf(p, acked)
			if m.process.dead || m.process.wakes > acked || m.back > acked || r.wasSlow(p, acked) || !s.present(key) {
				return
			}
			if r.result.Events++; m.warned < op.Began && !r.oracle.of(key).allows(m.copy[key], now) {
				r.fail(fmt.Errorf("the watcher at %v has %q for %v, %v after %q was acknowledged, and no reset", p, m.copy[key], key, watchBound, op.Value))
			}
		})
	}
}

func (r *run) wasSlow(p *Peer, since time.Duration) bool {
	for _, t := range r.troubles {
		if t.slow && t.peers[0] == p && t.until > since {
			return true
		}
	}
	return false
}

func (m *watcher) equals(listing map[ring.Key]string) error {
	inBoth := 0
	for key, value := range listing {
		held, has := m.copy[key]
		if !m.window.Contains(key) || !has && !m.whole {
			continue
		}
		if inBoth++; held != value {
			return fmt.Errorf("it has %q for %v, and a listing has %q", held, key, value)
		}
	}
	if len(m.copy) != inBoth {
		return fmt.Errorf("it has %d records, of which a listing has %d", len(m.copy), inBoth)
	}
	return nil
}
