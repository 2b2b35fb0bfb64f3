package host

import (
	"math"
	"slices"
	"sync"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/changelog"
	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/descriptor"
	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/timing"
	"github.com/skipgraph/skipgraph/internal/core/wire"
	"github.com/skipgraph/skipgraph/protocol"
)

// maxEnded is how many replicas are remembered after they have ended.
const maxEnded = wire.MaxBatch - wire.InventoryPage

// history writes this host's log. It knows at which positions each replica began to serve, last
// changed and ended, so a watch can tell which logs it needs, and a mirror what to look at.
// Its lock is taken after the table's.
type history struct {
	log  *changelog.Log
	self ring.Peer

	mu      sync.Mutex
	byID    map[descriptor.ID]*service
	serving ring.SpanIndex[*service]
	// ended is in the order of ending. forgotten is when the last one ended that it no longer has.
	ended     []*service
	forgotten uint64
	// unlogged is the highest number of an own write whose row changed while no replica served it.
	unlogged uint64
}

// service is the time in which a replica took writes. Its times are positions, and until is zero while it lasts.
type service struct {
	*descriptor.Descriptor
	from, changed, until uint64
}

// restore notes a replica that has served since the log began.
func (h *history) restore(d *descriptor.Descriptor) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.add(&service{Descriptor: d})
}

func (h *history) add(s *service) {
	h.byID[s.ID()] = s
	h.serving.Add(s.Span, s)
}

// open notes that a replica begins to serve. The kind is wire.Opened or wire.Resumed.
func (h *history) open(d *descriptor.Descriptor, kind wire.EntryKind, disputed []protocol.Record) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if s := h.byID[d.ID()]; s != nil && s.until == 0 {
		return
	}
	from := h.log.Append(wire.LogEntry{Kind: kind, Bucket: d.ID(), Span: d.Span, Buckets: []*descriptor.Descriptor{d}})
	h.add(&service{Descriptor: d, from: from, changed: from})
	if len(disputed) > 0 {
		h.log.Append(entriesOf(d.ID(), wire.Written, disputed)...)
	}
}

func entriesOf(id descriptor.ID, kind wire.EntryKind, list []protocol.Record) []wire.LogEntry {
	entries := make([]wire.LogEntry, len(list))
	for i := range list {
		entries[i] = wire.LogEntry{Kind: kind, Bucket: id, Record: &list[i]}
	}
	return entries
}

// end notes that a replica takes no more writes, unless that is known.
func (h *history) end(id descriptor.ID, successors []*descriptor.Descriptor) {
	h.mu.Lock()
	defer h.mu.Unlock()
	s := h.byID[id]
	if s == nil || s.until != 0 {
		return
	}
	s.until = h.log.Append(wire.LogEntry{Kind: wire.Ended, Bucket: id, Span: s.Span, Buckets: successors})
	h.serving.Remove(s.Span, s)
	if h.ended = append(h.ended, s); len(h.ended) <= maxEnded {
		return
	}
	oldest := h.ended[0]
	if h.ended, h.forgotten = slices.Delete(h.ended, 0, 1), oldest.until; h.byID[oldest.ID()] == oldest {
		delete(h.byID, oldest.ID())
	}
	h.log.Forget(h.forgotten) // nobody can be told any more what was serving before that
}

// commit logs the changes to rows that a replica serves.
func (h *history) commit(changes []records.Change, now time.Time) {
	h.mu.Lock()
	defer h.mu.Unlock()
	var entries []wire.LogEntry
	var touched []*service
	for _, c := range changes {
		entry, logged := changelog.EntryOf(c, now)
		if !logged {
			continue
		}
		var highest *service
		h.serving.At(c.Key, func(s *service) {
			if touched = append(touched, s); highest == nil || s.Compare(highest.Descriptor) > 0 {
				highest = s
			}
		})
		if highest != nil {
			entry.Bucket = highest.ID()
			entries = append(entries, entry)
		} else if c.Key.Publisher == h.self && c.Old != nil {
			h.unlogged = max(h.unlogged, entry.Record.Seq)
		}
	}
	if len(entries) == 0 {
		return
	}
	last := h.log.Append(entries...)
	for _, s := range touched {
		s.changed = last
	}
}

// repeat logs writes that have been delivered to replicas which had them already. They may have
// come with a fill, and be in no log: a host's own write replaces its row at once, also between a
// bucket and its successor. So a host finds every write of its own there, and logs only such ones again.
func (h *history) repeat(from ring.Peer, list []protocol.Record) {
	h.mu.Lock()
	defer h.mu.Unlock()
	var entries []wire.LogEntry
	for i := range list {
		if r := &list[i]; from != h.self || r.Seq <= h.unlogged {
			h.serving.At(records.KeyOf(*r), func(s *service) {
				entries = append(entries, wire.LogEntry{Kind: wire.Written, Bucket: s.ID(), Record: r})
			})
		}
	}
	if len(entries) > 0 {
		h.log.Append(entries...)
	}
}

// report logs something about rows that have not changed.
func (h *history) report(id descriptor.ID, kind wire.EntryKind, list []protocol.Record) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if s := h.byID[id]; s != nil && s.until == 0 && len(list) > 0 {
		h.log.Append(entriesOf(id, kind, list)...)
	}
}

// touchAll has every replica count as changed.
func (h *history) touchAll() {
	h.mu.Lock()
	defer h.mu.Unlock()
	after := h.log.Head().At + 1
	for _, s := range h.serving.Overlapping(ring.AllNames) {
		s.changed = after
	}
}

func (h *history) inventory(request *wire.Inventory) wire.Message {
	h.mu.Lock()
	defer h.mu.Unlock()
	at, reply := request.At.At, &wire.Inventoried{Head: h.log.Head(), To: request.Window.To}
	if reply.Known = request.At.Run == reply.Head.Run && at >= h.forgotten; !reply.Known {
		return reply
	}
	wanted := func(s *service) bool {
		if request.Changed {
			return max(s.changed, s.until) > at
		}
		return s.from <= at && (s.until == 0 || s.until > at)
	}
	for _, s := range h.serving.First(request.Window, false, math.MaxInt32) {
		if len(reply.Buckets) == wire.InventoryPage {
			reply.To = s.From
			break
		}
		if wanted(s) {
			reply.Buckets = append(reply.Buckets, s.ID())
		}
	}
	for _, s := range h.ended {
		switch {
		case !s.Overlaps(ring.Span{From: request.Window.From, To: reply.To}):
		case wanted(s):
			reply.Buckets = append(reply.Buckets, s.ID())
		case !request.Changed && s.until <= at && time.Duration(at-s.until) < timing.LogLife:
			reply.Ended = append(reply.Ended, s.ID())
		}
	}
	return reply
}

func (h *history) describe(request *wire.Describe) wire.Message {
	h.mu.Lock()
	defer h.mu.Unlock()
	reply := &wire.Described{}
	for _, id := range request.Buckets[:min(len(request.Buckets), wire.MaxLeads)] {
		if s := h.byID[id]; s != nil {
			reply.Buckets = append(reply.Buckets, s.Descriptor)
		}
	}
	return reply
}
