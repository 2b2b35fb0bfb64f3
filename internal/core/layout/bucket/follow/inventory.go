package follow

import (
	"context"

	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/descriptor"
	"github.com/skipgraph/skipgraph/internal/core/member"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

// maxInventory bounds the buckets that one host may name.
const maxInventory = maxBuckets

// inventory is one host's answer to [wire.Inventory], for a whole window.
type inventory struct {
	host ring.Peer
	at   wire.Position

	// answered is set if it has, and known if it could tell. head is that of its first part.
	answered, known bool
	head            wire.Position
	buckets, ended  []descriptor.ID
}

// takeInventories fills them in.
func takeInventories(ctx context.Context, local *member.Local, window ring.Span, changed bool, all []*inventory) {
	calls := make([]wire.Call, len(all))
	for i, inv := range all {
		calls[i] = wire.Call{To: inv.host, Request: &wire.Inventory{Window: window, At: inv.at, Changed: changed}}
	}
	for len(calls) > 0 {
		wave, asked := calls, all
		calls, all = nil, nil
		for i, message := range local.Hedged(ctx, wave) {
			request := *wave[i].Request.(*wire.Inventory)
			if request.Window = asked[i].add(request.Window, message); !request.Window.IsEmpty() {
				calls, all = append(calls, wire.Call{To: wave[i].To, Request: &request}), append(all, asked[i])
			}
		}
	}
}

// add takes in the answer about the first part of a window, and returns what is left to ask about.
func (inv *inventory) add(window ring.Span, message wire.Message) (rest ring.Span) {
	reply, answered := message.(*wire.Inventoried)
	if answered && !inv.answered {
		inv.head = reply.Head
	}
	if inv.answered, inv.known = answered, answered && reply.Known; !inv.known {
		return rest
	}
	inv.buckets, inv.ended = append(inv.buckets, reply.Buckets...), append(inv.ended, reply.Ended...)
	if rest = (ring.Span{From: reply.To, To: window.To}); rest.IsEmpty() {
		return rest
	}
	if inv.known = window.From.Less(reply.To) && len(reply.Buckets) >= wire.InventoryPage && len(inv.buckets)+len(inv.ended) <= maxInventory; !inv.known {
		return ring.Span{}
	}
	return rest
}
