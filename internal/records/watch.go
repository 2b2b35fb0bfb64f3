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
	"github.com/skipgraph/skipgraph/internal/timing"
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

// Watchers are the watches that this peer runs.
type Watchers struct {
	Local *member.Local

	mu   sync.Mutex
	byID map[uint64]*watch
}

// watch follows a window. It subscribes to every host that owns an interval
// there, and any other host can come to own one only by a swap at one of those.
// When told of a change it reads that span again, and reports the difference
// from what it has seen. So its events are as good as any other read.
type watch struct {
	local  *member.Local
	all    *Watchers
	source Source
	query  Query
	yield  func(Event, error) bool
	news   env.Signal
	stale  spanSet // guarded by all.mu

	id        uint64
	hosts     []ring.Peer
	renewedAt time.Time
	seen      *btree.BTreeG[seenRecord]
	// expiry is no later than the first expiry among seen.
	expiry time.Time
	quiet  bool
}

type seenRecord struct {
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
func (ws *Watchers) Watch(ctx context.Context, source Source, q Query, initial bool) iter.Seq2[Event, error] {
	q.Window, q.Reverse, q.Trace = q.Window.Intersect(allNames), false, nil
	return func(yield func(Event, error) bool) {
		for quiet := !initial; ; quiet = false {
			w := &watch{local: ws.Local, all: ws, source: source, query: q, yield: yield, news: ws.Local.Env.NewSignal(), quiet: quiet}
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

// Notify takes in a host's notice of changes.
func (ws *Watchers) Notify(request *wire.Notify) wire.Message {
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
	w.id, w.renewedAt = w.local.Env.Uint64(), w.local.Env.Now()
	w.seen = btree.NewBTreeGOptions(func(a, b seenRecord) bool { return a.key.Less(b.key) }, btree.Options{NoLocks: true})
	ws := w.all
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
		w.local.Env.Go(func(ctx context.Context) { w.subscribe(ctx, w.hosts, true) })
	}
}

func (w *watch) run(ctx context.Context) error {
	defer w.register()()
	unread := spanSet{w.query.Window}
	for listing := true; ; {
		var holes spanSet
		for _, span := range w.coalesce(unread) {
			if err := w.refresh(ctx, span, &holes); err != nil {
				return err
			}
		}
		if listing && len(holes) == 0 {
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
		if err := w.news.Wait(ctx, timing.WatchRetry); err != nil {
			return err
		}
		if unread = holes; !listing {
			w.all.mu.Lock()
			for _, span := range w.stale {
				unread.add(span)
			}
			w.stale = nil
			w.all.mu.Unlock()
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
	w.seen.Ascend(seenRecord{key: window.From}, func(s seenRecord) bool {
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

// refresh reads a span again, and adds to holes what it could not read or follow.
// It tolerates no silent host, since changes there would go unreported.
func (w *watch) refresh(ctx context.Context, span ring.Span, holes *spanSet) error {
	q := PageQuery{Query: w.query, Want: firstPage, Strict: true}
	q.Brief, q.Limit = q.Brief || w.quiet, 0
	for pager := (scan.Pager{Window: span}); !pager.Done(); {
		page, err := readPage(ctx, w.source, &pager, q)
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
			holes.add(page.Window)
		}
		if err := errors.Join(w.compare(page), w.renew(ctx)); err != nil {
			return err
		}
		for _, hole := range page.Holes {
			holes.add(wholeRecords(hole).Intersect(page.Window))
		}
		pager.Pass(&page.Page)
		q.Want = wire.MaxBatch
	}
	return nil
}

// compare reports how a page differs from what was seen in its window.
func (w *watch) compare(page *Page) error {
	present := map[ring.Key]bool{}
	for r := range page.Records {
		now := seenRecord{KeyOf(r), r.Seq, r.Expires}
		present[now.key] = true
		before, known := w.seen.Get(now)
		if known && before.seq == now.seq || known && before.seq > now.seq && inHole(page, now.key) {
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
	return w.drop(page.Window, func(s seenRecord) bool { return !present[s.key] && !inHole(page, s.key) })
}

// inHole reports whether a replica of a record may be missing from a page.
func inHole(page *Page, key ring.Key) bool {
	return slices.ContainsFunc(page.Holes, func(hole ring.Span) bool {
		return hole.Contains(key) || hole.From.Before() == key
	})
}

func (w *watch) drop(window ring.Span, gone func(seenRecord) bool) error {
	var dropped []seenRecord
	w.seen.Ascend(seenRecord{key: window.From}, func(s seenRecord) bool {
		if window.Contains(s.key) && gone(s) {
			dropped = append(dropped, s)
		}
		return window.Contains(s.key)
	})
	for _, s := range dropped {
		w.seen.Delete(s)
		if err := w.emit(Event{Delete, protocol.Record{Name: s.key.Name, Publisher: s.key.Publisher.PeerID(), Seq: s.seq}}); err != nil {
			return err
		}
	}
	return nil
}

// dropExpired goes by this peer's clock, as its listings do.
func (w *watch) dropExpired() error {
	now := w.local.Env.Now()
	if w.expiry.IsZero() || now.Before(w.expiry) {
		return nil
	}
	w.expiry = time.Time{}
	return w.drop(w.query.Window, func(s seenRecord) bool {
		if s.expires.After(now) && (w.expiry.IsZero() || s.expires.Before(w.expiry)) {
			w.expiry = s.expires
		}
		return !s.expires.IsZero() && !s.expires.After(now)
	})
}

// renew extends the subscriptions when they are due. A silent host is asked twice.
func (w *watch) renew(ctx context.Context) error {
	if w.local.Env.Now().Round(0).Sub(w.renewedAt).Abs() < timing.WatchRenewal {
		return nil
	}
	w.renewedAt = w.local.Env.Now()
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
	replies := make([]*wire.Subscribed, len(hosts))
	for i, reply := range w.source.Subscribe(ctx, hosts, &wire.Subscribe{ID: w.id, Window: w.query.Window, Cancel: cancel}) {
		replies[i], _ = reply.(*wire.Subscribed)
	}
	return replies
}
