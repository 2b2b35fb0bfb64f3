package host

import (
	"cmp"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/client"
	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/store"
	"github.com/skipgraph/skipgraph/internal/core/timing"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

const (
	maxBytes = client.MaxBytes
	// tombstoneBytes is about what a tombstone takes besides its name.
	tombstoneBytes = 128
	// While writes keep coming, a bucket may grow to burstGrowth times its size, or to burstBytes.
	// One change can still cut that into pieces, and a voter can read it within one request.
	burstGrowth, burstBytes = 64, 4 * maxBytes
	// steadyGrowth takes the place of burstGrowth once the writes have gone on for long.
	steadyGrowth = 4
)

// contents is what is known of a replica's rows without reading them.
type contents struct {
	// tally is nil if the rows have changed since it was made, which version counts.
	tally   *tally
	version int
	// dead are those of the last tally in which no row has changed since.
	dead deadChunks
	// load and due are those of the last tally, with the later writes. Until it is
	// measured, there has been none.
	load     wire.Load
	due      time.Duration
	measured bool
	// These are ticks. dirtySince is set from a write until the next comparison begins.
	// burstSince is the first of a run of inserts with no pause of BurstTicks, and grewAt the last.
	dirtySince, writtenAt, burstSince, grewAt int
	// announced is up to when expiries have been logged. nextExpiry is no later than the first after that, or zero.
	announced, nextExpiry time.Time
	// mergeTried is set once it has looked for a neighbour to merge with, until it shrinks.
	mergeTried bool
}

// tally sums up the rows of a span.
type tally struct {
	// all is the digest by which replicas compare their disks.
	all wire.Digest
	// count is the answer to a count of the whole span, up to the first expiry.
	count  wire.Slice
	expiry time.Time
	dead   deadChunks
	// rows counts hidden ones too, and weight is that of the live ones in an answer.
	rows, weight int
	// nextExpiry also counts the rows that have only just expired.
	nextExpiry time.Time
	load       wire.Load
	// due is the running time at which the first row needs attention.
	due time.Duration
	// madeAt is the wall time that it went by.
	madeAt time.Time
}

// fitsPage reports whether a read of the span with some limit would reach its end.
func (t *tally) fitsPage(limit int) bool {
	return t.count.Count < min(limit, wire.MaxBatch) && t.weight < wire.MessageBudget && t.rows < maxScan
}

func loadOf(e *store.Entry) wire.Load {
	switch {
	case e == nil || !e.Hosted:
		return wire.Load{}
	case records.IsTombstone(e.Record):
		return wire.Load{Bytes: len(e.Name) + tombstoneBytes}
	}
	return wire.Load{Records: 1, Bytes: int(records.SizeOf(e.Record))}
}

func plus(a, b wire.Load) wire.Load {
	return wire.Load{Records: a.Records + b.Records, Bytes: a.Bytes + b.Bytes}
}

// forget drops what would be wrong if the row of a key had changed.
func (c *contents) forget(key ring.Key) {
	c.tally, c.version = nil, c.version+1
	c.dead.forget(key)
}

// track takes in one committed change.
func (c *contents) track(change records.Change, at records.Moment, now int) {
	was, is := loadOf(change.Old), loadOf(change.New)
	c.forget(change.Key)
	c.load = wire.Load{Records: c.load.Records + is.Records - was.Records, Bytes: c.load.Bytes + is.Bytes - was.Bytes}
	c.writtenAt, c.dirtySince = now, cmp.Or(c.dirtySince, now)
	if is.Records > was.Records {
		if c.paused(now) {
			c.burstSince = now
		}
		c.grewAt = now
	}
	if is.Records < was.Records || change.New == nil {
		c.mergeTried = false
	}
	if change.New != nil && change.New.Hosted {
		c.due, c.nextExpiry = min(c.due, at.DueAt(change.New)), sooner(c.nextExpiry, change.New.Expires)
	}
}

// measure takes in a tally that was begun at some version.
func (c *contents) measure(t *tally, version int) {
	c.load, c.measured, c.nextExpiry = t.load, true, sooner(c.nextExpiry, t.nextExpiry)
	if c.version == version {
		c.tally, c.due, c.dead = t, t.due, t.dead
	} else {
		c.due = min(c.due, t.due)
	}
}

// oversize reports whether the load is past a bucket's size.
func (c *contents) oversize(size int) bool { return c.load.Records > size || c.load.Bytes > maxBytes }

// overflows reports whether the load is past what even a burst may add.
func (c *contents) overflows(size int) bool {
	return c.load.Records > burstGrowth*size || c.load.Bytes > burstBytes
}

func (c *contents) paused(now int) bool { return now >= c.grewAt+timing.BurstTicks }

// splitDue lets a burst of writes pass first, within bounds. A split holds writers up, and one
// into many pieces copies each record once, where several in a row copy it again and again.
func (c *contents) splitDue(size, now int) bool {
	switch {
	case c.overflows(size):
		return true
	case c.paused(now):
		return c.oversize(size)
	}
	return now >= c.burstSince+timing.LongBurstTicks && c.load.Records > steadyGrowth*size
}

// compareDue holds once the writes have ceased, or have gone on for long.
func (c *contents) compareDue(now int) bool {
	return c.dirtySince != 0 && (now >= c.writtenAt+timing.QuietTicks || now >= c.dirtySince+timing.DirtyTicks)
}

// small reports whether it is worth looking for a neighbour to merge with.
func (c *contents) small(size int) bool {
	return c.measured && c.load.Records <= size/4 && c.load.Bytes <= maxBytes/4
}

// mergeable reports whether a bucket should yield to the one on its left. The two together
// must be far from a split, unless the right one has no record to add.
func mergeable(left, right wire.Load, size int) bool {
	both := plus(left, right)
	return both.Bytes <= maxBytes/2 && (both.Records <= size/2 || right.Records == 0)
}
