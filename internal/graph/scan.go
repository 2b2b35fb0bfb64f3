package graph

import (
	"errors"
	"slices"

	"github.com/skipgraph/skipgraph/internal/ring"
	"github.com/skipgraph/skipgraph/internal/wire"
)

// routeHints is how many nodes to the left of a window a Scanned names.
const routeHints = 6

func (g *Graph) answerScan(from ring.Peer, request *wire.Scan) wire.Message {
	if request.Window.IsEmpty() || request.Want < 1 || len(request.Asked) > wire.MaxAsked {
		return nil
	}
	if request.Linked {
		g.rejoinIfAlone(from)
	}
	g.mu.RLock()
	defer g.mu.RUnlock()
	if g.nodes.Len() == 0 {
		return &wire.Gone{}
	}
	s := scanner{
		Graph: g, request: request, reply: &wire.Scanned{Window: request.Window, Partitioned: g.roster.strays(from)},
		want: min(request.Want, wire.MaxBatch), budget: min(request.MaxBytes, wire.MessageBudget),
	}
	s.run()
	if request.Reverse {
		slices.Reverse(s.reply.Items)
	}

	start := s.reply.Window.From
	before := g.before(start)
	n := owner(before, start)
	if n.state == wire.Live {
		s.reply.Before = wire.Item{Key: n.key, Right: n.right}
	} else if nearest := g.leftOf(before, start, 1); len(nearest) == 0 || ring.NearerLeft(start, n.key, nearest[0]) < 0 {
		s.reply.Unsure = true
	}
	if !n.owns(start) {
		s.reply.Hints = append(s.reply.Hints, g.leftOf(before, start, max(routeHints, g.successors))...)
	}
	return s.reply
}

// scanner reads own nodes and links together, from the near end of a window.
type scanner struct {
	*Graph
	request *wire.Scan
	reply   *wire.Scanned
	// want and budget count down the records and bytes that the reply may take.
	want, budget int
	last         link // the last node met
	hinted       map[ring.Peer]bool
}

func (s *scanner) run() {
	window := s.request.Window
	if s.request.Reverse {
		s.backward(s.before(window.To))
	} else {
		s.forward(s.before(window.From))
	}
}

// forward and backward start in n's gap. The last node's gap holds both ends of
// the key space, so it is read in two parts.
func (s *scanner) forward(n *node) {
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

func (s *scanner) backward(n *node) {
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
// full. The replicas of one record always fall on one side of the cut.
func (s *scanner) admit(l link) bool {
	if l.sameRecord(s.last) {
		return true
	}
	if !s.last.Host.IsZero() && (s.want <= 0 || s.budget <= 0 || len(s.reply.Hints) >= wire.MaxHints/2) {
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

func (s *scanner) meetLink(l link) bool {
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

func (s *scanner) meetNode(n *node) bool {
	if !s.admit(linkTo(n.key)) {
		return false
	}
	if n.state != wire.Live {
		s.reply.Unsure = true
		return true
	}
	item := wire.Item{Key: n.key, Right: n.right}
	if n.key.Name != "" {
		var err error
		if item.Payload, err = s.cfg.Payload(n.key, s.request.Brief); err != nil {
			// A record that cannot be read must not pass for one that is absent.
			s.reply.Unsure = true
			if !errors.Is(err, ErrWithheld) {
				s.cfg.Log.Error("cannot read a record", "err", err)
			}
			return true
		}
	}
	s.budget -= item.Key.Weight() + item.Right.Weight() + len(item.Payload)
	s.reply.Items = append(s.reply.Items, item)
	return true
}
