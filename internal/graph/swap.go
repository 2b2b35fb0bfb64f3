package graph

import (
	"github.com/skipgraph/skipgraph/internal/ring"
	"github.com/skipgraph/skipgraph/internal/wire"
	"github.com/skipgraph/skipgraph/protocol"
)

var swapping = Batching[wire.Relink, wire.Outcome]{
	Weight: func(r wire.Relink) int { return r.Node.Weight() + r.Right.Weight() + protocol.MaxName },
	Pack:   func(relinks []wire.Relink) wire.Message { return &wire.Swap{Relinks: relinks} },
	Unpack: func(_ ring.Peer, m wire.Message) []wire.Outcome {
		if swapped, ok := m.(*wire.Swapped); ok {
			return swapped.Outcomes
		}
		return nil
	},
}

func (g *Graph) answerSwap(from ring.Peer, request *wire.Swap) wire.Message {
	if len(request.Relinks) > wire.MaxBatch {
		return nil
	}
	g.welcome(from)
	reply := &wire.Swapped{Outcomes: make([]wire.Outcome, 0, len(request.Relinks))}
	size := 0
	for _, relink := range request.Relinks {
		outcome, honest := g.swap(from, relink)
		if !honest {
			g.cfg.Caught(from, "it tried to swap a node that it does not host")
			return nil
		}
		reply.Outcomes = append(reply.Outcomes, outcome)
		if size += outcome.Right.Weight(); size > wire.MessageBudget {
			break
		}
	}
	return reply
}

// swap is the one step by which a node enters or leaves level 0.
func (g *Graph) swap(from ring.Peer, r wire.Relink) (outcome wire.Outcome, honest bool) {
	g.mu.Lock()
	defer g.mu.Unlock()
	n := g.get(r.Node)
	if n == nil || n.state == wire.Pending || n.state == wire.Rejoining {
		return wire.Outcome{}, true
	}
	if n.state != wire.Live || n.version != r.Version {
		return wire.Outcome{Right: n.right}, true
	}

	old := n.right
	entering := ring.ArcOf(n.key, old).Contains(r.Right)
	moved := old
	if entering {
		moved = r.Right
	}
	if moved.Host != from || !r.Right.IsValidNode() {
		return wire.Outcome{}, false
	}
	g.relink(n, r.Right)
	if from != g.self {
		gap := g.before(moved)
		if entering {
			g.learn(gap, moved)
		} else {
			g.forget(gap, from, func(k ring.Key) bool { return k == moved })
			g.assign(gap, chore{hints: []ring.Key{n.right}})
		}
	}
	g.review(n)
	return wire.Outcome{Applied: true, Right: n.right}, true
}
