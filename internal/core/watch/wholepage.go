package watch

import (
	"context"
	"slices"
	"strings"
	"sync"

	"github.com/skipgraph/skipgraph/internal/core/member"
	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/wire"
	"github.com/skipgraph/skipgraph/protocol"
)

// wholePage is a page that has been read to its end. Watches share it, and change only serving.
type wholePage struct {
	window  ring.Span
	records []protocol.Record
	holes   []ring.Span
	hosts   []ring.Peer
	silent  []ring.Peer
	// degraded is set if a host was done without. For forgetful, see [records.Page].
	degraded, forgetful bool

	mu sync.Mutex
	// serving has what probes of publishers have shown, or nil while one is under way.
	serving map[ring.Peer]*bool
}

func wholeOf(page *records.Page) *wholePage {
	found := slices.Collect(page.Records) // first, since that may add holes
	if !page.Forgetful {
		// What one replica has in a hole may be a version that the watch has seen deleted.
		found = slices.DeleteFunc(found, func(r protocol.Record) bool {
			return slices.ContainsFunc(page.Holes, func(hole ring.Span) bool { return hole.Contains(records.KeyOf(r)) })
		})
	}
	for i := range found {
		found[i].Name = strings.Clone(found[i].Name) // watches keep it, and must not keep a whole message
	}
	return &wholePage{
		window: page.Window, records: found, holes: page.Holes, hosts: page.Hosts, silent: page.Silent,
		degraded: len(page.Tolerated) > 0, forgetful: page.Forgetful, serving: map[ring.Peer]*bool{},
	}
}

// inHole reports whether a replica of a record may be missing from the page.
func (p *wholePage) inHole(key ring.Key) bool {
	return slices.ContainsFunc(p.holes, func(hole ring.Span) bool { return hole.Contains(key) || hole.From.Before() == key })
}

// withdrewFrom reports whether a publisher's records that the page lacks were deleted.
// With no tombstones, the sign is that the publisher still serves. One watch asks for all.
func (p *wholePage) withdrewFrom(ctx context.Context, local *member.Local, publisher ring.Peer) bool {
	if !p.forgetful || publisher == local.Self || slices.Contains(p.hosts, publisher) {
		return p.forgetful
	}
	p.mu.Lock()
	serving, asked := p.serving[publisher]
	p.serving[publisher] = serving
	p.mu.Unlock()
	if !asked {
		reply, answered := local.Hedged(ctx, []wire.Call{{To: publisher, Request: &wire.Probe{}}})[0].(*wire.Probed)
		p.mu.Lock()
		p.serving[publisher] = new(answered && !reply.Rejoining)
		p.mu.Unlock()
	}
	return local.Await(ctx, func() bool {
		p.mu.Lock()
		defer p.mu.Unlock()
		serving = p.serving[publisher]
		return serving != nil
	}) == nil && *serving
}
