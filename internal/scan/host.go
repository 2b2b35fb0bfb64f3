package scan

import (
	"slices"

	"github.com/skipgraph/skipgraph/internal/graph"
	"github.com/skipgraph/skipgraph/internal/member"
	"github.com/skipgraph/skipgraph/internal/ring"
	"github.com/skipgraph/skipgraph/internal/timing"
	"github.com/skipgraph/skipgraph/internal/wire"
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
	if request.Window.IsEmpty() || request.Want < 1 || len(request.Asked) > wire.MaxAsked {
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
	h.Graph.LocateStart(reply)
	reply.Partitioned, reply.Rejoining = h.Local.Members.Partitioned(from)
	return reply
}

// fill adds the payloads, and ends the window early when the reply is full or its time is up.
func (h Host) fill(request *wire.Scan, reply *wire.Scanned) {
	budget, listed := min(request.MaxBytes, wire.MessageBudget), reply.Items
	reply.Items = listed[:0]
	began := h.Local.Env.Now()
	for i, item := range listed {
		ok := true
		if item.Key.Name != "" {
			item.Payload, ok = h.Payload(item.Key, request)
		}
		if reply.Unsure = reply.Unsure || !ok; ok {
			reply.Items = append(reply.Items, item)
		}
		budget -= item.Key.Weight() + item.Right.Weight() + len(item.Payload)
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
