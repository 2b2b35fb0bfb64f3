package client

import (
	"context"
	"slices"

	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/descriptor"
	"github.com/skipgraph/skipgraph/internal/core/query"
	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/wire"
	"github.com/skipgraph/skipgraph/protocol"
)

// This file has a mirror's read. As a replica does when it pulls, the reader lists the fingerprints
// of its rows, and a voter sends the rest. The other voters' digests then vouch for the whole.

// comparedAtOnce bounds the buckets of one such read, and heldAtOnce the bytes of its own rows.
const comparedAtOnce, heldAtOnce = 32, 8 << 20

// Holder is a reader that has rows already.
type Holder interface {
	// Meet comes before some hosts are asked.
	Meet(ctx context.Context, hosts []ring.Peer)
	// Held returns up to limit of its first rows in a span, and the part of it that those cover.
	Held(ctx context.Context, span ring.Span, limit int) ([]protocol.Record, ring.Span, error)
}

// Reading is all the rows of a part of a bucket. With no Bucket it is a hole.
type Reading struct {
	Window ring.Span
	Bucket *descriptor.Descriptor
	// Voters has a bit for each voter all of whose rows there are among Records, or are older.
	Voters uint32
	// Records are genuine, and include tombstones.
	Records []protocol.Record
}

// Compare reads the first part of a window, and moves only the rows that a holder lacks.
func (c *Client) Compare(ctx context.Context, window ring.Span, holder Holder) ([]Reading, error) {
	r := c.newReader(records.PageQuery{Query: query.Query{Window: window, Limit: wire.MaxBatch, Tombstones: true}, Hasty: true})
	r.holder = holder
	parts, err := r.readRun(ctx, window, comparedAtOnce)
	readings := make([]Reading, len(parts))
	for i, p := range parts {
		if readings[i].Window = p.window; !p.done {
			continue
		}
		readings[i].Bucket, readings[i].Records = p.bucket, p.records
		for voter, s := range p.slices {
			if p.served(voter) && s.Window.Covers(p.window) {
				readings[i].Voters |= 1 << voter
			}
		}
	}
	return readings, err
}

// hold gives the parts the holder's rows, and returns the first of them, for which it has room.
func (r reader) hold(ctx context.Context, parts []*part) (_ []*part, err error) {
	var hosts []ring.Peer
	weight := 0
	for i, p := range parts {
		whole := p.asked
		if p.held, p.asked, err = r.holder.Held(ctx, whole, wire.MaxBatch); err != nil {
			return nil, err
		}
		hosts, weight = ring.Union(hosts, p.bucket.Voters.Hosts()...), weight+wire.Rows{Records: p.held}.Weight()
		if p.asked != whole || weight >= heldAtOnce {
			parts = parts[:i+1]
			break
		}
	}
	r.holder.Meet(ctx, hosts)
	return parts, nil
}

// listHeld has a read leave out the rows that the part holds.
func (r reader) listHeld(read *wire.Read, p *part) {
	if len(p.held) == 0 {
		return
	}
	f := records.Fingerprinter{Salt: r.base.Local.Env.Uint64(), Now: r.base.Local.Env.Now()}
	read.Salt, read.Have = f.Salt, make([]uint32, len(p.held))
	for i := range p.held {
		read.Have[i] = f.Short(&p.held[i])
	}
}

// withHeld returns the rows of an answer together with those that it has left out.
func (p *part) withHeld(s *wire.Slice) []protocol.Record {
	if len(p.held) == 0 {
		return s.Records
	}
	all := slices.Clone(s.Records)
	for i, r := range p.held {
		// A row that has lost its value cannot be what an honest host has.
		if s.Shared.Has(i) && s.Window.Contains(records.KeyOf(r)) && !records.Stripped(r) {
			all = append(all, r)
		}
	}
	slices.SortStableFunc(all, func(a, b protocol.Record) int { return records.KeyOf(a).Compare(records.KeyOf(b)) })
	return slices.CompactFunc(all, func(a, b protocol.Record) bool { return records.KeyOf(a) == records.KeyOf(b) })
}
