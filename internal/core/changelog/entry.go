package changelog

import (
	"bytes"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/store"
	"github.com/skipgraph/skipgraph/internal/core/timing"
	"github.com/skipgraph/skipgraph/internal/core/wire"
	"github.com/skipgraph/skipgraph/protocol"
)

// EntryOf returns what a log says of a change to a hosted row, if anything. It has no Bucket yet.
func EntryOf(c records.Change, now time.Time) (e wire.LogEntry, logged bool) {
	old, current := hosted(c.Old), hosted(c.New)
	switch {
	case current == nil && (old == nil || records.IsTombstone(*old)):
		return e, false
	case current == nil:
		return wire.LogEntry{Kind: wire.Withheld, Record: new(old.Brief())}, true
	case old != nil && records.CompareVersions(old, current) == 0:
		return e, false
	case restates(old, current, now):
		return wire.LogEntry{Kind: wire.Restated, Record: current}, true
	}
	return wire.LogEntry{Kind: wire.Written, Record: current}, true
}

func hosted(e *store.Entry) *protocol.Record {
	if e == nil || !e.Hosted {
		return nil
	}
	return &e.Record
}

// restates reports whether a watcher that knows the old version, if any, has no use for the new one.
func restates(old, current *protocol.Record, now time.Time) bool {
	if !records.Live(*current, now) {
		// An expiry is logged a little after it has come, and only if the row is still there.
		return old == nil || old.Deleted || records.Expired(*old, now.Add(-timing.WatchBehind))
	}
	prolongs := old != nil && records.IsRenewal(*current) && !old.Expires.IsZero()
	return prolongs && records.Live(*old, now) && bytes.Equal(old.Value, current.Value)
}
