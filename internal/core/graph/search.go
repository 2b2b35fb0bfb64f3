package graph

import (
	"context"
	"slices"

	"github.com/skipgraph/skipgraph/internal/core/member"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

const (
	// maxHops and maxLeads bound one search, whatever the peers tell it.
	maxHops  = 256
	maxLeads = 512
	// narrowHints is how many nodes a Place names when nothing has gone wrong.
	narrowHints = 2
)

// search looks for the node that owns what lies just before target.
type search struct {
	Route
	target ring.Key
	// owner is set when found. nearest is the nearest node on the left that
	// another peer has confirmed, and blocker the nearest whose host was silent.
	found          bool
	owner, nearest wire.Place
	blocker        ring.Key
}

// blocked reports whether a silent peer may be the owner.
func (s *search) blocked() bool { return s.blocker.IsNode() && s.isNearer(s.blocker, s.nearest.Node) }

func (s *search) isNearer(node, than ring.Key) bool {
	return !than.IsNode() || ring.NearerLeft(s.target, node, than) < 0
}

// next picks the node whose host to ask, or the zero key to give up.
func (s *search) next(local *member.Local) ring.Key {
	for !s.found && len(s.Asked) < maxHops {
		if lead := s.Next(local, s.target, s.nearest.Node); !lead.IsNode() || !local.Members.Absent(lead.Host) {
			return lead
		}
	}
	return ring.Key{}
}

// hear takes in what lead's host said, which is nil for silence.
func (s *search) hear(local *member.Local, lead ring.Key, place *wire.Place) {
	if place != nil && (place.Node.Host != lead.Host || len(place.Hints) > wire.MaxHints ||
		!place.Node.IsValidNode() || place.State == wire.Live && !place.Right.IsValidNode()) {
		local.ReportMisbehaviour(lead.Host, "it answered a search with a node that it does not host")
		place = nil
	}
	if place == nil {
		if s.Silent = append(s.Silent, lead.Host); s.isNearer(lead, s.blocker) {
			s.blocker = lead
		}
		return
	}
	if place.State == wire.Live && ring.ArcOf(place.Node, place.Right).ContainsOrEndsAt(s.target) {
		s.found, s.owner = true, *place
		return
	}
	if lead.Host != local.Self && s.isNearer(place.Node, s.nearest.Node) {
		s.nearest = *place
	}
	for _, lead := range place.Hints {
		s.hearOf(lead)
	}
	s.hearOf(place.Right)
	if len(s.Leads) > maxLeads { // keep the nearest on each side
		slices.SortFunc(s.Leads, func(a, b ring.Key) int { return ring.NearerLeft(s.target, a, b) })
		s.Leads = slices.Delete(s.Leads, maxLeads/2, len(s.Leads)-maxLeads/2)
	}
}

func (s *search) hearOf(lead ring.Key) {
	if s.AddLead(lead); slices.Contains(s.Silent, lead.Host) && s.isNearer(lead, s.blocker) {
		s.blocker = lead
	}
}

// searchAll runs searches side by side, each starting in the own index. Those
// that fail after meeting silence run again, asking for more ways round.
func searchAll(ctx context.Context, t *topology, searches []*search) {
	for range 2 {
		for _, s := range searches {
			s.Visit(t.local.Self)
			if place, ok := t.place(s.target, s.wide); ok {
				s.hear(t.local, ring.Anchor(t.local.Self), &place)
			}
		}
		pursue(ctx, t, searches)

		var again []*search
		for _, s := range searches {
			if !s.found && len(s.Silent) > 0 && !s.wide {
				*s = search{target: s.target, Route: Route{wide: true}}
				again = append(again, s)
			}
		}
		searches = again
	}
}

// pursue takes searches, all wide or all narrow, one hop a wave to their ends.
func pursue(ctx context.Context, t *topology, searches []*search) {
	if len(searches) == 0 {
		return
	}
	wide, linked := searches[0].wide, t.hasLinks()
	finding := member.Batching[ring.Key, wire.Place]{
		Weight: ring.Key.Weight,
		Pack:   func(targets []ring.Key) wire.Message { return &wire.Find{Targets: targets, Wide: wide, Linked: linked} },
		Unpack: func(m wire.Message) []wire.Place {
			if found, ok := m.(*wire.Found); ok {
				return found.Places
			}
			return nil
		},
	}
	for len(searches) > 0 && ctx.Err() == nil {
		var going []*search
		var leads []ring.Key
		var questions []member.Question[ring.Key]
		for _, s := range searches {
			if lead := s.next(t.local); lead.IsNode() {
				going, leads = append(going, s), append(leads, lead)
				questions = append(questions, member.Question[ring.Key]{To: lead.Host, Item: s.target})
			}
		}
		for i, place := range finding.Ask(ctx, t.local, questions) {
			going[i].hear(t.local, leads[i], place)
		}
		searches = going
	}
}

// Search finds the last node at or before key, going left round the ring, by
// the route that inserts and deletes take. The path is the peers that were asked.
func (g *Graph) Search(ctx context.Context, key ring.Key) (node ring.Key, path []ring.Peer, found bool) {
	key.Host = ring.PeerOf(key.Host.ID() + "\x00")
	s := &search{target: key}
	searchAll(ctx, g.topo, []*search{s})
	return s.owner.Node, s.Asked[1:], s.found
}

func (t *topology) answerFind(from ring.Peer, request *wire.Find) wire.Message {
	if len(request.Targets) > wire.MaxBatch {
		return nil
	}
	if request.Linked {
		t.rejoinIfAlone(from)
	}
	reply := &wire.Found{Places: make([]wire.Place, 0, len(request.Targets))}
	size := 0
	for _, target := range request.Targets {
		place, ok := t.place(target, request.Wide)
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
func (t *topology) place(target ring.Key, wide bool) (wire.Place, bool) {
	t.mu.RLock()
	defer t.mu.RUnlock()
	before := t.index.before(target)
	if before == nil {
		return wire.Place{}, false
	}
	n := owner(before, target)
	place := wire.Place{Node: n.key, State: t.stateOf(n)}
	if place.State == wire.Live {
		place.Version, place.Right = n.version, n.right
	}
	switch {
	case n.owns(target):
	case wide:
		place.Hints = before.appendRightOf(t.index.leftOf(before, target, wire.MaxHints/2), target, wire.MaxHints/2)
	default:
		place.Hints = t.index.leftOf(before, target, narrowHints)
	}
	if t.index.alone() && n.state != wire.Live {
		// A peer that is still joining can only pass the asker on.
		if contact := t.randomMember(); !contact.IsZero() {
			place.Hints = append(place.Hints, ring.Anchor(contact))
		}
	}
	return place, true
}

func (t *topology) randomMember() ring.Peer { return t.local.Members.Pick(t.local.Env.Uint64(), nil) }

func weightOf(keys []ring.Key) (size int) {
	for _, k := range keys {
		size += k.Weight()
	}
	return size
}
