package wire

import (
	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/descriptor"
	"github.com/skipgraph/skipgraph/internal/core/query"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/protocol"
)

// This file has the messages by which watches and mirrors follow the hosts' logs.

// Position is a place in one host's log.
type Position struct {
	// Run is new with each start of the host, and is never zero.
	Run uint64 `json:"run"`
	// At grows with each entry. It is about the nanoseconds for which the host has been running, and never more.
	At uint64 `json:"at"`
}

// LogEntry is one thing that has happened at a host.
type LogEntry struct {
	At   uint64
	Kind EntryKind
	// Bucket is the one that it happened in. Owner placement has none.
	Bucket descriptor.ID
	// Record is set for the kinds up to Withheld.
	Record *protocol.Record
	// Span is set for the other kinds. Of a bucket, it is the range.
	Span ring.Span
	// Buckets has the descriptor for Opened and Resumed, and the successors for Ended.
	Buckets []*descriptor.Descriptor
}

// EntryKind is the kind of a LogEntry.
type EntryKind uint8

// The kinds of entry.
const (
	// Written: the host has a new version of a record, which may be a tombstone.
	Written EntryKind = iota
	// Restated is Written for a version that changes nothing for a watcher: a renewal, or the
	// tombstone of a record that the host did not have.
	Restated
	// Expired: the record's TTL has run out by the host's clock.
	Expired
	// Withheld: the host no longer serves the record.
	Withheld
	// Opened: a replica has been filled from the buckets that it succeeds. What those disagreed on comes next.
	Opened
	// Resumed: a replica serves with rows of which the log says nothing.
	Resumed
	// Ended: a replica has taken its last write.
	Ended
	// Moved: under owner placement, some keys have a new owner in the graph.
	Moved
)

// HasRecord reports whether entries of the kind have a Record, and no Span.
func (k EntryKind) HasRecord() bool { return k <= Withheld }

// Weight estimates the bytes that the entry takes, in a message or in memory.
func (e *LogEntry) Weight() int {
	const bare = 256
	if e.Record != nil {
		return bare + len(e.Record.Name) + len(e.Record.Value) + len(e.Record.Signature) + len(e.Record.PublicKey)
	}
	return bare + len(e.Span.From.Name) + len(e.Span.To.Name) + WeightOfAll(e.Buckets)
}

// Subscribe starts, renews or ends a subscription to a host's log.
type Subscribe struct {
	// Query is as [query.Query.ForHosts] returns it. With Tombstones it selects Restated entries too.
	// With a Limit a message has only so many entries, and the rest are passed over.
	query.Query
	ID uint64
	// After is how far the subscriber has got. With the zero Position it asks only what the
	// log has, and the host keeps that for it.
	After  Position
	Cancel bool
}

// Logged answers Subscribe. It has the selected entries after From, up to To. If From is
// past the subscriber's position, the host no longer has those in between.
type Logged struct {
	Run, From, To uint64
	// Head is the end of the log, which has every commit that a read could see by then.
	Head    uint64
	Entries []LogEntry
}

// Notify brings a subscriber new entries unasked.
type Notify struct {
	ID  uint64
	Log Logged
}

// Notified answers Notify.
type Notified struct {
	// Known is set while the subscription is wanted, and Taken unless the subscriber has no room yet.
	Known, Taken bool
}

// Inventory asks which buckets a host had replicas of in a window, at a position of its log.
type Inventory struct {
	Window ring.Span
	At     Position
	// Changed asks instead for those whose rows have changed since, or that have ended since.
	Changed bool
}

// InventoryPage is how many Buckets an Inventoried has at least, unless it is the last of its window.
const InventoryPage = MaxBatch / 2

// Inventoried answers Inventory, for the first part of the window.
type Inventoried struct {
	Head Position
	// Known is set if the host can tell. Otherwise it sends only Head.
	Known bool
	// To is where the next part begins.
	To ring.Key
	// Buckets were serving, or have changed. Ended had ended a short while before.
	Buckets, Ended []descriptor.ID
}

// Describe asks for the descriptors of up to MaxLeads buckets of an inventory.
type Describe struct{ Buckets []descriptor.ID }

// Described answers Describe with those that the host knows.
type Described struct{ Buckets []*descriptor.Descriptor }

func (*Subscribe) Kind() string   { return "subscribe" }
func (*Logged) Kind() string      { return "logged" }
func (*Notify) Kind() string      { return "notify" }
func (*Notified) Kind() string    { return "notified" }
func (*Inventory) Kind() string   { return "inventory" }
func (*Inventoried) Kind() string { return "inventoried" }
func (*Describe) Kind() string    { return "describe" }
func (*Described) Kind() string   { return "described" }
