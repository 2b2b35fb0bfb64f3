package client

import (
	"cmp"
	"context"
	"slices"
	"strings"

	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/descriptor"
	"github.com/skipgraph/skipgraph/internal/core/query"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/wire"
	"github.com/skipgraph/skipgraph/protocol"
)

const (
	// fewItems are sent again whole, since asking first would cost a round trip.
	fewItems = 8
	// largeRecord is the weight beside which a head costs next to nothing.
	largeRecord = 4 << 10
)

// Manner is how items are delivered.
type Manner struct {
	Patience Patience
	// AskFirst sends only the records that a voter says it lacks.
	AskFirst bool
	// Copied is as in [wire.Parcel]. Offered says so of the questions alone, whose answers are then no news.
	Copied, Offered bool
	// Copy, if set, is where the items come from. It needs AskFirst. If it is stale, only tombstones are sent.
	Copy *descriptor.Copy
	// Yields, if set, says whether an item may yield to a newer version. Otherwise all do.
	Yields func(it *Item, newer *protocol.Record) bool
}

// AbsentError says that some items are pending because their buckets have no quorum.
type AbsentError struct{ Hosts []ring.Peer }

func (e *AbsentError) Error() string {
	if len(e.Hosts) == 0 {
		return "its range has no quorum"
	}
	names := make([]string, len(e.Hosts))
	for i, p := range e.Hosts {
		names[i] = p.String()
	}
	return "its range has no quorum without " + strings.Join(names, ", ")
}

// Deliver brings sorted items to their buckets, and gives each its Outcome. It returns an
// error if any is left Pending: ctx's, or an *AbsentError.
func (c *Client) Deliver(ctx context.Context, items []*Item, m Manner) error {
	var absent *AbsentError
	retry, left := c.newRetrier(m.Patience), slices.Clone(items)
	for len(left) > 0 {
		shipments, err := c.group(ctx, left)
		if err != nil {
			return err
		}
		m.AskFirst = m.AskFirst || bulky(left)
		c.send(ctx, shipments, m)
		first := left[0]
		if left = slices.DeleteFunc(left, func(it *Item) bool { return !it.pending() }); len(left) == 0 {
			break
		}
		if left[0] != first {
			retry = c.newRetrier(m.Patience)
		}
		m.AskFirst = m.AskFirst || len(left) > fewItems
		window := ring.Span{From: left[0].Key, To: left[len(left)-1].Key.After()}
		hole, err := retry.next(ctx, query.Query{Window: window, Limit: min(len(left), chartSize)}, obstacleOf(shipments, left[0]))
		if err != nil {
			return err
		}
		if hole != nil {
			absent = cmp.Or(absent, &AbsentError{})
			absent.Hosts = ring.Union(absent.Hosts, c.AbsentFrom(hole)...)
			left = retry.skipHoles(left, hole)
		}
	}
	if absent != nil {
		return absent
	}
	return nil
}

// bulky reports whether items are so large that a round trip is worth knowing that their buckets
// take them. Such writes fill a bucket at once, and the next one would meet it sealed.
func bulky(items []*Item) bool {
	weight := 0
	for _, it := range items {
		weight += wire.WeightOf(&it.Record)
	}
	return weight >= max(maxParcelBytes, len(items)*largeRecord)
}

// skipHoles leaves out the items in a hole, and in any other that is known to be as hopeless.
func (r *retrier) skipHoles(items []*Item, hole *Tile) []*Item {
	var holes ring.SpanIndex[bool]
	holes.Add(hole.Span, true)
	for _, other := range r.client.cache.recentHoles(r.client.local.Members.Now()) {
		if r.hopeless(&other) {
			holes.Add(other.Span, true)
		}
	}
	return slices.DeleteFunc(items, func(it *Item) (inHole bool) {
		holes.At(it.Key, func(bool) { inHole = true })
		return inHole
	})
}

func obstacleOf(shipments []*shipment, it *Item) obstacle {
	if i := slices.IndexFunc(shipments, func(s *shipment) bool { return s.bucket.Contains(it.Key) && s.failed }); i >= 0 {
		return shipments[i].obstacle
	}
	return unknown
}

// group returns sorted items as shipments, but for those whose buckets it cannot find.
func (c *Client) group(ctx context.Context, items []*Item) (shipments []*shipment, err error) {
	err = c.byBucket(ctx, items, func(b *descriptor.Descriptor, inside []*Item) {
		shipments = append(shipments, shipmentsOf(b, inside)...)
	})
	return shipments, err
}

// byBucket shows visit the sorted items of each bucket that it can find.
func (c *Client) byBucket(ctx context.Context, items []*Item, visit func(*descriptor.Descriptor, []*Item)) error {
	position := func(key ring.Key) int {
		i, _ := slices.BinarySearchFunc(items, key, func(it *Item, k ring.Key) int { return it.Key.Compare(k) })
		return i
	}
	for len(items) > 0 {
		rest := ring.Span{From: items[0].Key, To: ring.End}
		found, err := c.find(ctx, rest, false, 1, nil)
		if err != nil {
			return err
		}
		if len(found) > 0 {
			end := position(found[0].To)
			visit(found[0], items[:end])
			items = items[end:]
		} else if next := c.cache.overlapping(rest, false, 1); len(next) > 0 {
			items = items[position(next[0].From):]
		} else {
			break
		}
	}
	return nil
}
