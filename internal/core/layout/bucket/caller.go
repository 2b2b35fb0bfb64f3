package bucket

import (
	"context"
	"slices"

	"github.com/skipgraph/skipgraph/internal/core/member"
	"github.com/skipgraph/skipgraph/internal/core/query"
	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

const (
	// maxReads and maxSignatures bound the work that one request asks for.
	maxReads      = 1024
	maxSignatures = 2048
)

// caller puts questions to the replicas of buckets. It has no state of its own.
type caller struct {
	local   *member.Local
	placer  *placer
	rule    *electorate
	reads   member.Batching[wire.Read, wire.Slice]
	parcels member.Batching[wire.Parcel, wire.Receipt]
}

func newCaller(local *member.Local, placer *placer) *caller {
	c := &caller{local: local, placer: placer}
	c.rule = &electorate{replicas: placer.replicas, down: local.Members.Absent, hosts: func(start ring.Key) int {
		if known := placer.known(placementName(start), 0); len(known) > 0 {
			return len(known)
		}
		return placer.replicas
	}}
	c.reads = member.Batching[wire.Read, wire.Slice]{
		Weight: func(r wire.Read) int {
			return max(r.Start.Weight()+r.Window.From.Weight()+r.Window.To.Weight()+len(r.Publishers)*ring.Key{}.Weight(), wire.MessageBudget/maxReads)
		},
		Pack: func(reads []wire.Read) wire.Message { return &wire.Fetch{Reads: reads} },
		Unpack: func(host ring.Peer, message wire.Message) []wire.Slice {
			reply, ok := message.(*wire.Fetched)
			if !ok {
				return nil
			}
			placer.hearEpoch(host, reply.Epoch)
			return reply.Slices
		},
	}
	c.parcels = member.Batching[wire.Parcel, wire.Receipt]{
		Weight: parcelWeight,
		Pack:   func(parcels []wire.Parcel) wire.Message { return &wire.Deliver{Parcels: parcels} },
		Unpack: func(host ring.Peer, message wire.Message) []wire.Receipt {
			reply, ok := message.(*wire.Delivered)
			if !ok {
				return nil
			}
			placer.hearEpoch(host, reply.Epoch)
			return reply.Receipts
		},
	}
	return c
}

func parcelWeight(p wire.Parcel) int {
	weight := p.Start.Weight()
	for i := range p.Records {
		weight += max(weightOf(&p.Records[i]), wire.MessageBudget/maxSignatures)
	}
	for _, head := range p.Heads {
		weight += max(head.Key.Weight(), wire.MessageBudget/wire.MaxBatch)
	}
	return weight
}

// placementName is what is hashed to pick a bucket's hosts.
func placementName(start ring.Key) string { return start.Name + start.Publisher.ID() }

// wanted returns the peers that should host each bucket.
func (c *caller) wanted(ctx context.Context, starts ...ring.Key) ([][]ring.Peer, error) {
	names := make([]string, len(starts))
	for i, start := range starts {
		names[i] = placementName(start)
	}
	return c.placer.hosts(ctx, names)
}

// poll is a ballot that is under way.
type poll[Q, A any] struct {
	*ballot[A]
	// question returns what to ask the voter at a position.
	question func(position int) Q
	// enough is nil if all replicas are to be asked. Otherwise a majority are asked first,
	// and the rest only if that is not enough.
	enough func() bool
}

// conduct asks, in waves of one message a peer, until no poll has anybody left to ask.
// accept returns what an answer says of its replica, unless the answer is malformed.
func conduct[Q, A any](ctx context.Context, local *member.Local, batching member.Batching[Q, A], polls []poll[Q, A], trace *query.Trace,
	accept func(ring.Peer, Q, *A) (wire.Replica, bool),
) {
	type slot struct {
		*ballot[A]
		voter *voter[A]
	}
	for wave := 0; ctx.Err() == nil; wave++ {
		var questions []member.Question[Q]
		var slots []slot
		for _, p := range polls {
			voters := p.voters
			if p.enough != nil && wave == 0 {
				voters = voters[:min(len(voters), p.rule.majority())]
			} else if p.enough != nil && p.enough() {
				continue
			}
			for i, v := range voters {
				if !v.asked {
					v.asked, slots = true, append(slots, slot{p.ballot, v})
					questions = append(questions, member.Question[Q]{To: v.host, Item: p.question(i)})
				}
			}
		}
		if len(questions) == 0 {
			return
		}
		count(trace, local.Self, questions)
		for i, answer := range batching.Ask(ctx, local, questions) {
			if answer == nil {
				continue
			}
			if replica, ok := accept(questions[i].To, questions[i].Item, answer); ok {
				slots[i].hear(slots[i].voter, answer, replica)
			} else {
				local.ReportMisbehaviour(questions[i].To, "its answer about a bucket does not fit the question")
			}
		}
	}
}

func count[Q any](trace *query.Trace, self ring.Peer, wave []member.Question[Q]) {
	if trace == nil {
		return
	}
	var asked []ring.Peer
	for _, q := range wave {
		if q.To != self && !slices.Contains(asked, q.To) {
			asked = append(asked, q.To)
		}
	}
	if trace.Requests += len(asked); len(asked) > 0 {
		trace.Waves++
	}
}

type (
	readPoll   = poll[wire.Read, wire.Slice]
	readBallot = ballot[wire.Slice]
	readVoter  = voter[wire.Slice]
)

func (c *caller) fetch(ctx context.Context, polls []readPoll, trace *query.Trace) {
	conduct(ctx, c.local, c.reads, polls, trace, func(_ ring.Peer, read wire.Read, s *wire.Slice) (wire.Replica, bool) {
		return s.Replica, plausible(read, s)
	})
}

// plausible reports whether a slice is the near end of the window, with its records in order.
func plausible(read wire.Read, s *wire.Slice) bool {
	if s.Window.IsEmpty() {
		return len(s.Records) == 0
	}
	if s.Window.Intersect(read.Window) != s.Window || near(s.Window, read.Reverse) != near(read.Window, read.Reverse) || len(s.Records) > read.Limit {
		return false
	}
	var last ring.Key
	for i := range s.Records {
		key := records.KeyOf(s.Records[i])
		if !s.Window.Contains(key) || i > 0 && (key == last || key.Less(last) != read.Reverse) {
			return false
		}
		last = key
	}
	return true
}

// toAll returns a poll that puts one read to every replica.
func (c *caller) toAll(b bucket, read wire.Read) readPoll {
	read.Start = b.start
	return readPoll{ballot: newBallot[wire.Slice](c.rule, b), question: func(int) wire.Read { return read }}
}

// askState asks every replica for its state, end and siblings.
func (c *caller) askState(ctx context.Context, b bucket) *readBallot {
	p := c.toAll(b, wire.Read{})
	c.fetch(ctx, []readPoll{p}, nil)
	return p.ballot
}

// askOne returns one replica's answer, or nil if there is none to use.
func (c *caller) askOne(ctx context.Context, host ring.Peer, read wire.Read) *wire.Slice {
	s := c.reads.Ask(ctx, c.local, []member.Question[wire.Read]{{To: host, Item: read}})[0]
	if s == nil || s.State == wire.Absent || s.State == wire.Unreadable || !plausible(read, s) {
		return nil
	}
	return s
}

// tell sends an intent to the given hosts of each bucket, and to no others. It returns
// those that have a replica, of the last bucket.
func (c *caller) tell(ctx context.Context, intent wire.Intent, buckets ...bucket) (present []ring.Peer) {
	var questions []member.Question[wire.Read]
	for _, b := range buckets {
		for _, host := range b.hosts {
			questions = append(questions, member.Question[wire.Read]{To: host, Item: wire.Read{Start: b.start, Intent: intent}})
		}
	}
	for i, s := range c.reads.Ask(ctx, c.local, questions) {
		if s != nil && s.State != wire.Absent && questions[i].Item.Start == buckets[len(buckets)-1].start {
			present = append(present, questions[i].To)
		}
	}
	return present
}

// open asks each boundary's hosts for a replica, and returns the buckets with those hosts.
func (c *caller) open(ctx context.Context, starts ...ring.Key) ([]bucket, error) {
	hosts, err := c.wanted(ctx, starts...)
	if err != nil {
		return nil, err
	}
	buckets := make([]bucket, len(starts))
	for i, start := range starts {
		buckets[i] = bucket{start: start, hosts: hosts[i]}
	}
	c.tell(ctx, wire.Open, buckets...)
	return buckets, nil
}

// near and far return the edges of a window in the order of reading.
func near(window ring.Span, reverse bool) ring.Key { return far(window, !reverse) }

func far(window ring.Span, reverse bool) ring.Key {
	if reverse {
		return window.From
	}
	return window.To
}

// cutAt splits a window into its part up to an edge, in the order of reading, and the rest.
func cutAt(window ring.Span, edge ring.Key, reverse bool) (head, rest ring.Span) {
	below, above := window.Intersect(ring.Span{To: edge}), window.Intersect(ring.Span{From: edge, To: ring.End})
	if reverse {
		return above, below
	}
	return below, above
}
