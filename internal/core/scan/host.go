package scan

import (
	"slices"

	"github.com/skipgraph/skipgraph/internal/core/graph"
	"github.com/skipgraph/skipgraph/internal/core/member"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/timing"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

// Host answers other peers' reads.
type Host struct {
	Local *member.Local
	Graph *graph.Graph
	// Payload returns what a reply carries for an own node, which is nil if its record
	// is gone. If it fails, the node is left out and the reader is told that some are.
	// It is called with no lock held.
	Payload func(node ring.Key, request *wire.Scan) (payload []byte, ok bool)
}

// Answer returns nil for a request that is malformed.
func (h Host) Answer(from ring.Peer, request *wire.Scan) wire.Message {
	began := h.Local.Env.Now()
	first := h.answer(from, request)
	scanned, ok := first.(*wire.Scanned)
	if !ok || len(request.Names) == 0 {
		return first
	}
	each, weight, lookup := &wire.ScannedEach{Answers: []wire.Scanned{*scanned}}, weightOf(scanned), *request
	for _, name := range request.Names {
		if weight >= wire.MessageBudget || h.Local.Env.Now().Sub(began) >= timing.Reply {
			break
		}
		lookup.Window = ring.SpanOfName(name)
		if scanned, ok = h.answer(from, &lookup).(*wire.Scanned); !ok {
			break
		}
		each.Answers, weight = append(each.Answers, *scanned), weight+weightOf(scanned)
	}
	return each
}

func weightOf(reply *wire.Scanned) int {
	weight := reply.Window.From.Weight() + reply.Window.To.Weight() + itemWeight(reply.Before) + 4*(len(reply.Partitioned)+len(reply.Rejoining))
	for _, item := range reply.Items {
		weight += itemWeight(item)
	}
	for _, hint := range reply.Hints {
		weight += hint.Weight()
	}
	return weight
}

func itemWeight(item wire.Item) int {
	return item.Key.Weight() + item.Right.Weight() + len(item.Payload)
}

func (h Host) answer(from ring.Peer, request *wire.Scan) wire.Message {
	if request.Window.IsEmpty() || request.Limit < 1 || len(request.Asked) > wire.MaxAsked {
		return nil
	}
	if request.Linked {
		h.Graph.RejoinIfAlone(from)
	}
	reply := h.Graph.List(request)
	if reply == nil {
		return &wire.Gone{}
	}
	if h.fill(request, reply); request.Reverse {
		slices.Reverse(reply.Items)
	}
	if request.Filters() {
		reply.Items = fold(reply.Items)
	}
	h.Graph.LocateStart(reply)
	reply.Partitioned, reply.Rejoining = h.Local.Members.Partitioned(from)
	return reply
}

// fill adds the payloads, and ends the window early when the reply is full or its time is up.
func (h Host) fill(request *wire.Scan, reply *wire.Scanned) {
	budget, listed := min(request.Budget, wire.MessageBudget), reply.Items
	reply.Items = listed[:0]
	began := h.Local.Env.Now()
	for i, item := range listed {
		ok := true
		if item.Key.Name != "" && request.Selects(item.Key) {
			item.Payload, ok = h.Payload(item.Key, request)
		}
		if reply.Unsure = reply.Unsure || !ok; ok {
			reply.Items = append(reply.Items, item)
		}
		budget -= itemWeight(item)
		if i < len(listed)-1 && (budget <= 0 || h.Local.Env.Now().Sub(began) >= timing.Reply) {
			if request.Reverse {
				reply.Window.From = item.Key.Before()
			} else {
				reply.Window.To = item.Key.After()
			}
			reply.Hints = slices.DeleteFunc(reply.Hints, func(hint ring.Key) bool { return !reply.Window.Contains(hint) })
			return
		}
	}
}

// fold drops each live node that has no payload and follows an own node directly, which
// takes over its interval. A run of unwanted records then costs the reader nothing.
func fold(items []wire.Item) []wire.Item {
	kept := items[:0]
	for _, item := range items {
		if last := len(kept) - 1; last >= 0 && kept[last].Right == item.Key && item.Payload == nil && item.Right.IsNode() && item.Key.Name != "" {
			kept[last].Right = item.Right
		} else {
			kept = append(kept, item)
		}
	}
	return kept
}
