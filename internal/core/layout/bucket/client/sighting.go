package client

import (
	"context"
	"slices"

	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/descriptor"
	"github.com/skipgraph/skipgraph/internal/core/member"
	"github.com/skipgraph/skipgraph/internal/core/query"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

// Sighting is a bucket, and what its voters have just said of it.
type Sighting struct {
	*descriptor.Descriptor
	// Reports has one for each voter, which is nil for silence.
	Reports []*wire.Report
}

// Quorum reports whether the voters whose reports count are a quorum.
func (s Sighting) Quorum(counts func(*wire.Report) bool) bool {
	return s.Voters.Quorum(func(i int) bool { return s.Reports[i] != nil && counts(s.Reports[i]) })
}

// Any reports whether some voter's report counts.
func (s Sighting) Any(counts func(*wire.Report) bool) bool {
	return slices.ContainsFunc(s.Reports, func(r *wire.Report) bool { return r != nil && counts(r) })
}

// Serves reports whether a quorum serves the bucket.
func (s Sighting) Serves() bool {
	return s.Quorum(func(r *wire.Report) bool { return r.State == wire.Serving })
}

// Holders returns the hosts that have rows of the bucket, with a vote or without.
func (s Sighting) Holders() []ring.Peer {
	return s.hosts(func(r *wire.Report) bool { return r != nil && (r.State.Filled() || r.State == wire.Relic) })
}

func (s Sighting) hosts(picks func(*wire.Report) bool) (hosts []ring.Peer) {
	for i, v := range s.Voters {
		if picks(s.Reports[i]) {
			hosts = append(hosts, v.Host)
		}
	}
	return hosts
}

// Ask puts inquiries to any peers, with those of other tasks.
func (c *Client) Ask(ctx context.Context, questions []member.Question[wire.Inquiry], enough func([]*wire.Report) bool) []*wire.Report {
	return c.inquiries.Ask(ctx, questions, enough)
}

// Examine puts one inquiry to the voters of a bucket. If enough is set, it does not wait long
// for the rest once that holds.
func (c *Client) Examine(ctx context.Context, b *descriptor.Descriptor, q wire.Inquiry, enough func(Sighting) bool) Sighting {
	q.Bucket = b.ID()
	return Sighting{b, c.Ask(ctx, member.ToEach(b.Voters.Hosts(), q), func(reports []*wire.Report) bool {
		return enough != nil && enough(Sighting{b, reports})
	})}
}

// examineAll asks the voters of several buckets how they stand, and for leads in a window.
func (c *Client) examineAll(ctx context.Context, buckets []*descriptor.Descriptor, window ring.Span, trace *query.Trace) []Sighting {
	var questions []member.Question[wire.Inquiry]
	for _, b := range buckets {
		questions = append(questions, member.ToEach(b.Voters.Hosts(), wire.Inquiry{Bucket: b.ID(), Window: b.Intersect(window)})...)
	}
	sightingsOf := func(reports []*wire.Report) []Sighting {
		sightings := make([]Sighting, len(buckets))
		for i, b := range buckets {
			sightings[i], reports = Sighting{b, reports[:len(b.Voters)]}, reports[len(b.Voters):]
		}
		return sightings
	}
	traceWave(trace, c.local.Self, questions)
	return sightingsOf(c.Ask(ctx, questions, func(reports []*wire.Report) bool {
		return !slices.ContainsFunc(sightingsOf(reports), func(s Sighting) bool { return !s.Serves() })
	}))
}
