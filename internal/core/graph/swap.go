package graph

import (
	"github.com/skipgraph/skipgraph/internal/core/member"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/wire"
	"github.com/skipgraph/skipgraph/protocol"
)

var swapping = member.Batching[wire.Relink, wire.Outcome]{
	Weight: func(r wire.Relink) int { return r.Node.Weight() + r.Right.Weight() + protocol.MaxName },
	Pack:   func(relinks []wire.Relink) wire.Message { return &wire.Swap{Relinks: relinks} },
	Unpack: func(m wire.Message) []wire.Outcome {
		if swapped, ok := m.(*wire.Swapped); ok {
			return swapped.Outcomes
		}
		return nil
	},
}

func (t *topology) answerSwap(from ring.Peer, request *wire.Swap) wire.Message {
	if len(request.Relinks) > wire.MaxBatch {
		return nil
	}
	t.local.Members.Admit(from)
	reply := &wire.Swapped{Outcomes: make([]wire.Outcome, 0, len(request.Relinks))}
	size := 0
	for _, relink := range request.Relinks {
		outcome, honest := t.swap(from, relink)
		if !honest {
			t.local.ReportMisbehaviour(from, "it tried to swap a node that it does not host")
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
func (t *topology) swap(from ring.Peer, r wire.Relink) (outcome wire.Outcome, honest bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	n := t.index.get(r.Node)
	if n == nil || t.stateOf(n) == wire.Pending || n.state == wire.Rejoining {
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
	t.relink(n, r.Right)
	if from != t.local.Self {
		gap := t.index.before(moved)
		if entering {
			t.index.learn(gap, moved)
		} else {
			t.index.forget(gap, from, func(k ring.Key) bool { return k == moved })
			t.repairs.add(gap, walkReason{hints: []ring.Key{n.right}})
		}
	}
	t.repairs.review(n)
	return wire.Outcome{Applied: true, Right: n.right}, true
}
