package owner

import (
	"context"
	"encoding/binary"
	"slices"
	"strings"
	"time"

	"github.com/tidwall/btree"

	"github.com/skipgraph/skipgraph/internal/core/member"
	"github.com/skipgraph/skipgraph/internal/core/query"
	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/watch"
	"github.com/skipgraph/skipgraph/internal/core/wire"
	"github.com/skipgraph/skipgraph/protocol"
)

// memory is what a tracker knows of its window. It says how a page differs from that.
type memory struct {
	local    *member.Local
	renewals bool

	seen *btree.BTreeG[seenRecord]
	// expiry is no later than the first expiry among seen.
	expiry time.Time
	// unread are the spans that no whole page has covered yet. A record there is old, unless it has been reported.
	unread []ring.Span
	// reported has the last change that the logs have of each record, until a page has shown it.
	reported map[ring.Key]report
	told     watch.Told
}

type seenRecord struct {
	key     ring.Key
	version watch.Version
	expires time.Time
	// value is a hash, for a record that expires and so may be renewed.
	value uint64
}

// report is a put, or with a reason the end, of one version.
type report struct {
	seq    uint64
	reason watch.Reason
}

func newMemory(local *member.Local, q query.Query) *memory {
	byKey := func(a, b seenRecord) bool { return a.key.Less(b.key) }
	m := &memory{local: local, renewals: q.Renewals, seen: btree.NewBTreeGOptions(byKey, btree.Options{NoLocks: true}), reported: map[ring.Key]report{}}
	if !q.Window.IsEmpty() {
		m.unread = []ring.Span{q.Window}
	}
	return m
}

func (m *memory) size() int { return m.seen.Len() }

func seenOf(r *protocol.Record) seenRecord {
	s := seenRecord{key: records.KeyOf(*r), version: watch.VersionOf(r), expires: r.Expires}
	s.key.Name = strings.Clone(s.key.Name) // or it may keep a whole message alive
	if !r.Expires.IsZero() {
		s.value = binary.BigEndian.Uint64(r.Brief().ValueHash)
	}
	return s
}

func (s seenRecord) expired(now time.Time) bool { return !s.expires.IsZero() && !s.expires.After(now) }

func (m *memory) report(key ring.Key, e *wire.LogEntry) {
	r := report{seq: e.Record.Seq}
	switch {
	case e.Kind == wire.Expired:
		r.reason = watch.Lapsed
	case e.Record.Deleted:
		r.reason = watch.Withdrawn
	}
	m.reported[key] = r
}

func (m *memory) markRead(page *records.Page) {
	var holes []ring.Span
	for _, hole := range page.Holes {
		holes = append(holes, hole.WholeRecords())
	}
	m.unread = ring.Subtract(m.unread, page.Window.Without(holes))
}

// apply takes in a page, and returns the events that it makes. If it is bare of the values
// that those need, it returns the keys to read again instead.
func (m *memory) apply(ctx context.Context, page *records.Page, found []protocol.Record, bare bool) (events []watch.Event, again []ring.Key) {
	present := make(map[ring.Key]bool, len(found))
	for i := range found {
		r, now := &found[i], seenOf(&found[i])
		present[now.key] = true
		changed := m.changed(r, now)
		if changed && bare {
			again = append(again, now.key)
			continue
		}
		m.seen.Set(now)
		m.noteExpiry(now.expires)
		if last := m.reported[now.key]; last.reason == 0 && last.seq <= r.Seq {
			delete(m.reported, now.key)
		}
		if changed {
			events = m.give(events, watch.Event{Type: watch.Put, Record: *r}, now.version)
		}
	}
	absent := func(key ring.Key) bool {
		return page.Window.Contains(key) && !present[key] && !slices.ContainsFunc(page.Holes, func(hole ring.Span) bool { return hole.WholeRecords().Contains(key) })
	}
	serving := map[ring.Peer]bool{}
	for _, s := range m.drop(page.Window, func(s seenRecord) bool { return absent(s.key) }) {
		events = m.give(events, watch.Deletion(s.key, s.version.Seq, m.reasonFor(ctx, s, page, serving)), s.version)
	}
	return m.settleReports(events, absent), again
}

