package client

import (
	"slices"
	"sync"

	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/descriptor"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/timing"
)

const (
	// maxCached bounds the cache, at about 30 MB.
	maxCached = 1 << 16
	// mostAhead bounds the buckets that one search of the graph takes in.
	mostAhead = 2048
)

// cache has, for each key, the descriptor that is most worth asking. They do not overlap.
type cache struct {
	random func() uint64

	mu      sync.Mutex
	buckets ring.SpanIndex[*descriptor.Descriptor]
	// empty has those of them in which the last read found no record.
	empty map[descriptor.ID]bool
	// ahead is how many buckets a search takes in. It grows while searches bring news.
	ahead int
	// holes are those of the last chart, which was made at the tick chartedAt.
	holes     []Tile
	chartedAt int
	// gaveUpAt is the tick at which a read last waited for a hole in vain, or zero.
	gaveUpAt int
}

// add caches each descriptor that is higher than all that it overlaps, and returns how many were.
func (c *cache) add(buckets []*descriptor.Descriptor) (news int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, b := range buckets {
		old := c.buckets.Overlapping(b.Span)
		if !slices.ContainsFunc(old, func(o *descriptor.Descriptor) bool { return o.Compare(b) >= 0 }) {
			c.replace(old, b)
			news++
		}
	}
	return news
}

// outranks reports whether a higher descriptor is cached in a bucket's range.
func (c *cache) outranks(b *descriptor.Descriptor) bool {
	first := c.overlapping(b.Span, false, 1)
	return len(first) > 0 && first[0].Compare(b) > 0
}

// confirm caches a descriptor that has been seen to serve, whatever it overlaps. It returns what it has replaced.
func (c *cache) confirm(b *descriptor.Descriptor) []*descriptor.Descriptor {
	c.mu.Lock()
	defer c.mu.Unlock()
	old := c.buckets.Overlapping(b.Span)
	if len(old) == 1 && old[0].ID() == b.ID() {
		return nil
	}
	c.replace(old, b)
	return old
}

func (c *cache) replace(old []*descriptor.Descriptor, b *descriptor.Descriptor) {
	if len(old) == 0 && c.buckets.Len() >= maxCached {
		// Either neighbour will do: a walk through the buckets has passed one of them.
		before, after := ring.AllNames.CutAt(b.From, false)
		old = slices.Concat(c.buckets.First(before, true, 1), c.buckets.First(after, false, 1))
		old = old[c.random()%uint64(len(old)):][:1]
	}
	for _, o := range old {
		c.buckets.Remove(o.Span, o)
		delete(c.empty, o.ID())
	}
	c.buckets.Add(b.Span, b)
}

func (c *cache) overlapping(window ring.Span, reverse bool, limit int) []*descriptor.Descriptor {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.buckets.First(window, reverse, limit)
}

// run returns up to count buckets in a row from the near end of a window, and the rest of the window.
func (c *cache) run(window ring.Span, reverse bool, count int) (run []*descriptor.Descriptor, rest ring.Span) {
	run = c.overlapping(window, reverse, count)
	for i, b := range run {
		if b.Intersect(window).Near(reverse) != window.Near(reverse) {
			return run[:i], window
		}
		_, window = window.CutAt(b.Far(reverse), reverse)
	}
	return run, window
}

// noteEmpty takes in whether a bucket has any record.
func (c *cache) noteEmpty(b *descriptor.Descriptor, empty bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if !empty {
		delete(c.empty, b.ID())
	} else if slices.Contains(c.buckets.First(b.Span, false, 1), b) {
		c.empty[b.ID()] = true
	}
}

// pastEmpty returns how long a run from the near end of a window must be, at most limit, to have
// so many buckets that are not known to be empty.
func (c *cache) pastEmpty(window ring.Span, reverse bool, wanted, limit int) int {
	c.mu.Lock()
	defer c.mu.Unlock()
	isEmpty := func(b *descriptor.Descriptor) bool { return c.empty[b.ID()] }
	if len(c.empty) == 0 || !slices.ContainsFunc(c.buckets.First(window, reverse, wanted), isEmpty) {
		return wanted
	}
	length := 0
	for _, b := range c.buckets.First(window, reverse, limit) {
		if length++; !isEmpty(b) {
			wanted--
		}
		if wanted == 0 {
			break
		}
	}
	return min(length+wanted, limit)
}

// lookAhead returns how many buckets a search should take in, if so many are needed.
func (c *cache) lookAhead(needed int) int {
	c.mu.Lock()
	defer c.mu.Unlock()
	return min(max(c.ahead, needed), mostAhead)
}

// searched takes in how a search for so many buckets went. A caller that keeps missing
// soon has them all, and one that has most asks for little.
func (c *cache) searched(wanted, news int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if 4*news > wanted {
		c.ahead = min(8*wanted, mostAhead)
	} else {
		c.ahead /= 8
	}
}

// noteHoles keeps a chart's holes for a moment, so that a listing need not chart each anew.
func (c *cache) noteHoles(holes []Tile, now int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.holes, c.chartedAt = holes, now
}

func (c *cache) recentHoles(now int) []Tile {
	c.mu.Lock()
	defer c.mu.Unlock()
	if now > c.chartedAt+1 {
		return nil
	}
	return c.holes
}

func (c *cache) noteGaveUp(now int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.gaveUpAt = now + 1
}

func (c *cache) gaveUpLately(now int) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.gaveUpAt != 0 && now <= c.gaveUpAt+timing.QuietTicks
}
