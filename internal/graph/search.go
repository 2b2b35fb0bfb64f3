package graph

import (
	"context"
	"slices"
)

const (
	// maxHops bounds the peers that one search asks, whatever they tell it.
	maxHops = 256
	// maxLeads bounds the candidates that one search remembers.
	maxLeads = 512
	// patience is how many peers a search asks that are no nearer than one that
	// it has already heard from. Each silent peer buys it two more.
	patience = 2
	// narrowHints is how many nodes a Place names when nothing has gone wrong.
	narrowHints = 2
)

// search looks for the node that owns what lies just before target.
type search struct {
	target Key
	wide   bool
	leads  []Key // nearest on the left first, so nearest on the right last
	asked  []Peer

	// owner is set when found. nearest is the nearest node on the left that
	// another peer has confirmed, and blocker the nearest whose host was silent.
	found          bool
	owner, nearest Place
	blocker        Key
	silent, wasted int
}

// blocked reports whether a silent peer may be the owner.
func (s *search) blocked() bool {
	return s.blocker.IsNode() && (!s.nearest.Node.IsNode() || nearerLeft(s.target, s.blocker, s.nearest.Node) < 0)
}

func (s *search) addLead(lead Key) {
	if !lead.IsNode() || slices.Contains(s.asked, lead.Host) {
		return
	}
	i, known := slices.BinarySearchFunc(s.leads, lead, func(a, b Key) int { return nearerLeft(s.target, a, b) })
	if !known {
		s.leads = slices.Insert(s.leads, i, lead)
	}
	if len(s.leads) > maxLeads {
		s.leads = slices.Delete(s.leads, maxLeads/2, maxLeads/2+1)
	}
}

// next picks the node whose host to ask, or the zero key to give up.
func (s *search) next(g *Graph) Key {
	for !s.found && len(s.asked) < maxHops {
		var lead Key
		switch {
		case len(s.leads) == 0:
			lead = Anchor(g.roster.pick(g.env.Uint64(), s.asked))
		case s.wide && s.wasted%2 == 1:
			// With the way from the left shut, the owner's right neighbours know it too.
			lead = s.leads[len(s.leads)-1]
		default:
			lead = s.leads[0]
		}
		if !lead.IsNode() {
			break
		}
		lost := g.absent(lead.Host)
		if !lost && s.nearest.Node.IsNode() && nearerLeft(s.target, lead, s.nearest.Node) > 0 {
			if s.wasted++; s.wasted > patience+2*s.silent {
				break
			}
		}
		s.asked = append(s.asked, lead.Host)
		s.leads = slices.DeleteFunc(s.leads, func(k Key) bool { return k.Host == lead.Host })
		if !lost {
			return lead
		}
	}
	return Key{}
}

// hear takes in what lead's host said, which is nil for silence.
func (s *search) hear(g *Graph, lead Key, place *Place) {
	if place != nil && (place.Node.Host != lead.Host || len(place.Hints) > MaxHints ||
		!isValidNode(place.Node) || place.State == Live && !isValidNode(place.Right)) {
		g.cfg.Caught(lead.Host, "it answered a search with a node that it does not host")
		place = nil
	}
	if place == nil {
		s.silent++
		if !s.blocker.IsNode() || nearerLeft(s.target, lead, s.blocker) < 0 {
			s.blocker = lead
		}
		return
	}
	if place.State == Live && arcOf(place.Node, place.Right).reaches(s.target) {
		s.found, s.owner = true, *place
		return
	}
	if lead.Host != g.self && (!s.nearest.Node.IsNode() || nearerLeft(s.target, place.Node, s.nearest.Node) < 0) {
		s.nearest = *place
	}
	s.addLead(place.Right)
	for _, hint := range place.Hints {
		s.addLead(hint)
	}
}

