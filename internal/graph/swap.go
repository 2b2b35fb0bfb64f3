package graph

var swapping = Batching[Relink, Outcome]{
	Weight: func(r Relink) int { return r.Node.weight() + r.Right.weight() + MaxName },
	Pack:   func(relinks []Relink) Message { return &Swap{relinks} },
	Unpack: func(_ Peer, m Message) []Outcome {
		if swapped, ok := m.(*Swapped); ok {
			return swapped.Outcomes
		}
		return nil
	},
}

func (g *Graph) answerSwap(from Peer, request *Swap) Message {
	if len(request.Relinks) > MaxBatch {
		return nil
	}
	g.welcome(from)
	reply := &Swapped{Outcomes: make([]Outcome, 0, len(request.Relinks))}
	size := 0
	for _, relink := range request.Relinks {
		outcome, honest := g.swap(from, relink)
		if !honest {
			g.cfg.Caught(from, "it tried to swap a node that it does not host")
			return nil
		}
		reply.Outcomes = append(reply.Outcomes, outcome)
		if size += outcome.Right.weight(); size > messageBudget {
			break
		}
	}
	return reply
}

// swap is the one step by which a node enters or leaves level 0.
func (g *Graph) swap(from Peer, r Relink) (outcome Outcome, honest bool) {
	g.mu.Lock()
	defer g.mu.Unlock()
	n := g.get(r.Node)
	if n == nil || n.state == Pending || n.state == Returning {
		return Outcome{}, true
	}
	if n.state != Live || n.version != r.Version {
		return Outcome{Right: n.right}, true
	}

	old := n.right
	entering := arcOf(n.key, old).contains(r.Right)
	moved := old
	if entering {
		moved = r.Right
	}
	if moved.Host != from || !isValidNode(r.Right) {
		return Outcome{}, false
	}
	g.relink(n, r.Right)
	if from != g.self {
		gap := g.before(moved)
		if entering {
			g.learn(gap, moved)
		} else {
			g.forget(gap, from, func(k Key) bool { return k == moved })
			g.assign(gap, chore{hints: []Key{n.right}})
		}
	}
	g.review(n)
	return Outcome{Applied: true, Right: n.right}, true
}

// isValidNode reports whether k could be a node of an honest peer.
func isValidNode(k Key) bool {
	return k.IsNode() && len(k.Name) <= MaxName && (k.Name != "" || k.Publisher == k.Host)
}
