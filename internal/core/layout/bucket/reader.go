package bucket

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/member"
	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/scan"
	"github.com/skipgraph/skipgraph/internal/core/timing"
	"github.com/skipgraph/skipgraph/internal/core/wire"
	"github.com/skipgraph/skipgraph/protocol"
)

const (
	// maxRun bounds the buckets that are read at once, and maxEmpty those that one page
	// goes through without finding a record.
	maxRun, maxEmpty = 256, 1024
	// promptAfter is the number of failed attempts after which a caller has the replicas
	// look at the graph again.
	promptAfter = 2
)

// reader reads pages from the buckets. It runs on its caller's task.
type reader struct {
	base   *records.Base
	caller *caller
	dir    *directory
	post   courier
	size   int
}

// page reads runs of buckets until it has a record, a hole, or the whole window.
func (r reader) page(ctx context.Context, q records.PageQuery) (*records.Page, error) {
	q.Limit, q.Brief = min(max(q.Limit, 1), wire.MaxBatch), r.base.Brief(q)
	// Buckets are two thirds full on average.
	ahead := min(1+3*q.Limit/(2*r.size), maxRun)
	if q.OneName {
		ahead = 1
	} else if q.Counting {
		ahead = maxRun
	}
	page, rest := &records.Page{}, q.Window
	var found []protocol.Record
	for buckets := 0; !rest.IsEmpty() && buckets < maxEmpty && len(found)+page.Counted+len(page.Holes) == 0; ahead = min(2*ahead, maxRun) {
		parts, err := r.readRun(ctx, q, rest, ahead)
		if err != nil {
			return nil, err
		}
		for _, p := range parts {
			found = r.add(page, found, p, q)
			_, rest = cutAt(rest, far(p.window, q.Reverse), q.Reverse)
			page.Window, _ = cutAt(q.Window, far(p.window, q.Reverse), q.Reverse)
		}
		buckets += len(parts)
	}
	if page.Records = slices.Values(found); len(found)+page.Counted > 0 {
		page.Items = []wire.Item{{}} // so that the pager does not take it for an empty page
	}
	return page, nil
}

// add puts a part on the page, and returns the page's records.
func (r reader) add(page *records.Page, found []protocol.Record, p *part, q records.PageQuery) []protocol.Record {
	page.Counted += p.counted
	page.Hosts = union(page.Hosts, p.hosts)
	if p.hole {
		page.Holes, page.Silent = append(page.Holes, p.window), union(page.Silent, p.silent)
	} else if p.unrepaired {
		page.Tolerated = append(page.Tolerated, p.window)
	}
	now := r.base.Local.Env.Now()
	found = slices.Grow(found, len(p.records))
	for _, record := range p.records {
		if record, shown := r.base.Show(q, record, now); shown && r.base.Wanted(q.Query, records.KeyOf(record)) {
			found = append(found, record)
		}
	}
	return found
}

func union(peers, more []ring.Peer) []ring.Peer {
	for _, p := range more {
		if !slices.Contains(peers, p) {
			peers = append(peers, p)
		}
	}
	return peers
}

// readRun returns at least one part, in a row from the near end of a window. If the first
// bucket gives no quorum in time, that is a hole with what could be read of it.
func (r reader) readRun(ctx context.Context, q records.PageQuery, window ring.Span, ahead int) ([]*part, error) {
	local := r.base.Local
	var waited time.Duration
	var liars []ring.Peer
	for attempt := 0; !local.Stopped(); attempt++ {
		run, none, err := r.dir.cover(ctx, window, q.Reverse, ahead, q.Trace)
		if err != nil {
			return nil, err
		}
		parts := plan(run, window, q.Reverse)
		r.read(ctx, q, parts)
		if done := inARow(parts, q.Reverse); len(done) > 0 {
			return done, nil
		}
		if err := ctx.Err(); err != nil {
			return nil, err
		}
		first := &part{window: none.window.Intersect(window), hosts: none.owners, silent: none.silent}
		if len(parts) > 0 {
			first = parts[0]
			liars = union(liars, first.liars)
		} else if none.certain && !first.window.IsEmpty() && len(liars) == 0 {
			return []*part{first}, nil
		}
		if waited >= timing.UnsureWait || waited >= timing.SilentWait && (q.Hasty || r.allFailing(first.silent)) {
			first.silent = union(first.silent, liars)
			return []*part{r.salvage(ctx, q, first, window)}, ctx.Err()
		}
		// Each time, since attempts may go to and fro between a bucket that has retired and
		// the one on its left, which has yet to see that.
		if attempt >= promptAfter && len(parts) > 0 {
			r.caller.tell(ctx, wire.Open, bucket{start: first.bucket.start, hosts: first.hosts})
		}
		// The second bucket shows where the first ends, should that be a hole.
		if ahead = 2; attempt > 0 {
			pause := timing.ReadRetry.After(attempt - 1)
			if err := local.Env.Sleep(ctx, pause); err != nil {
				return nil, err
			}
			waited += pause
		}
	}
	return nil, member.ErrStopped
}

