// Package scan reads a range of the graph from all the peers that host some of it.
//
// [Reader] asks hosts in waves until their intervals cover the window, [Host] answers,
// and the function cover decides what is still missing. A read keeps its state on its
// caller's stack, so the package has no lock.
package scan

import (
	"context"
	"errors"
	"slices"

	"github.com/skipgraph/skipgraph/internal/core/graph"
	"github.com/skipgraph/skipgraph/internal/core/member"
	"github.com/skipgraph/skipgraph/internal/core/query"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/timing"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

const (
	// waveBudget is the bytes that one wave asks for, from all hosts.
	waveBudget = 16 << 20
	// These bound one pass, whatever the hosts say.
	maxWaves, maxAsked, maxLeads = 128, 4096, 1 << 16
)

// Page is the answer for the near part of a query's window.
type Page struct {
	Window ring.Span
	// Items are the live nodes in Window, in ascending order.
	Items []wire.Item
	// Holes are the parts of Window that no host covered, and Silent the peers that
	// should have.
	Holes  []ring.Span
	Silent []ring.Peer
	// Tolerated are the parts that no host covered, but that can hide no record.
	Tolerated []ring.Span
	// Hosts are the peers whose intervals reach into Window, and Cutters those that
	// ended it early.
	Hosts, Cutters []ring.Peer
}

// Reader reads ranges of one graph.
type Reader struct {
	Local *member.Local
	Graph *graph.Graph
	// Spare is how many peers may be silent without leaving a hole, because each
	// bucket has more nodes than that.
	Spare int
	// Hasty reports holes after a moment, for a caller that asks again by itself.
	Hasty bool
	// Heard, if set, is shown each reply. The read ends, with a page of no use, once it has enough.
	Heard func(*wire.Scanned) (enough bool)
}

// reading is a page in the making. Its evidence's window shrinks as the read goes on.
type reading struct {
	local *member.Local
	graph *graph.Graph
	hasty bool
	heard func(*wire.Scanned) bool
	// satisfied is set once heard has had enough.
	satisfied bool
	evidence
	coverage
	cutters []ring.Peer
	cut     bool // the window has been cut to fit Limit

	// These start afresh in each pass.
	route       graph.Route
	focus       ring.Span // what hosts are asked about
	partitioned []ring.Peer
	asking      []ring.Peer // the hosts of the current wave
}

// Read returns the first page of a query, whose Limit is how many records are worth waiting
// for. A page may hold more, or fewer if hosts cut it short.
//
// Every node that was live throughout is on it,
// unless it lies in one of the page's holes. The error is ctx's, or member.ErrStopped.
func (reader Reader) Read(ctx context.Context, q query.Query) (Page, error) {
	if q.Window.IsEmpty() {
		return Page{Window: q.Window}, nil
	}
	r := reader.begin(q)
	err := reader.run(ctx, []*reading{r}, func([]*reading) { r.ask(ctx) })
	if errors.Is(err, member.ErrStopped) {
		return Page{}, err
	}
	return r.page(), err
}

func (reader Reader) begin(q query.Query) *reading {
	if q.Trace == nil {
		q.Trace = new(query.Trace)
	}
	q.Limit = min(max(q.Limit, 1), wire.MaxBatch)
	r := &reading{local: reader.Local, graph: reader.Graph, hasty: reader.Hasty, heard: reader.Heard, evidence: evidence{Query: q, spare: reader.Spare, status: reader.Local.Members.Status}}
	r.holes = []ring.Span{q.Window}
	return r
}

// run takes readings through their passes side by side. ask puts each one's question to
// the hosts that it is asking.
//
// A pass asks each host at most once. A host that changed after it answered can leave
// a hole, which the next pass asks about again.
func (reader Reader) run(ctx context.Context, open []*reading, ask func([]*reading)) error {
	for !reader.Local.Stopped() {
		reader.runPass(ctx, open, ask)
		if open = slices.DeleteFunc(open, func(r *reading) bool { return len(r.holes) == 0 }); len(open) > 0 && ctx.Err() != nil {
			return ctx.Err()
		}
		if open = slices.DeleteFunc(open, (*reading).givesUp); len(open) == 0 {
			return nil
		}
		pause := timing.ReadRetry.After(open[0].pass)
		if reader.Hasty && open[0].pass > 0 {
			pause = timing.SilentWait
		}
		if err := reader.Local.Env.Sleep(ctx, pause); err != nil {
			return err
		}
		for _, r := range open {
			r.pass, r.waited = r.pass+1, r.waited+pause
		}
	}
	return member.ErrStopped
}

func (r *reading) givesUp() bool {
	return r.stuck || r.waited >= timing.UnsureWait || r.hasty && r.waited >= timing.SilentWait
}

func (reader Reader) runPass(ctx context.Context, readings []*reading, ask func([]*reading)) {
	for _, r := range readings {
		r.route, r.passDone = graph.Route{Asked: []ring.Peer{r.local.Self}, Leads: slices.Clone(r.unheard), AnyHost: r.spare > 0}, false
		r.partitioned, r.asking = slices.Clone(r.hidden), r.route.Asked
		r.focus = ring.Span{From: r.holes[0].From, To: r.holes[len(r.holes)-1].To}
	}
	if reader.Local.CheckPause(); !reader.Local.Client {
		ask(readings)
	}
	active := slices.Clone(readings)
	for wave := 0; wave < maxWaves && ctx.Err() == nil; wave++ {
		if active = slices.DeleteFunc(active, func(r *reading) bool { return !r.plan() }); len(active) == 0 {
			break
		}
		traceWave(active[0].Trace, active)
		ask(active)
	}
	for _, r := range readings {
		if r.passDone = ctx.Err() == nil; len(r.holes) > 0 {
			r.judge()
		}
	}
}

// plan picks the hosts of the next wave, and reports whether there are any.
func (r *reading) plan() bool {
	if r.satisfied || len(r.route.Asked) >= maxAsked {
		return false
	}
	if r.Trace.Located = r.Trace.Located || r.located(); len(r.holes) > 0 {
		r.shrink()
	}
	r.asking = r.choose()
	return len(r.asking) > 0
}

// traceWave adds a wave, in which the readings share one request to each host.
func traceWave(t *query.Trace, readings []*reading) {
	hosts := slices.Clip(readings[0].asking)
	for _, r := range readings[1:] {
		for _, host := range r.asking {
			if !slices.Contains(hosts, host) {
				hosts = append(hosts, host)
			}
		}
	}
	t.Waves++
	if t.Requests += len(hosts); !t.Located {
		t.Hops++
		t.Path = append(t.Path, hosts[0])
	}
}

func (r *reading) judge() {
	r.leads = r.route.Leads
	r.coverage = cover(&r.evidence)
}

// located reports whether the near end of the window is covered.
func (r *reading) located() bool {
	if len(r.holes) > 0 && r.Reverse {
		return r.holes[len(r.holes)-1].To != r.Window.To
	}
	return len(r.holes) == 0 || r.holes[0].From != r.Window.From
}

// choose returns the hosts of the next wave, the one nearest the start first.
func (r *reading) choose() []ring.Peer {
	before := len(r.route.Asked)
	chosen := func() []ring.Peer { return r.route.Asked[before:] }
	routeTo := func(target ring.Key) { r.route.Next(r.local, target, r.nearestLive(target, r.pass)) }
	if !r.located() {
		if r.Reverse {
			routeTo(r.Window.To)
		} else {
			routeTo(r.Window.From)
		}
		// Until the start is found, a window that was cut will be cut again, and
		// most of the hosts that are in it now will fall outside.
		if len(chosen()) > 0 && r.cut {
			return chosen()
		}
	}
	for _, lead := range r.route.Leads {
		if r.focus.Contains(lead) {
			r.route.Visit(lead.Host)
		}
	}
	for _, host := range r.partitioned {
		r.route.Visit(host)
	}
	if r.partitioned = nil; len(chosen()) == 0 && len(r.holes) > 0 && r.holes[0].From == r.focus.From {
		routeTo(r.focus.From)
	}
	return chosen()
}

func (r *reading) question(window ring.Span, budget int) *wire.Scan {
	request := &wire.Scan{Query: r.ForHosts(), Budget: budget, Linked: r.graph.HasLinks()}
	request.Window = window
	return request
}

func (r *reading) ask(ctx context.Context) {
	request := r.question(r.focus, waveBudget/len(r.asking))
	for _, host := range wire.LastAsked(r.route.Asked) {
		request.Asked = append(request.Asked, host.Hash())
	}
	answers := make([]*wire.Scanned, len(r.asking))
	for i, message := range r.local.Hedged(ctx, wire.ToEach(r.asking, request)) {
		answers[i], _ = message.(*wire.Scanned)
	}
	r.take(request, answers)
}

// take hears the hosts that were being asked. An answer is nil for silence.
func (r *reading) take(request *wire.Scan, answers []*wire.Scanned) {
	var replies []*reply
	for i, scanned := range answers {
		host := r.asking[i]
		if scanned != nil && !plausible(host, request, scanned) {
			r.local.ReportMisbehaviour(host, "it answered a range with nodes out of order, out of range, or not its own")
			scanned = nil
		}
		if answer := (&reply{Scanned: scanned, host: host, pass: r.pass}); scanned != nil {
			replies = append(replies, answer)
			r.hear(request, answer)
			r.satisfied = r.heard != nil && r.heard(scanned) || r.satisfied
		} else if host != r.local.Self {
			answer.expected = slices.ContainsFunc(r.route.Leads, func(lead ring.Key) bool { return lead.Host == host && r.Window.Contains(lead) })
			replies, r.route.Silent = append(replies, answer), append(r.route.Silent, host)
			r.local.Members.Absent(host) // if it is down, have it probed
		}
	}
	r.add(replies...)
	r.judge()
	if r.satisfied {
		r.holes = nil
	}
}

func plausible(host ring.Peer, request *wire.Scan, reply *wire.Scanned) bool {
	asked, window := request.Window, reply.Window
	if len(reply.Items) > wire.MaxBatch || len(reply.Hints) > wire.MaxHints || max(len(reply.Partitioned), len(reply.Rejoining)) > wire.MaxPartitioned ||
		window.IsEmpty() || window.Intersect(asked) != window || request.Reverse && window.To != asked.To || !request.Reverse && window.From != asked.From {
		return false
	}
	if before := reply.Before; before.Key.IsNode() && (before.Key.Host != host || !before.Right.IsNode()) {
		return false
	}
	for i, item := range reply.Items {
		if item.Key.Host != host || !item.Key.IsValidNode() || item.Right != (ring.Key{}) && !item.Right.IsNode() || !window.Contains(item.Key) ||
			i > 0 && !reply.Items[i-1].Key.Less(item.Key) {
			return false
		}
	}
	return true
}

// hear takes from a reply whom else to ask.
func (r *reading) hear(request *wire.Scan, reply *reply) {
	if reply.Window != request.Window {
		if r.narrow(reply.Window); !slices.Contains(r.cutters, reply.host) {
			r.cutters = append(r.cutters, reply.host)
		}
	}
	reply.afterSplit = r.spare == 0 && r.status(reply.host).Revived
	r.partitioned = append(r.partitioned, reply.Rejoining...)
	for _, p := range reply.Partitioned {
		if s := r.status(p); s.State == member.Alive || reply.afterSplit && s.Established() {
			r.partitioned = append(r.partitioned, p)
		}
	}
	if len(r.route.Leads) >= maxLeads {
		return
	}
	for _, hint := range reply.Hints {
		r.route.AddLead(hint)
	}
	r.route.AddLead(reply.Before.Right)
	for _, item := range reply.Items {
		r.route.AddLead(item.Right)
	}
}

// narrow ends the window where the given one does.
func (r *reading) narrow(to ring.Span) {
	if r.Reverse {
		to.To = ring.End
	} else {
		to.From = ring.Start
	}
	r.Window, r.focus, r.cut = r.Window.Intersect(to), r.focus.Intersect(to), true
	for i, hole := range r.holes {
		r.holes[i] = hole.Intersect(to)
	}
	r.holes = slices.DeleteFunc(r.holes, ring.Span.IsEmpty)
}

// shrink ends the window at the Limit-th record known so far, or at the last one
// before the first hole if that is further. Without it, a short page would ask
// every peer that has a name anywhere after its start.
func (r *reading) shrink() {
	if len(r.claims)+len(r.route.Leads) <= r.Limit {
		return
	}
	known := make([]ring.Key, 0, len(r.claims)+len(r.route.Leads))
	for _, c := range r.claims {
		if c.listed() && r.Window.Contains(c.Key) {
			known = append(known, c.Key.Before())
		}
	}
	for _, lead := range r.route.Leads {
		if !r.route.HasAsked(lead.Host) && r.Window.Contains(lead) {
			known = append(known, lead.Before())
		}
	}
	slices.SortFunc(known, ring.Key.Compare)
	if known = slices.Compact(known); len(known) <= r.Limit {
		return
	}
	if r.Reverse {
		inHole, _ := slices.BinarySearchFunc(known, r.holes[len(r.holes)-1].To, ring.Key.Compare)
		r.narrow(ring.Span{From: known[min(len(known)-r.Limit, inHole)]})
	} else {
		covered, _ := slices.BinarySearchFunc(known, r.holes[0].From.Before(), ring.Key.Compare)
		r.narrow(ring.Span{To: known[max(r.Limit, covered)-1].After()})
	}
}

// page keeps the latest word on each node.
func (r *reading) page() Page {
	page := Page{Window: r.Window, Items: make([]wire.Item, 0, len(r.claims)), Holes: r.holes, Tolerated: r.tolerated, Cutters: r.cutters}
	seen := map[ring.Peer]bool{}
	for _, c := range r.claims {
		inside := r.Window.Contains(c.Key)
		if !seen[c.Key.Host] && (inside || ring.ArcOf(c.Key, c.Right).ContainsOrEndsAt(r.Window.From)) {
			seen[c.Key.Host], page.Hosts = true, append(page.Hosts, c.Key.Host)
		}
		if last := len(page.Items) - 1; c.listed() && inside && last >= 0 && page.Items[last].Key == c.Key {
			page.Items[last] = *c.Item
		} else if c.listed() && inside {
			page.Items = append(page.Items, *c.Item)
		}
	}
	if len(r.holes) > 0 {
		page.Silent = slices.DeleteFunc(slices.Concat(r.silent, r.unsure), func(p ring.Peer) bool { return r.status(p).Excluded })
		if len(page.Silent) == 0 {
			page.Silent = r.local.Members.Snapshot().Dead
		}
	}
	return page
}
