package host

import (
	"context"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/store"
	"github.com/skipgraph/skipgraph/internal/core/wire"
	"github.com/skipgraph/skipgraph/protocol"
)

// maxScan bounds the rows that one answer looks at. It is many times a bucket's usual size.
const maxScan = 4 * wire.MaxBatch

// slicer reads the near end of a window. Hosts that hold the same records end it at the same
// place, whether they send them or not, unless the time is up.
type slicer struct {
	p        *parts
	read     wire.Read
	now      records.Moment
	deadline time.Time
	known    known

	slice   wire.Slice
	shown   records.Digester
	hidden  hiddenSum
	budget  int
	scanned int
	// ended is set once the slice is full, or the time is up.
	ended bool
}

// slice answers a read. It passes over the dead chunks unread.
func (r rows) slice(ctx context.Context, read wire.Read, dead deadChunks, deadline time.Time) (wire.Slice, error) {
	if !read.Tally && read.Limit == 0 {
		return wire.Slice{}, nil
	}
	if read.Tombstones || read.Filters() || r.p.Base.Selective() {
		dead = deadChunks{} // such a read hides other rows than those
	}
	s := slicer{p: r.p, read: read, now: r.p.moment(), deadline: deadline, budget: wire.MessageBudget}
	s.slice.Window, s.hidden.reverse, s.known = read.Window, read.Reverse, newKnown(read, s.now.Wall)
	err := s.scan(ctx, dead.within(read.Window, s.now.Wall))
	s.slice.Count, s.slice.Digest, s.slice.Hidden, s.slice.Shared = s.shown.Count, s.shown.Digest(), s.hidden.digest(), s.known.shared
	return s.slice, err
}

func (s *slicer) scan(ctx context.Context, dead []deadChunk) error {
	rest, reverse := s.read.Window, s.read.Reverse
	for i := range dead {
		if reverse {
			i = len(dead) - 1 - i
		}
		var before ring.Span
		before, rest = rest.CutAt(dead[i].Near(reverse), reverse)
		if err := (rows{s.p}).scan(ctx, before, reverse, s.visit); err != nil || s.ended {
			return err
		}
		if s.scanned+dead[i].rows >= maxScan {
			break // the slice ends within it
		}
		s.hidden.skip(&dead[i])
		s.scanned += dead[i].rows
		_, rest = rest.CutAt(dead[i].Far(reverse), reverse)
	}
	return rows{s.p}.scan(ctx, rest, reverse, s.visit)
}

func (s *slicer) visit(key ring.Key, e store.Entry) (more bool) {
	read := &s.read
	switch {
	case !read.Selects(key) || !s.p.Base.Serves(e.Record):
	case !read.Tombstones && !records.Live(e.Record, s.now.Wall):
		s.hidden.add(&e.Record)
	default:
		s.shown.Add(&e.Record)
		s.budget -= weightIn(*read, &e)
		if !read.Tally && !s.known.has(&e.Record) {
			s.slice.Add(formIn(*read, &e), s.now.Age(&e))
		}
	}
	s.scanned++
	full := read.Limit > 0 && (s.shown.Count >= min(read.Limit, wire.MaxBatch) || s.budget <= 0)
	if s.ended = full || s.scanned >= maxScan || !s.p.local.Env.Now().Before(s.deadline); !s.ended {
		return true
	}
	if read.Reverse {
		s.slice.Window.From = key
	} else {
		s.slice.Window = read.Window.Intersect(ring.Span{To: key.After()})
	}
	return false
}

// weightIn returns what a row weighs in an answer that has it.
func weightIn(read wire.Read, e *store.Entry) int {
	if read.Brief {
		return wire.WeightOf(&e.Record) - len(e.Value)
	}
	return wire.WeightOf(&e.Record)
}

func formIn(read wire.Read, e *store.Entry) protocol.Record {
	if read.Brief {
		return e.Brief()
	}
	return e.Record
}

// known is the rows that a reader says it has.
type known struct {
	fingerprinter records.Fingerprinter
	positions     map[uint32]int
	// shared are those that this host has turned out to have too.
	shared wire.Bits
}

func newKnown(read wire.Read, now time.Time) (k known) {
	if len(read.Have) == 0 {
		return k
	}
	k = known{records.Fingerprinter{Salt: read.Salt, Now: now}, make(map[uint32]int, len(read.Have)), wire.NewBits(len(read.Have))}
	for i, fingerprint := range read.Have {
		k.positions[fingerprint] = i
	}
	return k
}

func (k *known) has(r *protocol.Record) bool {
	if k.positions == nil {
		return false
	}
	i, shared := k.positions[k.fingerprinter.Short(r)]
	if shared {
		k.shared.Set(i)
	}
	return shared
}
