package graph

import (
	"context"
	"slices"

	"github.com/skipgraph/skipgraph/internal/core/member"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

// maxVisits bounds the peers that one walk asks, whatever they tell it.
const maxVisits = 1024

// walkPlan is all that a round wants from the walk of one gap.
type walkPlan struct {
	walkReason
	// introduce is passed on to every peer asked: see Gap.Hints.
	introduce []ring.Key
	// confirm makes the gap's left node live if every peer asked answers.
	confirm bool
	// repair is set if the gap came from the repair queue, and fullRepair if for a full walk.
	repair, fullRepair bool
}

// inherit takes on the plan of a gap that has been split or joined.
func (p *walkPlan) inherit(other *walkPlan) {
	p.merge(other.walkReason)
	p.introduce = append(p.introduce, other.introduce...)
}

// walk finds the links of one gap, and makes its two ends known to them. It is
// the paper's search for buddies, for all levels at once, and also its repair.
type walk struct {
	walkPlan
	topo    *topology
	node    *node
	gap     ring.Arc
	version uint64   // of node, before anyone was asked
	right   ring.Key // likewise
	// witnessed is set on a repair that names peers to ask. It follows up all of their hints.
	witnessed bool
	// sought are the ends that hints are wanted for. An insert has one new end in each gap.
	sought ends
	// relinks is set on a repair of the level-0 link, which must know every node that it could skip.
	relinks bool

	leads []lead // in order
	// asking are the last of asked: those of the current wave.
	asked, asking []ring.Peer

	silent      []ring.Peer
	doubted     []ring.Peer // their answers may have crossed with their deletes
	denied      bool        // some host did not have a node that it was thought to have
	rightDenied bool
	skipped     bool // some live node owns an interval that hides the right end
	gained      bool
}

// lead is a foreign node that may lie in the gap.
type lead struct {
	ring.Key
	held      bool // was a link already
	confirmed bool
	live      bool
	busy      bool // its host was still linking, and may have known too little
}

var walking = member.Batching[*wire.Gap, wire.View]{
	Weight: func(gap *wire.Gap) int {
		return gap.Left.Weight() + gap.Right.Weight() + weightOf(gap.Hints) + 2*len(gap.Asked)
	},
	Pack: func(gaps []*wire.Gap) wire.Message {
		request := &wire.Walk{Gaps: make([]wire.Gap, len(gaps))}
		for i, gap := range gaps {
			request.Gaps[i] = *gap
		}
		return request
	},
	Unpack: func(m wire.Message) []wire.View {
		if walked, ok := m.(*wire.Walked); ok {
			return walked.Views
		}
		return nil
	},
}

func newWalk(t *topology, n *node, plan walkPlan) *walk {
	w := &walk{walkPlan: plan, topo: t, node: n, gap: n.gap(), version: n.version, right: n.right, witnessed: plan.repair && len(plan.ask) > 0}
	slices.SortFunc(w.introduce, w.gap.Compare)
	w.introduce = slices.Compact(w.introduce)
	w.introduce = w.introduce[:min(len(w.introduce), wire.MaxHints)]
	if n.mayBeMislinked() {
		w.full, w.relinks = w.full|leftEnd, plan.repair
	}
	if w.sought = w.full | w.resumed; w.sought == 0 || w.confirm || len(w.ask)+len(w.introduce) > 0 || w.repair && len(w.hints) > 0 {
		w.sought = bothEnds
	}
	var scratch [usualLinks]ring.Key
	w.leads = make([]lead, 0, n.links.len()+usualLinks/2)
	for _, key := range n.links.appendKeys(scratch[:0]) {
		w.leads = append(w.leads, lead{Key: key, held: true})
	}
	w.addHint(n.right)
	for _, hint := range plan.hints {
		w.addHint(hint)
	}
	return w
}

func (w *walk) find(key ring.Key) (int, bool) {
	return slices.BinarySearchFunc(w.leads, key, func(l lead, k ring.Key) int { return w.gap.Compare(l.Key, k) })
}

func (w *walk) addHint(hint ring.Key) {
	answered := slices.Contains(w.asked, hint.Host) && !slices.Contains(w.silent, hint.Host)
	if hint.Host == w.topo.local.Self || answered || len(w.leads) >= maxVisits || !hint.IsValidNode() || !w.gap.Contains(hint) {
		return
	}
	if i, known := w.find(hint); !known && !w.topo.local.Members.Absent(hint.Host) {
		w.leads = slices.Insert(w.leads, i, lead{Key: hint})
	}
}

// next returns the peers to ask in the next wave.
func (w *walk) next() []ring.Peer {
	before := len(w.asked)
	visit := func(host ring.Peer) {
		if len(w.asked) < maxVisits {
			w.asked = appendNew(w.asked, host)
		}
	}
	for _, host := range slices.Concat(w.ask, w.unfinished) {
		if !w.topo.local.Members.Absent(host) {
			visit(host)
		}
	}
	w.ask, w.unfinished = nil, nil
	hostAt := func(i int) ring.Peer { return w.leads[i].Host }
	w.topo.index.classify(w.topo.local.Self, w.sought|w.full, len(w.leads), hostAt, func(i int, end ends, r role) {
		l := &w.leads[i]
		unexplored := w.witnessed || w.resumed&end != 0 && !slices.Contains(w.passed, l.Host)
		if w.successorOnly && i > 0 {
			return
		}
		if w.full&end != 0 || !l.held && (r&asLink != 0 || unexplored) {
			visit(l.Host)
		}
	})
	return w.asked[before:]
}

func (w *walk) question() *wire.Gap {
	return &wire.Gap{
		Left: w.gap.From, Right: w.gap.To, Hints: w.introduce, Asked: wire.LastAsked(w.unhinted()),
		LeftKnown: w.sought&leftEnd == 0, RightKnown: w.sought&rightEnd == 0,
	}
}

// unhinted returns the peers of which it wants no hints, as they speak for themselves.
// One that is being asked may prove silent, and then only a hint keeps a repair from
// linking past its node.
func (w *walk) unhinted() []ring.Peer {
	if !w.relinks {
		return w.asked
	}
	earlier := slices.Clone(w.asked[:len(w.asked)-len(w.asking)])
	return slices.DeleteFunc(earlier, func(p ring.Peer) bool { return slices.Contains(w.silent, p) })
}

// busyOnPath returns the peers that the walk relied on to name its next step, and
// that were still linking. Two walks could otherwise miss each other for good.
func (w *walk) busyOnPath() (hosts []ring.Peer, of ends) {
	hostAt := func(i int) ring.Peer { return w.leads[i].Host }
	w.topo.index.classify(w.topo.local.Self, w.sought, len(w.leads), hostAt, func(i int, end ends, r role) {
		if w.leads[i].busy && r&onPath != 0 {
			hosts, of = appendNew(hosts, w.leads[i].Host), of|end
		}
	})
	return hosts, of
}

// walkAll takes walks side by side to their ends.
func walkAll(ctx context.Context, t *topology, walks []*walk) {
	for len(walks) > 0 && ctx.Err() == nil {
		var going []*walk
		var questions []member.Question[*wire.Gap]
		for _, w := range walks {
			if w.asking = w.next(); len(w.asking) == 0 {
				continue
			}
			gap := w.question()
			for _, host := range w.asking {
				questions = append(questions, member.Question[*wire.Gap]{To: host, Item: gap})
			}
			going = append(going, w)
		}
		t.update(func() { t.repairs.deleters = nil })
		views := walking.Ask(ctx, t.local, questions)
		for _, w := range going {
			w.hearWave(views[:len(w.asking)])
			views = views[len(w.asking):]
		}
		walks = going
	}
}

// hearWave takes in what the peers just asked know of the gap, which is nil for silence.
func (w *walk) hearWave(views []*wire.View) {
	var scratch [usualLinks]ring.Key
	confirmed, stale := scratch[:0], []ring.Key(nil)
	for i, view := range views {
		host := w.asking[i]
		if view != nil && !w.plausible(host, view) {
			w.topo.local.ReportMisbehaviour(host, "it answered a walk with a node that it does not host, or one out of range")
			view = nil
		}
		if view == nil || w.topo.local.Members.IsDown(host) {
			w.silent, views[i] = append(w.silent, host), nil
		}
	}
	for i, view := range views {
		if view == nil {
			continue
		}
		w.skipped = w.skipped || view.Skips
		stale = w.dropLeads(stale, w.asking[i], view)
		if view.First.IsNode() {
			confirmed = w.confirmLeads(confirmed, view)
		}
		for _, hint := range view.Hints {
			w.addHint(hint)
		}
	}
	if len(stale) > 0 {
		w.denied, w.full, w.successorOnly = true, bothEnds, false
		w.rightDenied = w.rightDenied || slices.Contains(stale, w.right)
	}

	w.topo.mu.Lock()
	defer w.topo.mu.Unlock()
	for _, key := range stale {
		w.topo.index.forget(w.node, key.Host, func(k ring.Key) bool { return k == key })
	}
	w.gained = w.topo.index.learn(w.node, confirmed...) || w.gained
	for _, host := range w.asking {
		if slices.Contains(w.topo.repairs.deleters, host) {
			w.doubted = append(w.doubted, host)
		}
	}
}

// dropLeads takes out a host's leads, and appends those that its view denies.
//
// Only what was believed before the question can be denied by its answer: the host
// may have told this peer of a newer node since.
func (w *walk) dropLeads(stale []ring.Key, host ring.Peer, view *wire.View) []ring.Key {
	w.leads = slices.DeleteFunc(w.leads, func(l lead) bool {
		if l.Host == host && (!view.First.IsNode() || w.gap.Compare(l.Key, view.First) < 0 || w.gap.Compare(view.Last, l.Key) < 0) {
			stale = append(stale, l.Key)
		}
		return l.Host == host
	})
	return stale
}

// confirmLeads adds the nodes that a host has said are its own, and appends them.
func (w *walk) confirmLeads(confirmed []ring.Key, view *wire.View) []ring.Key {
	for _, key := range slices.Compact([]ring.Key{view.First, view.Last}) {
		i, _ := w.find(key)
		w.leads = slices.Insert(w.leads, i, lead{Key: key, confirmed: true, live: key == view.First && view.FirstLive, busy: view.Busy})
		confirmed = append(confirmed, key)
	}
	return confirmed
}

func (w *walk) plausible(host ring.Peer, view *wire.View) bool {
	if len(view.Hints) > wire.MaxHints {
		return false
	}
	if !view.First.IsNode() && !view.Last.IsNode() {
		return true
	}
	for _, key := range [...]ring.Key{view.First, view.Last} {
		if key.Host != host || !key.IsValidNode() || !w.gap.Contains(key) {
			return false
		}
	}
	return w.gap.Compare(view.First, view.Last) <= 0
}

// predecessorAgrees reports whether the nearest node on the left of the gap's
// right end has heard of it, and no node was seen to skip it.
func (w *walk) predecessorAgrees() bool {
	if len(w.leads) > 0 && !w.leads[len(w.leads)-1].confirmed {
		return false
	}
	return !w.skipped
}
