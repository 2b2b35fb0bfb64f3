package graph

import (
	"context"
	"slices"

	"github.com/skipgraph/skipgraph/internal/ring"
	"github.com/skipgraph/skipgraph/internal/wire"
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
	target ring.Key
	wide   bool
	leads  []ring.Key // nearest on the left first, so nearest on the right last
	asked  []ring.Peer

	// owner is set when found. nearest is the nearest node on the left that
	// another peer has confirmed, and blocker the nearest whose host was silent.
	found          bool
	owner, nearest wire.Place
	blocker        ring.Key
	silent, wasted int
}

// blocked reports whether a silent peer may be the owner.
func (s *search) blocked() bool {
	return s.blocker.IsNode() && (!s.nearest.Node.IsNode() || ring.NearerLeft(s.target, s.blocker, s.nearest.Node) < 0)
}

func (s *search) addLead(lead ring.Key) {
	if !lead.IsNode() || slices.Contains(s.asked, lead.Host) {
		return
	}
	i, known := slices.BinarySearchFunc(s.leads, lead, func(a, b ring.Key) int { return ring.NearerLeft(s.target, a, b) })
	if !known {
		s.leads = slices.Insert(s.leads, i, lead)
	}
	if len(s.leads) > maxLeads {
		s.leads = slices.Delete(s.leads, maxLeads/2, maxLeads/2+1)
	}
}

// next picks the node whose host to ask, or the zero key to give up.
func (s *search) next(g *Graph) ring.Key {
	for !s.found && len(s.asked) < maxHops {
		var lead ring.Key
		switch {
		case len(s.leads) == 0:
			lead = ring.Anchor(g.roster.pick(g.env.Uint64(), s.asked))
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
		if !lost && s.nearest.Node.IsNode() && ring.NearerLeft(s.target, lead, s.nearest.Node) > 0 {
			if s.wasted++; s.wasted > patience+2*s.silent {
				break
			}
		}
		s.asked = append(s.asked, lead.Host)
		s.leads = slices.DeleteFunc(s.leads, func(k ring.Key) bool { return k.Host == lead.Host })
		if !lost {
			return lead
		}
	}
	return ring.Key{}
}

// hear takes in what lead's host said, which is nil for silence.
func (s *search) hear(g *Graph, lead ring.Key, place *wire.Place) {
	if place != nil && (place.Node.Host != lead.Host || len(place.Hints) > wire.MaxHints ||
		!place.Node.IsValidNode() || place.State == wire.Live && !place.Right.IsValidNode()) {
		g.cfg.Caught(lead.Host, "it answered a search with a node that it does not host")
		place = nil
	}
	if place == nil {
		s.silent++
		if !s.blocker.IsNode() || ring.NearerLeft(s.target, lead, s.blocker) < 0 {
			s.blocker = lead
		}
		return
	}
	if place.State == wire.Live && ring.ArcOf(place.Node, place.Right).ContainsOrEndsAt(s.target) {
		s.found, s.owner = true, *place
		return
	}
	if lead.Host != g.self && (!s.nearest.Node.IsNode() || ring.NearerLeft(s.target, place.Node, s.nearest.Node) < 0) {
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
		s.hear(g, ring.Anchor(g.self), &place)
	}
}

// pursue takes searches, all wide or all narrow, one hop a wave to their ends.
func (g *Graph) pursue(ctx context.Context, searches []*search) {
	if len(searches) == 0 {
		return
	}
	find := wire.Find{Wide: searches[0].wide, Linked: g.isLinked()}
	finding := Batching[ring.Key, wire.Place]{
		Weight: ring.Key.Weight,
		Pack: func(targets []ring.Key) wire.Message {
			return &wire.Find{Targets: targets, Wide: find.Wide, Linked: find.Linked}
		},
		Unpack: func(_ ring.Peer, m wire.Message) []wire.Place {
			if found, ok := m.(*wire.Found); ok {
				return found.Places
			}
			return nil
		},
	}
	for len(searches) > 0 && ctx.Err() == nil {
		var going []*search
		var leads []ring.Key
		var questions []Question[ring.Key]
		for _, s := range searches {
			if lead := s.next(g); lead.IsNode() {
				going, leads = append(going, s), append(leads, lead)
				questions = append(questions, Question[ring.Key]{lead.Host, s.target})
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
func (g *Graph) Search(ctx context.Context, key ring.Key) (node ring.Key, path []ring.Peer, found bool) {
	key.Host = ring.PeerOf(key.Host.ID() + "\x00")
	s := &search{target: key}
	g.searchAll(ctx, []*search{s})
	return s.owner.Node, s.asked[1:], s.found
}

func (g *Graph) answerFind(from ring.Peer, request *wire.Find) wire.Message {
	if len(request.Targets) > wire.MaxBatch {
		return nil
	}
	if request.Linked {
		g.rejoinIfAlone(from)
	}
	reply := &wire.Found{Places: make([]wire.Place, 0, len(request.Targets))}
	size := 0
	for _, target := range request.Targets {
		g.mu.RLock()
		place, ok := g.place(target, request.Wide)
		g.mu.RUnlock()
		if !ok {
			return &wire.Gone{}
		}
		reply.Places = append(reply.Places, place)
		if size += place.Node.Weight() + place.Right.Weight() + weightOf(place.Hints); size > wire.MessageBudget {
			break
		}
	}
	return reply
}

// place says what this peer knows just before target. It fails on a peer that
// has no nodes.
func (g *Graph) place(target ring.Key, wide bool) (wire.Place, bool) {
	before := g.before(target)
	if before == nil {
		return wire.Place{}, false
	}
	n := owner(before, target)
	place := wire.Place{Node: n.key, State: n.state}
	if n.state == wire.Live {
		place.Version, place.Right = n.version, n.right
	}
	switch {
	case n.owns(target):
	case wide:
		place.Hints = before.appendRightOf(g.leftOf(before, target, wire.MaxHints/2), target, wire.MaxHints/2)
	default:
		place.Hints = g.leftOf(before, target, narrowHints)
	}
	if g.alone() && n.state != wire.Live {
		// A peer that is still joining can only pass the asker on.
		if contact := g.roster.pick(g.env.Uint64(), nil); !contact.IsZero() {
			place.Hints = append(place.Hints, ring.Anchor(contact))
		}
	}
	return place, true
}

func (g *Graph) isLinked() bool {
	g.mu.RLock()
	defer g.mu.RUnlock()
	return !g.alone()
}
