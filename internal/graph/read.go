package graph

import (
	"context"
	"slices"
	"time"

	"github.com/skipgraph/skipgraph/internal/ring"
	"github.com/skipgraph/skipgraph/internal/timing"
	"github.com/skipgraph/skipgraph/internal/wire"
)

const (
	// pageBudget is the bytes that one wave of a read asks for, from all hosts.
	pageBudget = 16 << 20
	// maxWaves and maxAsked bound one pass, whatever the hosts say.
	maxWaves = 128
	maxAsked = 4096
	// A read waits unsurePatience for nodes that are entering or leaving, which
	// outlasts a lost swap, and silentPatience for peers that keep failing.
	unsurePatience = timing.Request + time.Second
	silentPatience = 100 * time.Millisecond
)

// Query asks for the nodes at one end of a window.
type Query struct {
	Window  ring.Span
	Reverse bool
	// Want is how many records are worth waiting for. A page may hold more, or
	// fewer if hosts cut it short.
	Want  int
	Brief bool
	// Spare is how many peers may be silent without leaving a gap, because each
	// record has more replicas than that.
	Spare int
	// Replicas are the peers thought to hold all of the window. If they bear that
	// out, the owner of its start is not looked for.
	Replicas []ring.Peer
	Trace    *Trace
}

// Trace adds up the cost of reads.
type Trace struct {
	// Hops and Path are of the first read, until it found its start.
	Hops            int
	Path            []ring.Peer
	Waves, Requests int
	located         bool
}

// Page is the answer for the near part of a query's window.
type Page struct {
	Window ring.Span
	// Items are the live nodes in Window, in ascending order.
	Items []wire.Item
	// Gaps are the parts of Window that no host vouched for, and Silent the peers
	// that should have.
	Gaps   []ring.Span
	Silent []ring.Peer
	// Hosts are the peers that vouched for some of Window.
	Hosts []ring.Peer
	// Cutters are the peers that ended Window early.
	Cutters []ring.Peer
}

// reading is a page in the making.
type reading struct {
	*Graph
	Query
	ledger
	pass    int
	cutters []ring.Peer

	// These start afresh in each pass.
	focus          ring.Span // what hosts are asked about
	leads          []ring.Key
	asked          map[ring.Peer]bool
	askedHashes    []uint64
	silent, unsure []ring.Peer
	strays         []ring.Peer
	// splitReplies are from the far side of a split, and overlooked the strays that are silent.
	splitReplies []*wire.Scanned
	overlooked   []ring.Peer
	wasted       int
	cut          bool // the window was cut to fit Want
}

// Read returns the first page of a query. Every node that was live throughout
// is on it, unless it lies in one of the page's gaps. The error is ctx's, or
// ErrStopped.
//
// A pass asks each host at most once. A host that changed after it answered can
// leave a gap, which the next pass asks about again.
func (g *Graph) Read(ctx context.Context, q Query) (Page, error) {
	if q.Window.IsEmpty() {
		return Page{Window: q.Window}, nil
	}
	if q.Trace == nil {
		q.Trace = &Trace{}
	}
	q.Want = min(max(q.Want, 1), wire.MaxBatch)
	r := &reading{Graph: g, Query: q, focus: q.Window}
	r.gaps = []ring.Span{q.Window}
	var waited time.Duration
	for rest := time.Millisecond; ; rest = min(3*rest, time.Second/2) {
		if g.stopped.Load() {
			return Page{}, ErrStopped
		}
		r.runPass(ctx)
		if len(r.gaps) > 0 && ctx.Err() != nil {
			return r.page(), ctx.Err()
		}
		if r.excuseGaps(waited); len(r.gaps) == 0 || waited >= unsurePatience || waited >= silentPatience && r.hopeless() {
			return r.page(), nil
		}
		if err := g.env.Sleep(ctx, rest); err != nil {
			return r.page(), err
		}
		waited += rest
		r.pass++
		r.focus = ring.Span{From: r.gaps[0].From, To: r.gaps[len(r.gaps)-1].To}
	}
}