// allFailing reports whether more waiting would only be for peers that keep missing replies.
func (r reader) allFailing(silent []ring.Peer) bool {
	return len(silent) > r.caller.rule.minority() && !slices.ContainsFunc(silent, func(p ring.Peer) bool { return !r.base.Local.Members.Status(p).Failing })
}

// plan gives each bucket its part of a window. The last one gets all that is left, since
// only its replicas know where it ends.
func plan(run []bucket, window ring.Span, reverse bool) []*part {
	parts := make([]*part, len(run))
	for i, b := range run {
		if i == len(run)-1 && !reverse {
			b.end = ring.End
		}
		// The cache may have changed while the run was read from it, so its buckets may overlap.
		parts[i] = &part{bucket: run[i]}
		parts[i].asked, window = cutAt(window, far(b.span(), reverse), reverse)
	}
	return parts
}

// inARow returns the first parts that were read, as long as each begins where the last ended.
func inARow(parts []*part, reverse bool) []*part {
	for i, p := range parts {
		if !p.done {
			return parts[:i]
		}
		if far(p.window, reverse) != far(p.asked, reverse) {
			return parts[:i+1]
		}
	}
	return parts
}

// nearestFirst orders hosts by how soon they can be expected to answer.
func (r reader) nearestFirst(hosts []ring.Peer) []ring.Peer {
	type candidate struct {
		host ring.Peer
		wait time.Duration
	}
	candidates := make([]candidate, len(hosts))
	for i, host := range hosts {
		if candidates[i].host = host; host == r.base.Local.Self {
			continue
		}
		s := r.base.Local.Members.Status(host)
		if candidates[i].wait = cmp.Or(s.RoundTrip, timing.MinHedge); s.Late || s.Failing || s.Excluded || s.State == member.Suspect {
			candidates[i].wait += timing.Request
		}
	}
	slices.SortStableFunc(candidates, func(a, b candidate) int { return cmp.Compare(a.wait, b.wait) })
	hosts = make([]ring.Peer, len(hosts))
	for i, c := range candidates {
		hosts[i] = c.host
	}
	return hosts
}

// readEach reads many narrow windows, which are in order, with one message to each host.
// One that this does not cover whole has a nil page, and is for the caller to read by itself.
func (r reader) readEach(ctx context.Context, q records.PageQuery, windows []ring.Span) ([]*records.Page, error) {
	q.Limit, q.Brief = min(max(q.Limit, 1), wire.MaxBatch), r.base.Brief(q)
	pages := make([]*records.Page, len(windows))
	// A stale directory is right by the third attempt: the cache, then a guess, then the graph.
	for range 3 {
		plans, err := r.planEach(ctx, q, windows, pages)
		if err != nil {
			return nil, err
		}
		r.read(ctx, q, slices.DeleteFunc(slices.Concat(plans...), func(p *part) bool { return p.done }))
		for i, parts := range plans {
			if len(parts) > 0 && !slices.ContainsFunc(parts, func(p *part) bool { return !p.done || p.window != p.asked }) {
				pages[i] = r.pageOf(windows[i], parts, q)
			}
		}
	}
	return pages, ctx.Err()
}

// planEach returns the parts of each window that has no page yet. A boundary can fall
// between two publishers of one name, so even a narrow window may have several.
// It reads the graph from right to left, so that one read brings the buckets of many windows.
func (r reader) planEach(ctx context.Context, q records.PageQuery, windows []ring.Span, pages []*records.Page) ([][]*part, error) {
	const mostParts = 4
	plans := make([][]*part, len(windows))
	var void listing // where there is no bucket
	for i, window := range slices.Backward(windows) {
		if pages[i] != nil {
			continue
		}
		if !void.certain {
			left, none, err := r.dir.cover(ctx, ring.Span{From: ring.FirstName, To: window.To}, true, 1, q.Trace)
			if err != nil {
				return nil, err
			} else if len(left) == 0 {
				void = none
			}
		}
		if void.certain && void.window.Intersect(window) == window {
			plans[i] = []*part{{done: true, asked: window, window: window}}
			continue
		}
		run, _, err := r.dir.cover(ctx, window, false, mostParts, q.Trace)
		if err != nil {
			return nil, err
		}
		plans[i] = plan(run, window, false)
	}
	return plans, nil
}

func (r reader) pageOf(window ring.Span, parts []*part, q records.PageQuery) *records.Page {
	page := &records.Page{Page: scan.Page{Window: window}}
	var found []protocol.Record
	for _, p := range parts {
		found = r.add(page, found, p, q)
	}
	page.Records = slices.Values(found)
	return page
}
