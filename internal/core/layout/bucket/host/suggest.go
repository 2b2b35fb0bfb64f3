package host

import (
	"slices"
	"sync"

	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/client"
	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/descriptor"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/wire"
	"github.com/skipgraph/skipgraph/protocol"
)

// maxRivals bounds the buckets that a replica remembers being told of.
const maxRivals = 8

// split takes a bulk writer's wish for cuts. Done says that the bucket has changed already.
func (s server) split(from ring.Peer, c wire.Cuts) wire.Progress {
	d := s.p.table.serving(c.Bucket)
	if d == nil {
		return wire.Done
	}
	last := d.From
	for _, cut := range c.At {
		if !descriptor.IsBoundary(cut) || !last.Less(cut) || !cut.Less(d.To) || s.p.Base.Rules.MayDeliver(from, ring.Key{Name: cut.Name, Publisher: from}) != nil {
			return wire.Declined
		}
		last = cut
	}
	if piece := client.PieceSize(s.p.settings().BucketSize); len(c.At) == 0 || from != s.p.local.Self && !s.debts.borrow(from, len(c.At)*piece, piece) {
		return wire.Declined
	}
	s.p.table.note(c.Bucket, func(r *replica) {
		if r.cuts == nil {
			r.cuts = c.At
		}
	})
	s.p.agenda.urge(c.Bucket, change)
	return wire.Working
}

// introduce has a replica look at another bucket, in the way that their ranges call for.
func (s server) introduce(i wire.Introduction) wire.Progress {
	held := s.p.table.note(i.Bucket, func(r *replica) {
		known := slices.ContainsFunc(r.rivals, func(d *descriptor.Descriptor) bool { return d.ID() == i.Other.ID() })
		switch {
		case i.Other.Overlaps(r.Span) && !known:
			r.rivals = append(slices.Clone(r.rivals[max(len(r.rivals)-maxRivals+1, 0):]), i.Other)
			s.p.agenda.after(i.Bucket, explore, 1)
			s.p.agenda.hurry(i.Bucket)
		case r.MayAnnex(i.Other):
			r.yielded = i.Other
			s.p.agenda.urge(i.Bucket, change)
		case i.Other.To == r.From:
			s.p.agenda.after(i.Bucket, merge, 1+mergeDelay(r.Descriptor))
		}
	})
	if !held {
		return wire.Declined
	}
	return wire.Working
}

// debts has, for each peer, how many records it has asked for buckets for, and not yet sent. So
// a stranger can make only so many empty buckets, which soon merge again.
type debts struct {
	mu     sync.Mutex
	byPeer map[ring.Peer]int
}

const (
	// maxDebtors bounds the peers that may be in debt at once.
	maxDebtors = 64
	// forgivenPieces is how many buckets' worth is forgiven at each tick, since the records
	// may have gone to other hosts.
	forgivenPieces = 8
)

func (d *debts) borrow(p ring.Peer, records, piece int) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	owed, known := d.byPeer[p]
	if owed >= descriptor.MaxSuccessors*piece || !known && len(d.byPeer) >= maxDebtors {
		return false
	}
	if d.byPeer == nil {
		d.byPeer = map[ring.Peer]int{}
	}
	d.byPeer[p] = owed + records
	return true
}

func (d *debts) repay(p ring.Peer, delivered []protocol.Record, size int) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if owed, known := d.byPeer[p]; known {
		for i := range delivered {
			owed -= client.Slots(&delivered[i], size)
		}
		d.byPeer[p] = max(owed, 0)
	}
}

func (d *debts) forgive(piece int) {
	d.mu.Lock()
	defer d.mu.Unlock()
	for p := range d.byPeer {
		if d.byPeer[p] -= forgivenPieces * piece; d.byPeer[p] <= 0 {
			delete(d.byPeer, p)
		}
	}
}