func (r *reading) runPass(ctx context.Context) {
	r.leads, r.silent, r.unsure, r.wasted = slices.Clone(r.unheard), nil, nil, 0
	r.splitReplies, r.overlooked = nil, nil
	r.asked, r.askedHashes = map[ring.Peer]bool{r.self: true}, nil
	r.noticePause()
	if !r.cfg.Client {
		r.askAll(ctx, []ring.Peer{r.self})
	}
	for wave := 0; wave < maxWaves && len(r.asked) < maxAsked && ctx.Err() == nil; wave++ {
		if r.Trace.located = r.Trace.located || r.located(); r.replicasSuffice() {
			r.gaps = nil
			return
		}
		if len(r.gaps) > 0 {
			r.shrink()
		}
		hosts := r.choose(wave)
		if len(hosts) == 0 {
			return
		}
		r.Trace.Waves++
		r.Trace.Requests += len(hosts)
		if !r.Trace.located {
			r.Trace.Hops++
			r.Trace.Path = append(r.Trace.Path, hosts[0])
		}
		r.askAll(ctx, hosts)
	}
}

// located reports whether the near end of the window is covered.
func (r *reading) located() bool {
	if len(r.gaps) == 0 {
		return true
	}
	if r.Reverse {
		return r.gaps[len(r.gaps)-1].To != r.Window.To
	}
	return r.gaps[0].From != r.Window.From
}

// choose returns the hosts of the next wave, the one nearest the start first.
func (r *reading) choose(wave int) []ring.Peer {
	var hosts []ring.Peer
	take := func(host ring.Peer) {
		if !host.IsZero() && !r.asked[host] {
			r.asked[host] = true
			hosts = append(hosts, host)
		}
	}
	if wave == 0 && r.pass == 0 && len(r.gaps) > 0 {
		for _, host := range r.Replicas {
			take(host)
		}
	}
	if len(hosts) == 0 && !r.located() {
		start := r.Window.From
		if r.Reverse {
			start = r.Window.To
		}
		take(r.route(start))
		// Until the start is found, a window that was cut will be cut again, and
		// most of the hosts that are in it now will fall outside.
		if len(hosts) > 0 && r.cut {
			return hosts
		}
	}
	for _, lead := range r.leads {
		if r.focus.Contains(lead) {
			take(lead.Host)
		}
	}
	for _, host := range r.strays {
		take(host)
	}
	r.strays = nil
	if len(hosts) == 0 && len(r.gaps) > 0 && r.gaps[0].From == r.focus.From {
		take(r.route(r.focus.From))
	}
	return hosts
}

// route returns the next host to ask for the owner of what lies before target.
func (r *reading) route(target ring.Key) ring.Peer {
	var best ring.Key
	for _, lead := range r.leads {
		if !r.asked[lead.Host] && (!best.IsNode() || ring.NearerLeft(target, lead, best) < 0) {
			best = lead
		}
	}
	nearest := r.nearestVoucher(target, r.pass)
	if !best.IsNode() || nearest.IsNode() && ring.NearerLeft(target, best, nearest) > 0 {
		if r.wasted++; r.wasted > patience+2*len(r.silent) {
			return ring.Peer{}
		}
	}
	if best.IsNode() {
		return best.Host
	}
	var asked []ring.Peer
	for host := range r.asked {
		asked = append(asked, host) // a set: its order does not matter
	}
	return r.roster.pick(r.env.Uint64(), asked)
}

func (r *reading) askAll(ctx context.Context, hosts []ring.Peer) {
	for _, host := range hosts {
		r.askedHashes = append(r.askedHashes, host.Hash())
	}
	request := &wire.Scan{
		Window: r.focus, Reverse: r.Reverse, Want: r.Want, Brief: r.Brief,
		MaxBytes: pageBudget / len(hosts), Linked: r.isLinked(), Asked: lastAsked(r.askedHashes),
	}
	calls := make([]wire.Call, len(hosts))
	for i, host := range hosts {
		calls[i] = wire.Call{To: host, Request: request}
	}
	for i, reply := range r.Wave(ctx, calls) {
		scanned, ok := reply.(*wire.Scanned)
		if ok && !plausibleScan(hosts[i], request, scanned) {
			r.cfg.Caught(hosts[i], "it answered a range with nodes out of order, out of range, or not its own")
			ok = false
		}
		if ok {
			r.hear(hosts[i], request, scanned)
		} else if r.roster.nudge(hosts[i]); hosts[i] != r.self {
			r.silent = append(r.silent, hosts[i])
		}
	}
	if len(r.silent) > 0 {
		r.noteSilence(r.silent, r.pass)
	}
	r.unheard = slices.DeleteFunc(r.unheard, func(k ring.Key) bool {
		return r.asked[k.Host] && !slices.Contains(r.silent, k.Host) || r.roster.isLost(k.Host)
	})
	r.distrustSplits()
	r.gaps = r.uncovered(r.Window)
}

