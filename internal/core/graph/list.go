package graph

import (
	"slices"

	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

// routeHints is how many nodes to the left of a window a Scanned names.
const routeHints = 6

// List returns the live own nodes at the near end of a Scan's window, in the order of
// reading, with hints of the other peers there. It returns nil if there is no own node.
func (g *Graph) List(request *wire.Scan) *wire.Scanned {
	t := g.topo
	t.mu.RLock()
	defer t.mu.RUnlock()
	s := lister{resuming: t.resuming.Load() > 0, request: request, reply: &wire.Scanned{Window: request.Window}, want: min(request.Limit, wire.MaxBatch)}
	switch {
	case t.index.tree.Len() == 0:
		return nil
	case request.Reverse:
		s.backward(t.index.before(request.Window.To))
	default:
		s.forward(t.index.before(request.Window.From))
	}
	return s.reply
}

// OwnNodes returns up to limit of the own nodes but the anchor, from a key on, and where to go on
// from, which after the last is the start. Only live ones have a Right. Unlike List, it reads no links.
func (g *Graph) OwnNodes(from ring.Key, limit int) (nodes []wire.Item, next ring.Key) {
	t, pivot := g.topo, pivotAt(from)
	defer pivots.Put(pivot)
	t.mu.RLock()
	defer t.mu.RUnlock()
	next = ring.Start
	t.index.tree.Ascend(pivot, func(n *node) bool {
		switch {
		case len(nodes) == limit:
			next = n.key
			return false
		case !ring.AllNames.Contains(n.key):
		case t.stateOf(n) == wire.Live:
			nodes = append(nodes, wire.Item{Key: n.key, Right: n.right})
		case n.state == wire.Live || n.state == wire.Rejoining:
			nodes = append(nodes, wire.Item{Key: n.key})
		}
		return true
	})
	return nodes, next
}

// LocateStart adds to a reply what this peer knows just before its window: the last own
// node if that is live, and hints unless that node owns the window's start.
func (g *Graph) LocateStart(reply *wire.Scanned) {
	t, start := g.topo, reply.Window.From
	t.mu.RLock()
	defer t.mu.RUnlock()
	before := t.index.before(start)
	if before == nil {
		return
	}
	n := owner(before, start)
	if t.stateOf(n) == wire.Live {
		reply.Before = wire.Item{Key: n.key, Right: n.right}
	} else if nearest := t.index.leftOf(before, start, 1); len(nearest) == 0 || ring.NearerLeft(start, n.key, nearest[0]) < 0 {
		reply.Unsure = true
	}
	if !n.owns(start) {
		reply.Hints = append(reply.Hints, t.index.leftOf(before, start, max(routeHints, t.index.successors))...)
	}
}

// lister reads own nodes and links together, from the near end of a window.
type lister struct {
	resuming bool
	request  *wire.Scan
	reply    *wire.Scanned
	want     int  // how many more records the reply may span
	last     link // the last node met
	hinted   map[ring.Peer]bool
}

// forward and backward start in n's gap. The last node's gap holds both ends of
// the key space, so it is read in two parts.
func (s *lister) forward(n *node) {
	window := s.request.Window
	for low := !n.key.Less(window.From); ; low = false {
		from, to := n.linksIn(window, low)
		for i := from; i < to; i++ {
			if !s.meetLink(n.links.at(i)) {
				return
			}
		}
		if !low && !n.key.Less(n.next.key) || !n.next.key.Less(window.To) {
			return
		}
		if n = n.next; !s.meetNode(n) {
			return
		}
	}
}

func (s *lister) backward(n *node) {
	window := s.request.Window
	for low := !n.key.Less(window.To); ; n = n.prev {
		from, to := n.linksIn(window, low)
		for i := to - 1; i >= from; i-- {
			if !s.meetLink(n.links.at(i)) {
				return
			}
		}
		if low || n.key.Less(window.From) || !s.meetNode(n) {
			return
		}
		low = !n.prev.key.Less(n.key)
	}
}

// linksIn returns the positions of the links in a window, in one part of n's gap.
func (n *node) linksIn(window ring.Span, low bool) (from, to int) {
	from, to = n.links.part(n.gap(), low)
	return n.links.seek(from, to, window.From), n.links.seek(from, to, window.To)
}

// admit counts a node's record, or ends the window before it if the reply is
// full. Nodes that differ only in their hosts fall on one side of the cut.
func (s *lister) admit(l link) bool {
	if l.sameRecord(s.last) {
		return true
	}
	if !s.last.Host.IsZero() && (s.want <= 0 || len(s.reply.Hints) >= wire.MaxHints/2) {
		if s.request.Reverse {
			s.reply.Window.From = s.last.key().Before()
		} else {
			s.reply.Window.To = s.last.key().After()
		}
		return false
	}
	s.last = l
	s.want--
	return true
}

func (s *lister) meetLink(l link) bool {
	if !s.admit(l) {
		return false
	}
	if !s.hinted[l.Host] && len(s.reply.Hints) < wire.MaxHints-MaxSuccessors {
		if s.hinted == nil {
			s.hinted = make(map[ring.Peer]bool, usualLinks)
		}
		s.hinted[l.Host] = true
		if !slices.Contains(s.request.Asked, l.Host.Hash()) {
			s.reply.Hints = append(s.reply.Hints, l.key())
		}
	}
	return true
}

func (s *lister) meetNode(n *node) bool {
	if !s.admit(linkTo(n.key)) {
		return false
	}
	if n.state == wire.Live && !s.resuming {
		s.reply.Items = append(s.reply.Items, wire.Item{Key: n.key, Right: n.right})
		return true
	}
	// A node that was live before a restart or a pause claims no interval, but it exists.
	if s.reply.Unsure = true; n.state == wire.Live || n.state == wire.Rejoining {
		s.reply.Items = append(s.reply.Items, wire.Item{Key: n.key})
	}
	return true
}
