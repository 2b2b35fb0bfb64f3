package client

import (
	"context"
	"slices"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/descriptor"
	"github.com/skipgraph/skipgraph/internal/core/member"
	"github.com/skipgraph/skipgraph/internal/core/query"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/timing"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

// obstacle is why an attempt at a bucket got no quorum.
type obstacle uint8

const (
	// unknown: there is no bucket to ask, or its voters are silent or know nothing of it.
	unknown obstacle = iota
	// changing: the voters are in the midst of a change.
	changing
	// moved: they have named newer buckets, which are now cached.
	moved
)

// heed takes in what a bucket's voters said when they gave no quorum. A silent one is nil.
func (c *Client) heed(b *descriptor.Descriptor, replicas []*wire.Replica) obstacle {
	busy := false
	for i, r := range replicas {
		if r == nil {
			c.local.Members.Absent(b.Voters[i].Host) // if it is down, have it probed
			continue
		}
		c.hear(r.Leads)
		// A voter that still has the bucket's source has yet to hear of the change.
		busy = busy || r.State.Changing() || slices.ContainsFunc(r.Leads, b.Succeeds)
	}
	cached := c.cache.overlapping(b.Span, false, 1)
	switch {
	case len(cached) > 0 && cached[0].ID() != b.ID():
		return moved
	case busy && !slices.ContainsFunc(replicas, func(r *wire.Replica) bool { return r != nil && r.State == wire.Decided }):
		return changing
	}
	return unknown
}

// Patience says for how long an operation waits for a hole.
type Patience uint8

// The kinds of patience.
const (
	// Usual waits for a while, unless the voters that it needs keep failing.
	Usual Patience = iota
	// Hasty waits only for a change, since its caller asks again by itself.
	Hasty
	// Patient waits for as long as its context lasts, unless those voters have been declared dead.
	Patient
)

// quickAttempts is how many attempts go by the cache alone, before one charts the window.
const quickAttempts = 4

// retrier spaces the attempts at the near end of a window, and decides when to give up.
type retrier struct {
	client   *Client
	patience Patience
	began    time.Time
	// attempts counts those that have failed, and pauses those that were followed by one.
	attempts, pauses int
}

func (c *Client) newRetrier(p Patience) *retrier {
	return &retrier{client: c, patience: p, began: c.local.Env.Now()}
}

// next returns when another attempt is worth making, or else returns the hole at the near
// end of a query's window. Limit is how many buckets the caller has use for.
func (r *retrier) next(ctx context.Context, q query.Query, o obstacle) (*Tile, error) {
	c := r.client
	r.attempts++
	quick := r.attempts%quickAttempts != 0
	switch {
	case c.local.Stopped():
		return nil, member.ErrStopped
	case o == moved && quick:
		return nil, ctx.Err()
	case o == changing && quick:
		return nil, r.pause(ctx)
	case o == unknown && c.Found(ctx):
		return nil, r.pause(ctx)
	}
	if hole := tileAt(c.cache.recentHoles(c.local.Members.Now()), q); hole != nil && r.hopeless(hole) {
		return hole, nil
	}
	chart, err := c.Explore(ctx, q)
	if err != nil {
		return nil, err
	}
	tiles := chart.Tiles()
	c.cache.noteHoles(Holes(tiles), c.local.Members.Now())
	tile := tileAt(tiles, q)
	if tile.Served {
		c.confirm(tile.Best.Descriptor) // last, in case two overlap
	}
	switch {
	case !tile.Served && r.hopeless(tile):
		return tile, nil
	case r.overdue(tile):
		c.cache.noteGaveUp(c.local.Members.Now())
		return tile, nil
	case tile.Served && r.pauses == 0:
		r.pauses++
		return nil, nil
	}
	return nil, r.pause(ctx)
}

func (r *retrier) pause(ctx context.Context) error {
	r.pauses++
	return r.client.local.Env.Sleep(ctx, timing.WritePoll.After(r.pauses))
}

// tileAt returns the tile at the near end of a query's window, cut to that window.
func tileAt(tiles []Tile, q query.Query) *Tile {
	for _, t := range tiles {
		if t.Span = t.Intersect(q.Window); !t.IsEmpty() && t.Near(q.Reverse) == q.Window.Near(q.Reverse) {
			return &t
		}
	}
	return nil
}

func (r *retrier) waited() time.Duration { return r.client.local.Env.Now().Sub(r.began).Abs() }

// overdue reports whether the time is up. One lost message must not use it all.
func (r *retrier) overdue(t *Tile) bool {
	switch {
	case r.patience == Patient || r.attempts < 2:
		return false
	case t.Changing() || t.Served && r.attempts < 2*quickAttempts:
		return r.waited() >= timing.ChangeWait
	case r.patience == Hasty:
		return r.waited() >= timing.SilentWait
	}
	return r.waited() >= timing.UnsureWait
}

// hopeless reports whether more waiting would only be for hosts that are known to be absent.
func (r *retrier) hopeless(hole *Tile) bool {
	members := r.client.local.Members
	absent := func(p ring.Peer) bool {
		s := members.Status(p)
		return s.Excluded || s.State.IsDown() || s.Failing && r.patience != Patient
	}
	if r.patience != Patient && !hole.Changing() && r.client.cache.gaveUpLately(members.Now()) {
		return true
	}
	if hole.Best.Descriptor == nil {
		// The graph may only be slow to show the bucket.
		return r.waited() >= timing.SilentWait && slices.ContainsFunc(slices.Concat(hole.Absent, members.Snapshot().Dead), absent)
	}
	return slices.ContainsFunc(hole.Remains, func(s Sighting) bool {
		return hole.Needs(s) && !s.Voters.Quorum(func(i int) bool {
			if s.Reports[i] == nil {
				return !absent(s.Voters[i].Host)
			}
			return s.Reports[i].State != wire.Relic
		})
	})
}

// AbsentFrom returns the hosts to name for a hole. If it has no silent voter, those are the members that do not answer.
func (c *Client) AbsentFrom(hole *Tile) []ring.Peer {
	if len(hole.Absent) > 0 || hole.Changing() {
		return hole.Absent
	}
	members := c.local.Members.Snapshot()
	return ring.Union(members.Dead, members.Suspects...)
}
