package records

import (
	"context"
	"errors"
	"iter"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/tidwall/btree"

	"github.com/skipgraph/skipgraph/internal/env"
	"github.com/skipgraph/skipgraph/internal/member"
	"github.com/skipgraph/skipgraph/internal/ring"
	"github.com/skipgraph/skipgraph/internal/scan"
	"github.com/skipgraph/skipgraph/internal/wire"
	"github.com/skipgraph/skipgraph/protocol"
)

// EventType is the kind of an Event.
type EventType uint8

// The kinds of events.
const (
	// Put is a record that is new or has a new version.
	Put EventType = iota
	// Delete is a record that was withdrawn or has expired. It has no value.
	Delete
	// Synced ends a listing.
	Synced
	// Reset means that changes may have been missed. A fresh listing follows.
	Reset
)

// Event is one step of a watch.
type Event struct {
	Type   EventType
	Record protocol.Record
}

const (
	renewEvery = 5 * time.Second
	watchRetry = time.Second / 4
)

// watchers are the watches that this peer runs.
type watchers struct {
	mu   sync.Mutex
	byID map[uint64]*watch
}

// watch follows a window. It subscribes to every host that owns an interval
// there, and any other host can come to own one only by a swap at one of those.
// When told of a change it reads that span again, and reports the difference
// from what it has seen. So its events are as good as any other read.
type watch struct {
	*Index
	query Query
	yield func(Event, error) bool
	news  env.Signal
	stale spanSet // guarded by watchers.mu

	id        uint64
	hosts     []ring.Peer
	renewedAt time.Time
	seen      *btree.BTreeG[sighting]
	// expiry is no later than the first expiry among seen.
	expiry time.Time
	quiet  bool
}

type sighting struct {
	key     ring.Key
	seq     uint64
	expires time.Time
}

var (
	errHostLost = errors.New("a host has dropped the watch")
	errNoReader = errors.New("the watch's reader has stopped")
)

// Watch yields the changes to a query's window until ctx ends, which is its last
// error. With initial it first lists the window. Changes to one record that come
// close together may be reported as one.
func (ix *Index) Watch(ctx context.Context, q Query, initial bool) iter.Seq2[Event, error] {
	q.Window, q.Reverse, q.Trace = q.Window.Intersect(allNames), false, nil
	return func(yield func(Event, error) bool) {
		for quiet := !initial; ; quiet = false {
			w := &watch{Index: ix, query: q, yield: yield, news: ix.env.NewSignal(), quiet: quiet}
			err := w.run(ctx)
			switch {
			case errors.Is(err, errNoReader):
				return
			case !errors.Is(err, errHostLost):
				yield(Event{}, err)
				return
			case !yield(Event{Type: Reset}, nil):
				return
			}
		}
	}
}

func (ws *watchers) notify(request *wire.Notify) wire.Message {
	if len(request.Changed) > maxChanged {
		return nil
	}
	ws.mu.Lock()
	defer ws.mu.Unlock()
	w := ws.byID[request.ID]
	if w == nil {
		return &wire.Subscribed{}
	}
	for _, span := range request.Changed {
		w.stale.add(span.Intersect(w.query.Window))
	}
	w.news.Raise()
	return &wire.Subscribed{Known: true}
}

// register gives the watch an ID that only its hosts will know.
func (w *watch) register() (unregister func()) {
	w.id, w.renewedAt = w.env.Uint64(), w.env.Now()
	w.seen = btree.NewBTreeGOptions(func(a, b sighting) bool { return a.key.Less(b.key) }, btree.Options{NoLocks: true})
	ws := &w.watchers
	ws.mu.Lock()
	defer ws.mu.Unlock()
	if ws.byID == nil {
		ws.byID = map[uint64]*watch{}
	}
	ws.byID[w.id] = w
	return func() {
		ws.mu.Lock()
		delete(ws.byID, w.id)
		ws.mu.Unlock()
		w.env.Go(func(ctx context.Context) { w.subscribe(ctx, w.hosts, true) })
	}
}

func (w *watch) run(ctx context.Context) error {
	defer w.register()()
	unread := spanSet{w.query.Window}
	for listing := true; ; {
		var gaps spanSet
		for _, span := range w.coalesce(unread) {
			if err := w.refresh(ctx, span, &gaps); err != nil {
				return err
			}
		}
		if listing && len(gaps) == 0 {
			if err := w.emit(Event{Type: Synced}); err != nil {
				return err
			}
			listing, w.quiet = false, false
		}
		if err := errors.Join(w.dropExpired(), w.renew(ctx)); err != nil {
			return err
		}
		if w.local.Stopped() {
			return member.ErrStopped
		}
		if err := w.news.Wait(ctx, watchRetry); err != nil {
			return err
		}
		if unread = gaps; !listing {
			w.watchers.mu.Lock()
			for _, span := range w.stale {
				unread.add(span)
			}
			w.stale = nil
			w.watchers.mu.Unlock()
		}
	}
}

// coalesce joins spans that have few records between them, since reading those
// again costs less than the round trips of another read.
func (w *watch) coalesce(spans spanSet) []ring.Span {
	slices.SortFunc(spans, func(a, b ring.Span) int { return a.From.Compare(b.From) })
	var joined []ring.Span
	for _, span := range spans {
		if last := len(joined) - 1; last >= 0 && w.fewSeen(ring.Span{From: joined[last].To, To: span.From}) {
			joined[last].To = span.To
		} else {
			joined = append(joined, span)
		}
	}
	return joined
}