// changed reports whether a version is an event.
func (m *memory) changed(r *protocol.Record, now seenRecord) bool {
	last, reported := m.reported[now.key]
	before, known := m.seen.Get(now)
	switch {
	case reported && last.reason == 0 && last.seq <= r.Seq: // a first page may have overtaken the report
		return true
	case !known:
		return !ring.AnyContains(m.unread, now.key)
	}
	return before.version != now.version && (m.renewals || !records.IsRenewal(*r) || before.value != now.value)
}

// reasonFor says why a page lacks a record. With no tombstones, the sign of a delete is that its publisher still serves.
func (m *memory) reasonFor(ctx context.Context, s seenRecord, page *records.Page, serving map[ring.Peer]bool) watch.Reason {
	publisher := s.key.Publisher
	if s.expired(m.local.Env.Now()) {
		return watch.Lapsed
	}
	if last := m.reported[s.key]; last.reason != 0 {
		return last.reason
	}
	if _, asked := serving[publisher]; !asked {
		serving[publisher] = slices.Contains(page.Hosts, publisher) || isServing(ctx, m.local, publisher)
	}
	if serving[publisher] {
		return watch.Withdrawn
	}
	return watch.Unavailable
}

func isServing(ctx context.Context, local *member.Local, p ring.Peer) bool {
	if p == local.Self {
		return true
	}
	reply, answered := local.Hedged(ctx, []wire.Call{{To: p, Request: &wire.Probe{}}})[0].(*wire.Probed)
	return answered && !reply.Rejoining
}

// settleReports deals with the reports of records that a page lacks. A put has yet to be linked,
// which will be logged too. A delete may be that of a record which went before the first page.
func (m *memory) settleReports(events []watch.Event, absent func(ring.Key) bool) []watch.Event {
	var keys []ring.Key
	for key := range m.reported {
		if absent(key) {
			keys = append(keys, key)
		}
	}
	slices.SortFunc(keys, ring.Key.Compare)
	for _, key := range keys {
		last := m.reported[key]
		if last.reason != 0 {
			events = m.give(events, watch.Deletion(key, last.seq, last.reason), watch.Version{Seq: last.seq})
		}
		if last.reason != 0 || !ring.AnyContains(m.unread, key) {
			delete(m.reported, key)
		}
	}
	return events
}

func (m *memory) give(events []watch.Event, e watch.Event, version watch.Version) []watch.Event {
	if m.told.Trim(); !m.told.Note(e, version) {
		return events
	}
	return append(events, e)
}

func (m *memory) noteExpiry(at time.Time) {
	if !at.IsZero() && (m.expiry.IsZero() || at.Before(m.expiry)) {
		m.expiry = at
	}
}

func (m *memory) drop(window ring.Span, gone func(seenRecord) bool) (dropped []seenRecord) {
	m.seen.Ascend(seenRecord{key: window.From}, func(s seenRecord) bool {
		if window.Contains(s.key) && gone(s) {
			dropped = append(dropped, s)
		}
		return window.Contains(s.key)
	})
	for _, s := range dropped {
		m.seen.Delete(s)
	}
	return dropped
}

// dropExpired goes by this peer's clock, as its listings do.
func (m *memory) dropExpired() (events []watch.Event) {
	now := m.local.Env.Now()
	if m.expiry.IsZero() || now.Before(m.expiry) {
		return nil
	}
	m.expiry = time.Time{}
	for _, s := range m.drop(ring.AllNames, func(s seenRecord) bool {
		if s.expires.After(now) {
			m.noteExpiry(s.expires)
		}
		return s.expired(now)
	}) {
		events = m.give(events, watch.Deletion(s.key, s.version.Seq, watch.Lapsed), s.version)
	}
	return events
}