func plausibleScan(host ring.Peer, request *wire.Scan, reply *wire.Scanned) bool {
	asked, window := request.Window, reply.Window
	if window.IsEmpty() || window.Intersect(asked) != window || len(reply.Items) > wire.MaxBatch || len(reply.Hints) > wire.MaxHints || len(reply.Partitioned) > wire.MaxPartitioned ||
		request.Reverse && window.To != asked.To || !request.Reverse && window.From != asked.From {
		return false
	}
	if before := reply.Before; before.Key.IsNode() && (before.Key.Host != host || !before.Right.IsNode()) {
		return false
	}
	for i, item := range reply.Items {
		if item.Key.Host != host || !item.Key.IsValidNode() || !item.Right.IsNode() || !window.Contains(item.Key) ||
			i > 0 && !reply.Items[i-1].Key.Less(item.Key) {
			return false
		}
	}
	return true
}

func (r *reading) hear(host ring.Peer, request *wire.Scan, reply *wire.Scanned) {
	if reply.Window != request.Window {
		r.narrow(reply.Window)
		r.cutters = appendNew(r.cutters, host)
	}
	if reply.Unsure {
		r.unsure = append(r.unsure, host)
	}
	r.record(reply, r.pass)
	// Where there are replicas, those of other hosts stand in for a silent stray's.
	split := len(reply.Partitioned) > 0 && r.Spare == 0 && r.roster.isJustBack(host)
	if split {
		r.splitReplies = append(r.splitReplies, reply)
	}
	for _, stray := range reply.Partitioned {
		if !r.asked[stray] && (r.roster.isWell(stray) || split && r.countsOn(stray)) {
			r.strays = appendNew(r.strays, stray)
		}
	}

	addLead := func(lead ring.Key) {
		if lead.IsNode() && !r.asked[lead.Host] && len(r.leads) < 16*maxAsked {
			r.leads = append(r.leads, lead)
		}
	}
	for _, hint := range reply.Hints {
		addLead(hint)
	}
	addLead(reply.Before.Right)
	for _, item := range reply.Items {
		addLead(item.Right)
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
}

// shrink ends the window at the Want-th record known so far, or at the last one
// before the first gap if that is further. Without it, a short page would ask
// every peer that has a name anywhere after its start.
func (r *reading) shrink() {
	if len(r.claims)+len(r.leads) <= r.Want {
		return
	}
	known := make([]ring.Key, 0, len(r.claims)+len(r.leads))
	for _, c := range r.claims {
		if c.listed && r.Window.Contains(c.Key) {
			known = append(known, c.Key.Before())
		}
	}
	for _, lead := range r.leads {
		if !r.asked[lead.Host] && r.Window.Contains(lead) {
			known = append(known, lead.Before())
		}
	}
	slices.SortFunc(known, ring.Key.Compare)
	if known = slices.Compact(known); len(known) <= r.Want {
		return
	}
	if r.Reverse {
		inGap, _ := slices.BinarySearchFunc(known, r.gaps[len(r.gaps)-1].To, ring.Key.Compare)
		r.narrow(ring.Span{From: known[min(len(known)-r.Want, inGap)]})
	} else {
		covered, _ := slices.BinarySearchFunc(known, r.gaps[0].From.Before(), ring.Key.Compare)
		r.narrow(ring.Span{To: known[max(r.Want, covered)-1].After()})
	}
	r.gaps = r.uncovered(r.Window)
}

// replicasSuffice reports whether all that is left uncovered lies before the
// first replica. A finished write there would have been announced to that
// replica's host, which would have named it.
func (r *reading) replicasSuffice() bool {
	if len(r.Replicas) == 0 || len(r.gaps) != 1 || len(r.silent)+len(r.unsure) > 0 ||
		r.gaps[0].From != r.Window.From || r.gaps[0].To == r.Window.To {
		return false
	}
	return !slices.ContainsFunc(r.Replicas, func(p ring.Peer) bool { return !r.asked[p] }) &&
		!slices.ContainsFunc(r.leads, func(k ring.Key) bool { return !r.asked[k.Host] && r.Window.Contains(k) })
}

func (r *reading) page() Page {
	page := Page{Window: r.Window, Gaps: r.gaps, Cutters: r.cutters}
	page.Items, page.Hosts = r.itemsIn(r.Window)
	if len(r.gaps) > 0 {
		if page.Silent = slices.Concat(r.silent, r.unsure); len(page.Silent) == 0 {
			_, _, page.Silent = r.roster.census()
		}
	}
	return page
}
