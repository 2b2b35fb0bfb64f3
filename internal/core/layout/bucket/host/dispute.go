package host

import (
	"context"
	"slices"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/descriptor"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/store"
	"github.com/skipgraph/skipgraph/protocol"
)

// disputed returns the rows of a replica that has just been filled from its sources, which no
// quorum of them had. They become visible with it, and a watch may lack the one log that told of them.
func (s *supply) disputed(ctx context.Context, p *parts) (list []protocol.Record, err error) {
	for _, source := range s.sources {
		donors := slices.DeleteFunc(slices.Clone(s.donors), func(d *donor) bool { return d.bucket != source.ID() || !d.copied })
		differs := func(d *donor) bool { return d.pulled || !d.report.Summed || d.report.Digest != donors[0].report.Digest }
		if !slices.ContainsFunc(donors, differs) {
			continue
		}
		more, err := disputedOf(ctx, p, source, donors)
		if list = append(list, more...); err != nil {
			return nil, err
		}
	}
	return list, nil
}

func disputedOf(ctx context.Context, p *parts, source *descriptor.Descriptor, donors []*donor) (list []protocol.Record, err error) {
	window := donors[0].window
	own, err := rows{p}.measure(ctx, window, time.Time{})
	if err != nil {
		return nil, err
	}
	// These have a bit for each voter: those that had every row, and those that had one.
	var hadAll uint32
	had := map[ring.Key]uint32{}
	bit := func(d *donor) uint32 { return 1 << source.Voters.IndexOf(d.host) }
	for _, d := range donors {
		if d.report.Summed && d.report.Digest == own.all {
			hadAll |= bit(d)
		}
	}
	if source.Voters.QuorumOf(hadAll) {
		return nil, nil
	}
	for _, d := range donors {
		if hadAll&bit(d) == 0 && d.host != p.local.Self {
			u := puller{p: p, host: d.host, bucket: d.bucket, why: filled, shares: func(key ring.Key) { had[key] |= bit(d) }}
			_ = u.pull(ctx, window) // one that has gone silent vouches for nothing
		}
	}
	err = rows{p}.scan(ctx, window, false, func(key ring.Key, e store.Entry) bool {
		if !source.Voters.QuorumOf(hadAll | had[key]) {
			list = append(list, e.Record)
		}
		return true
	})
	return list, err
}