func (w *watch) fewSeen(window ring.Span) bool {
	count := 0
	w.seen.Ascend(sighting{key: window.From}, func(s sighting) bool {
		count++
		return count < firstPage && window.Contains(s.key)
	})
	return count < firstPage
}

func (w *watch) emit(event Event) error {
	if !w.quiet && !w.yield(event, nil) {
		return errNoReader
	}
	return nil
}

// refresh reads a span again, and adds to gaps what it could not read or follow.
// It excuses no silent host, since changes there would go unreported.
func (w *watch) refresh(ctx context.Context, span ring.Span, gaps *spanSet) error {
	q := w.query
	q.Window, q.Brief = span, q.Brief || w.quiet
	for pages := w.pagerOf(q); !pages.done(); {
		page, err := pages.read(ctx, w.reader)
		if err != nil {
			return err
		}
		// A page counts only if its hosts were already reporting changes.
		if unheard := slices.DeleteFunc(slices.Clone(page.Hosts), func(p ring.Peer) bool { return slices.Contains(w.hosts, p) }); len(unheard) > 0 {
			held := len(w.hosts)
			for i, reply := range w.subscribe(ctx, unheard, false) {
				if reply != nil {
					w.hosts = append(w.hosts, unheard[i])
				}
			}
			if len(w.hosts) == held+len(unheard) {
				continue
			}
			gaps.add(page.Window)
		}
		if err := errors.Join(w.compare(page, q), w.renew(ctx)); err != nil {
			return err
		}
		for _, gap := range page.Holes {
			gaps.add(wholeRecords(gap).Intersect(page.Window))
		}
		pages.pass(page)
		pages.Want = wire.MaxBatch
	}
	return nil
}

// compare reports how a page differs from what was seen in its window.
func (w *watch) compare(page scan.Page, q Query) error {
	present := map[ring.Key]bool{}
	for r := range w.decode(&page, q, 0) {
		now := sighting{keyOf(r), r.Seq, r.Expires}
		present[now.key] = true
		before, known := w.seen.Get(now)
		if known && before.seq == now.seq || known && before.seq > now.seq && inGap(page, now.key) {
			continue
		}
		now.key.Name = strings.Clone(now.key.Name) // not the whole message
		w.seen.Set(now)
		if !r.Expires.IsZero() && (w.expiry.IsZero() || r.Expires.Before(w.expiry)) {
			w.expiry = r.Expires
		}
		if err := w.emit(Event{Put, r}); err != nil {
			return err
		}
	}
	return w.drop(page.Window, func(s sighting) bool { return !present[s.key] && !inGap(page, s.key) })
}

// inGap reports whether a replica of a record may be missing from a page.
func inGap(page scan.Page, key ring.Key) bool {
	return slices.ContainsFunc(page.Holes, func(gap ring.Span) bool {
		return gap.Contains(key) || gap.From.Before() == key
	})
}

func (w *watch) drop(window ring.Span, gone func(sighting) bool) error {
	var dropped []sighting
	w.seen.Ascend(sighting{key: window.From}, func(s sighting) bool {
		if window.Contains(s.key) && gone(s) {
			dropped = append(dropped, s)
		}
		return window.Contains(s.key)
	})
	for _, s := range dropped {
		w.seen.Delete(s)
		if err := w.emit(Event{Delete, protocol.Record{Name: s.key.Name, Publisher: idOf(s.key.Publisher), Seq: s.seq}}); err != nil {
			return err
		}
	}
	return nil
}

// dropExpired goes by this peer's clock, as its listings do.
func (w *watch) dropExpired() error {
	now := w.env.Now()
	if w.expiry.IsZero() || now.Before(w.expiry) {
		return nil
	}
	w.expiry = time.Time{}
	return w.drop(w.query.Window, func(s sighting) bool {
		if s.expires.After(now) && (w.expiry.IsZero() || s.expires.Before(w.expiry)) {
			w.expiry = s.expires
		}
		return !s.expires.IsZero() && !s.expires.After(now)
	})
}

// renew extends the subscriptions when they are due. A silent host is asked twice.
func (w *watch) renew(ctx context.Context) error {
	if w.env.Now().Round(0).Sub(w.renewedAt).Abs() < renewEvery {
		return nil
	}
	w.renewedAt = w.env.Now()
	hosts := w.hosts
	for range 2 {
		var silent []ring.Peer
		for i, reply := range w.subscribe(ctx, hosts, false) {
			if reply == nil {
				silent = append(silent, hosts[i])
			} else if !reply.Known {
				return errHostLost
			}
		}
		if hosts = silent; len(hosts) == 0 || ctx.Err() != nil {
			return ctx.Err()
		}
	}
	return errHostLost
}

func (w *watch) subscribe(ctx context.Context, hosts []ring.Peer, cancel bool) []*wire.Subscribed {
	calls := make([]wire.Call, len(hosts))
	for i, host := range hosts {
		calls[i] = wire.Call{To: host, Request: &wire.Subscribe{ID: w.id, Window: w.query.Window, Cancel: cancel}}
	}
	replies := make([]*wire.Subscribed, len(hosts))
	for i, reply := range w.local.Wave(ctx, calls) {
		replies[i], _ = reply.(*wire.Subscribed)
	}
	return replies
}