// searchAll runs searches side by side, each starting in the own index. Those
// that fail after meeting silence run again, asking for more ways round.
func (g *Graph) searchAll(ctx context.Context, searches []*search) {
	for _, s := range searches {
		g.startLocally(s)
	}
	g.pursue(ctx, searches)

	var again []*search
	for _, s := range searches {
		if !s.found && s.silent > 0 {
			*s = search{target: s.target, wide: true}
			g.startLocally(s)
			again = append(again, s)
		}
	}
	g.pursue(ctx, again)
}

func (g *Graph) startLocally(s *search) {
	s.asked = append(s.asked, g.self)
	g.mu.RLock()
	place, ok := g.place(s.target, s.wide)
	g.mu.RUnlock()
	if ok {
		s.hear(g, Anchor(g.self), &place)
	}
}

// pursue takes searches, all wide or all narrow, one hop a wave to their ends.
func (g *Graph) pursue(ctx context.Context, searches []*search) {
	if len(searches) == 0 {
		return
	}
	find := Find{Wide: searches[0].wide, Linked: g.isLinked()}
	finding := Batching[Key, Place]{
		Weight: Key.weight,
		Pack:   func(targets []Key) Message { return &Find{targets, find.Wide, find.Linked} },
		Unpack: func(_ Peer, m Message) []Place {
			if found, ok := m.(*Found); ok {
				return found.Places
			}
			return nil
		},
	}
	for len(searches) > 0 && ctx.Err() == nil {
		var going []*search
		var leads []Key
		var questions []Question[Key]
		for _, s := range searches {
			if lead := s.next(g); lead.IsNode() {
				going, leads = append(going, s), append(leads, lead)
				questions = append(questions, Question[Key]{lead.Host, s.target})
			}
		}
		for i, place := range finding.Ask(ctx, g, questions) {
			going[i].hear(g, leads[i], place)
		}
		searches = going
	}
}

// Search finds the last node at or before key, going left round the ring, by
// the route that inserts and deletes take. The path is the peers that were asked.
func (g *Graph) Search(ctx context.Context, key Key) (node Key, path []Peer, found bool) {
	key.Host = PeerOf(key.Host.ID() + "\x00")
	s := &search{target: key}
	g.searchAll(ctx, []*search{s})
	return s.owner.Node, s.asked[1:], s.found
}

func (g *Graph) answerFind(from Peer, request *Find) Message {
	if len(request.Targets) > MaxBatch {
		return nil
	}
	if request.Linked {
		g.rejoinIfAlone(from)
	}
	reply := &Found{Places: make([]Place, 0, len(request.Targets))}
	size := 0
	for _, target := range request.Targets {
		g.mu.RLock()
		place, ok := g.place(target, request.Wide)
		g.mu.RUnlock()
		if !ok {
			return &Gone{}
		}
		reply.Places = append(reply.Places, place)
		if size += place.Node.weight() + place.Right.weight() + weightOf(place.Hints); size > messageBudget {
			break
		}
	}
	return reply
}

// place says what this peer knows just before target. It fails on a peer that
// has no nodes.
func (g *Graph) place(target Key, wide bool) (Place, bool) {
	before := g.before(target)
	if before == nil {
		return Place{}, false
	}
	n := owner(before, target)
	place := Place{Node: n.key, State: n.state}
	if n.state == Live {
		place.Version, place.Right = n.version, n.right
	}
	switch {
	case n.owns(target):
	case wide:
		place.Hints = before.appendRightOf(g.leftOf(before, target, MaxHints/2), target, MaxHints/2)
	default:
		place.Hints = g.leftOf(before, target, narrowHints)
	}
	if g.alone() && n.state != Live {
		// A peer that is still joining can only pass the asker on.
		if contact := g.roster.pick(g.env.Uint64(), nil); !contact.IsZero() {
			place.Hints = append(place.Hints, Anchor(contact))
		}
	}
	return place, true
}

func (g *Graph) isLinked() bool {
	g.mu.RLock()
	defer g.mu.RUnlock()
	return !g.alone()
}
