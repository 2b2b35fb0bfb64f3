package host

import (
	"context"
	"slices"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/descriptor"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/scan"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

// redirect says how a bucket stands here, and what else this host knows of a window.
func (s server) redirect(id descriptor.ID, window ring.Span, reverse bool) wire.Replica {
	r, held := s.p.table.get(id)
	state := wire.Absent
	switch {
	case held:
		state = r.state()
	case s.p.table.expects(id, window):
		state = wire.Filling
	}
	if state == wire.Decided {
		return wire.Replica{State: state, Leads: r.successors()}
	}
	if held && window.IsEmpty() {
		window = r.Span
	}
	const few = wire.MaxLeads / 8
	leads := slices.Concat(s.p.table.leads(window, reverse, few), s.p.Client.Cached(window, reverse, few))
	seen := map[descriptor.ID]bool{id: true}
	return wire.Replica{State: state, Leads: slices.DeleteFunc(leads, func(d *descriptor.Descriptor) (repeated bool) {
		repeated, seen[d.ID()] = seen[d.ID()], true
		return repeated
	})}
}

// scan answers a search of the graph. The nodes have no payloads, and the descriptors come beside them.
func (s server) scan(from ring.Peer, request *wire.Scan) wire.Message {
	noPayload := func(ring.Key, *wire.Scan) ([]byte, bool) { return nil, true }
	message := scan.Host{Local: s.p.local, Graph: s.p.Base.Graph, Payload: noPayload}.Answer(from, request)
	if reply, ok := message.(*wire.Scanned); ok && !request.Brief {
		// A reply's window is cut by nodes, and the bucket at its near end may begin before them.
		limit := min(request.Limit+2, wire.MaxLeads, max(request.Budget/256, 4))
		reply.Buckets = s.p.table.leads(reply.Window, request.Reverse, limit)
	}
	return message
}

func (s server) examine(from ring.Peer, request *wire.Examine) wire.Message {
	return &wire.Examined{Reports: answerEach(s.p, request.Inquiries, func(q wire.Inquiry, deadline time.Time) (wire.Report, int, error) {
		report := s.report(from, q, deadline)
		return report, wire.WeightOfAll(report.Leads), nil
	})}
}

func (s server) report(from ring.Peer, q wire.Inquiry, deadline time.Time) wire.Report {
	if q.Bucket == (descriptor.ID{}) {
		return wire.Report{Replica: wire.Replica{Leads: s.p.table.buckets(q.Window, q.Reverse, wire.MaxLeads)}}
	}
	r, held := s.p.table.get(q.Bucket)
	if !held {
		return wire.Report{Replica: s.redirect(q.Bucket, q.Window, q.Reverse)}
	}
	now := s.p.local.Env.Now()
	report := wire.Report{
		Replica: wire.Replica{State: r.state()}, Absorbed: slices.Contains(r.absorbed, from), Warm: r.isWarm(s.p.now()),
		Behind: ageOf(r.inStep, now), Horizon: ageOf(r.horizon, now),
	}
	if report.State == wire.Decided {
		report.Leads = slices.DeleteFunc(slices.Clone(r.successors()), func(d *descriptor.Descriptor) bool { return !q.Window.IsEmpty() && !d.Overlaps(q.Window) })
	} else if report.State != wire.Serving {
		report.Leads = s.redirect(q.Bucket, q.Window, q.Reverse).Leads
	}
	_, report.Linked = s.p.Base.Graph.Lookup(s.p.Base.NodeOf(r.From))
	if q.Sum {
		s.sum(&report, &r, q.Window, deadline)
	}
	if q.Own != nil && r.Voters.IndexOf(from) >= 0 {
		s.p.table.note(q.Bucket, func(r *replica) { r.confirm(from) })
		if report.Same = report.Summed && *q.Own == report.Digest; report.Same {
			report.Digest = wire.Digest{}
		} else if report.Summed && r.dirtySince == 0 {
			s.p.agenda.offer(q.Bucket, compare) // the sibling may have a write that never came here
		}
	}
	return report
}

func (s server) sum(report *wire.Report, r *replica, window ring.Span, deadline time.Time) {
	var t *tally
	var err error
	if window.IsEmpty() || window.Covers(r.Span) {
		t, err = rows{s.p}.tallyOf(context.Background(), r, deadline)
	} else {
		t, err = rows{s.p}.measure(context.Background(), window.Intersect(r.Span), deadline)
	}
	// If it has been dropped meanwhile, so may its rows have been.
	if _, held := s.p.table.get(r.ID()); err == nil && held {
		report.Summed, report.Digest, report.Load = true, t.all, t.load
	}
}

// ageOf is how a time travels, so that two clocks need not agree. The zero time has no age.
func ageOf(t, now time.Time) time.Duration {
	if t.IsZero() {
		return 0
	}
	return max(now.Sub(t), time.Millisecond)
}

// horizonOf is the inverse of ageOf for a horizon. No tombstone is collected before its time,
// whatever another host says.
func (p *parts) horizonOf(age time.Duration) time.Time {
	if age == 0 {
		return time.Time{}
	}
	return p.local.Env.Now().Round(0).Add(-max(age, p.Clock.Remembered()))
}
