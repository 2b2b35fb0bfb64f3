package host

import (
	"context"
	"slices"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/descriptor"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/store"
	"github.com/skipgraph/skipgraph/internal/core/wire"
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

// restate logs the writes that a publisher has just delivered to a replica which may have had them
// already. A host's own write replaces its row at once, also in a bucket that has ended and logs
// nothing. If that host was a quorum by itself, the row has come here undisputed.
func restate(p *parts, from ring.Peer, parcels []wire.Parcel, receipts []wire.Receipt) {
	for i, receipt := range receipts {
		parcel := parcels[i]
		if parcel.Copied || !p.table.isSoleDonor(parcel.Bucket, from) {
			continue
		}
		var list []protocol.Record
		for j, verdict := range receipt.Verdicts {
			if r, known := deliveredAt(p, parcel, j); known && verdict.Standing == wire.Stored && r.Publisher == from.PeerID() {
				list = append(list, r)
			}
		}
		p.history.report(parcel.Bucket, wire.Written, list)
	}
}

func (t *table) isSoleDonor(id descriptor.ID, host ring.Peer) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	r := t.byID[id]
	return r != nil && slices.Contains(r.soleDonors, host)
}

// deliveredAt returns the version that an item of a parcel stands for, if it is at hand.
func deliveredAt(p *parts, parcel wire.Parcel, i int) (protocol.Record, bool) {
	if i < len(parcel.Records) {
		return parcel.Records[i], true
	}
	entry, found, _ := p.Base.DB.Store.Get(context.Background(), parcel.Heads[i-len(parcel.Records)].Key) // a failure has been logged by the commit
	return entry.Record, found
}
