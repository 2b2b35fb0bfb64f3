package client

import (
	"context"
	"slices"

	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/descriptor"
	"github.com/skipgraph/skipgraph/internal/core/member"
	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/timing"
	"github.com/skipgraph/skipgraph/internal/core/wire"
	"github.com/skipgraph/skipgraph/protocol"
)

const (
	// bulk is the number of slots from which a write is worth the wait for new buckets.
	bulk = 64
	// MaxBytes is the size of names and values past which a bucket splits.
	MaxBytes = 1 << 20
)

// Slots returns for how many records one counts in a bucket of some size: a large one for several.
func Slots(r *protocol.Record, size int) int {
	return max(int((records.SizeOf(*r)*int64(size)+MaxBytes-1)/MaxBytes), 1)
}

func slotsOf(items []*Item, size int) (slots int) {
	for _, it := range items {
		slots += Slots(&it.Record, size)
	}
	return slots
}

var splitting = member.Batching[wire.Cuts, wire.Progress]{
	Weight: func(c wire.Cuts) (weight int) {
		for _, k := range c.At {
			weight += k.Weight()
		}
		return weight
	},
	Pack:   func(cuts []wire.Cuts) wire.Message { return &wire.Split{Cuts: cuts} },
	Unpack: Acknowledgements,
}

// PieceSize is how many records a new bucket is given, so that it has room for more.
func PieceSize(size int) int { return max(size*3/4, 1) }

// Boundary returns the shortest bound between two keys of records, the second of which then
// begins a bucket. So one name's records mostly stay together.
func Boundary(before, first ring.Key) ring.Key {
	if before.Name != first.Name {
		return ring.Key{Name: first.Name}
	}
	return first
}

// Presplit asks for splits where sorted items would overfill a bucket, so that they are not
// sent to one set of hosts only to be copied to another. It waits only for splits that the
// voters have taken on, and may give up.
func (c *Client) Presplit(ctx context.Context, items []*Item) {
	const rounds = 6
	size := c.Base.Settings().BucketSize
	if slotsOf(items, size) <= max(size, bulk) {
		return
	}
	c.Found(ctx)
	for range rounds {
		var crowded []*descriptor.Descriptor
		var wave []member.Question[wire.Cuts]
		err := c.byBucket(ctx, items, func(b *descriptor.Descriptor, inside []*Item) {
			if slotsOf(inside, size) > size {
				crowded = append(crowded, b)
				wave = append(wave, member.ToEach(b.Voters.Hosts(), wire.Cuts{Bucket: b.ID(), At: cutsOf(inside, size)})...)
			}
		})
		if err != nil || len(crowded) == 0 {
			return
		}
		// A voter that no longer serves the bucket says Done, and its leads show what has come of it.
		answers, changing := splitting.Ask(ctx, c.local, wave), []*descriptor.Descriptor(nil)
		for _, b := range crowded {
			if b.Voters.Quorum(func(voter int) bool { return answers[voter] != nil && *answers[voter] != wire.Declined }) {
				changing = append(changing, b)
			}
			answers = answers[len(b.Voters):]
		}
		if len(changing) == 0 || !c.awaitSuccessors(ctx, changing) {
			return
		}
	}
}

// cutsOf returns the boundaries of even pieces.
func cutsOf(items []*Item, size int) (cuts []ring.Key) {
	slots, piece := slotsOf(items, size), PieceSize(size)
	pieces, before := min((slots+piece-1)/piece, descriptor.MaxSuccessors), 0
	for i, it := range items {
		if len(cuts)+1 < pieces && before >= slots*(len(cuts)+1)/pieces {
			cuts = append(cuts, Boundary(items[i-1].Key, it.Key))
		}
		before += Slots(&it.Record, size)
	}
	return cuts
}

// awaitSuccessors reports whether other buckets soon served in place of some, which are in order.
func (c *Client) awaitSuccessors(ctx context.Context, buckets []*descriptor.Descriptor) bool {
	began := c.local.Env.Now()
	for pauses := 1; len(buckets) > 0; pauses++ {
		if c.local.Env.Now().Sub(began).Abs() >= timing.Request || c.local.Env.Sleep(ctx, timing.ChangePoll.After(pauses)) != nil {
			return false
		}
		tiles := c.Follow(ctx, buckets[0].Hull(buckets[len(buckets)-1].Span), buckets...).Tiles()
		buckets = slices.DeleteFunc(buckets, func(b *descriptor.Descriptor) bool {
			return !slices.ContainsFunc(tiles, func(t Tile) bool { return t.Overlaps(b.Span) && (t.Changing() || t.Served && t.Best.ID() == b.ID()) })
		})
	}
	return true
}
