// Package client reads and writes buckets, for any peer.
//
// An operation is done when a quorum of a bucket's voters has answered under its descriptor.
// Nothing else decides that. The cache of descriptors, the graph and the member table only
// say whom to ask, and when to stop asking.
package client

import (
	"context"
	"slices"

	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/descriptor"
	"github.com/skipgraph/skipgraph/internal/core/member"
	"github.com/skipgraph/skipgraph/internal/core/query"
	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

const (
	// MaxReads and MaxSignatures bound the work that one request asks for.
	MaxReads      = 1024
	MaxSignatures = 2048
	// MaxParcel is the most items in a parcel.
	MaxParcel = 256
)

// Config describes a client.
type Config struct {
	Base       *records.Base
	Successors int
	// Found is called when a key seems to have no bucket. It sees to the founding of the
	// network if that is due, and reports whether looking again may now help.
	Found func(context.Context) bool
	// Served is told of each generation that a quorum has answered for. It must be quick.
	Served func(descriptor.Generation)
	// Supplanted is told of each in whose place a lower one has been found to serve. It must be quick too.
	Supplanted func(descriptor.Generation)
}

// Client is one peer's way to all buckets. It is safe for concurrent use, and works on its
// callers' tasks.
type Client struct {
	Config
	local     *member.Local
	cache     *cache
	inquiries *member.Combiner[wire.Inquiry, wire.Report]
}

// New returns a client that knows no bucket.
func New(cfg Config) *Client {
	local := cfg.Base.Local
	return &Client{Config: cfg, local: local, cache: &cache{random: local.Env.Uint64, empty: map[descriptor.ID]bool{}}, inquiries: &member.Combiner[wire.Inquiry, wire.Report]{
		Local: local, Most: MaxReads, Batching: Examining,
	}}
}

// Know caches descriptors that this peer has seen chosen.
func (c *Client) Know(buckets ...*descriptor.Descriptor) { c.cache.add(buckets) }

// confirm caches a descriptor that has been seen to serve.
func (c *Client) confirm(b *descriptor.Descriptor) {
	for _, old := range c.cache.confirm(b) {
		if old.Generation.Compare(b.Generation) > 0 {
			c.Supplanted(old.Generation)
		}
	}
}

// Cached returns up to limit of the cached buckets in a window, which may be out of date.
func (c *Client) Cached(window ring.Span, reverse bool, limit int) []*descriptor.Descriptor {
	return c.cache.overlapping(window, reverse, limit)
}

// hear caches the plausible ones of some descriptors on another peer's word, and returns how many were news.
func (c *Client) hear(buckets []*descriptor.Descriptor) (news int) {
	plausible := c.Plausible()
	return c.cache.add(slices.DeleteFunc(slices.Clone(buckets), func(b *descriptor.Descriptor) bool { return !plausible(b) }))
}

// Plausible returns a test, for use just now, of whether a bucket may be taken on one peer's word. A
// liar could name one of which it alone is a quorum. So one that has fewer voters than it might is
// left for a chart, which asks others too.
func (c *Client) Plausible() func(*descriptor.Descriptor) bool {
	var members []ring.Peer
	return func(b *descriptor.Descriptor) bool {
		if len(b.Voters) >= c.Base.Settings().Replicas {
			return true
		}
		if members == nil {
			members = c.local.Members.Snapshot().Up
		}
		return !slices.ContainsFunc(members, func(p ring.Peer) bool { return b.Voters.IndexOf(p) < 0 })
	}
}

var fetching = member.Batching[wire.Read, wire.Slice]{
	Weight: func(r wire.Read) int {
		return max(r.Window.From.Weight()+r.Window.To.Weight()+len(r.Publishers)*ring.Key{}.Weight()+len(r.Pattern())+4*len(r.Have), wire.MessageBudget/MaxReads)
	},
	Pack:   func(reads []wire.Read) wire.Message { return &wire.Fetch{Reads: reads} },
	Unpack: member.Unpacking(func(m *wire.Fetched) []wire.Slice { return m.Slices }),
}

var delivering = member.Batching[wire.Parcel, wire.Receipt]{
	Weight: ParcelWeight,
	Pack:   func(parcels []wire.Parcel) wire.Message { return &wire.Deliver{Parcels: parcels} },
	Unpack: member.Unpacking(func(m *wire.Delivered) []wire.Receipt { return m.Receipts }),
}

// Examining is how inquiries travel.
var Examining = member.Batching[wire.Inquiry, wire.Report]{
	Weight: func(q wire.Inquiry) int {
		return max(q.Window.From.Weight()+q.Window.To.Weight(), wire.MessageBudget/MaxReads)
	},
	Pack:   func(inquiries []wire.Inquiry) wire.Message { return &wire.Examine{Inquiries: inquiries} },
	Unpack: member.Unpacking(func(m *wire.Examined) []wire.Report { return m.Reports }),
}

// Acknowledgements is the Unpack of every request that is answered so.
var Acknowledgements = member.Unpacking(func(m *wire.Acknowledged) []wire.Progress { return m.Progress })

// ParcelWeight counts the work of checking signatures too.
func ParcelWeight(p wire.Parcel) int {
	weight := ring.Key{}.Weight()
	for i := range p.Records {
		weight += max(wire.WeightOf(&p.Records[i]), wire.MessageBudget/MaxSignatures)
	}
	for _, head := range p.Heads {
		weight += max(head.Key.Weight(), wire.MessageBudget/wire.MaxBatch)
	}
	return weight
}

// traceWave adds a wave of one request a peer.
func traceWave[Q any](trace *query.Trace, self ring.Peer, wave []member.Question[Q]) {
	if trace == nil {
		return
	}
	var asked []ring.Peer
	for _, q := range wave {
		if q.To != self {
			asked = ring.Union(asked, q.To)
		}
	}
	if len(asked) > 0 {
		trace.Waves, trace.Requests = trace.Waves+1, trace.Requests+len(asked)
	}
}
