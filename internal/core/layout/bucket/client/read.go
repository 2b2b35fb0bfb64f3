package client

import (
	"context"
	"slices"

	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/descriptor"
	"github.com/skipgraph/skipgraph/internal/core/query"
	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/scan"
	"github.com/skipgraph/skipgraph/internal/core/wire"
	"github.com/skipgraph/skipgraph/protocol"
)

// maxRun bounds the buckets that are read at once, and maxEmpty those that one page goes
// through without finding a record.
const maxRun, maxEmpty = 256, 1024

// reader reads the pages of one query.
type reader struct {
	client *Client
	base   *records.Base
	q      records.PageQuery
	// holder is set for a mirror.
	holder Holder
	// salt decides among voters that are about equally near.
	salt uint64
}

func (c *Client) newReader(q records.PageQuery) reader {
	q.Limit, q.Brief = min(max(q.Limit, 1), wire.MaxBatch), c.Base.Brief(q)
	return reader{client: c, base: c.Base, q: q, salt: c.local.Env.Uint64()}
}

// ReadPage reads runs of buckets until it has a record, a hole, or the whole window.
func (c *Client) ReadPage(ctx context.Context, q records.PageQuery) (*records.Page, error) {
	r := c.newReader(q)
	// Buckets are two thirds full on average.
	ahead := min(1+3*r.q.Limit/(2*c.Base.Settings().BucketSize), maxRun)
	if q.OneName {
		ahead = 1
	} else if q.Counting {
		ahead = maxRun
	}
	page, rest := &records.Page{}, q.Window
	var found []protocol.Record
	for buckets := 0; !rest.IsEmpty() && buckets < maxEmpty && len(found)+page.Counted+len(page.Holes) == 0; ahead = min(2*ahead, maxRun) {
		parts, err := r.readRun(ctx, rest, c.cache.pastEmpty(rest, q.Reverse, ahead, maxRun))
		if err != nil {
			return nil, err
		}
		for _, p := range parts {
			found = r.add(page, found, p)
			r.noteEmpty(p)
			page.Window, rest = q.Window.CutAt(p.window.Far(q.Reverse), q.Reverse)
		}
		buckets += len(parts)
	}
	page.Records = slices.Values(found)
	if len(found)+page.Counted+len(page.Holes) > 0 {
		page.Items = []wire.Item{{}} // so that the pager does not take it for an empty page
	}
	return page, nil
}

// noteEmpty lets later reads pass a bucket that has only tombstones in their first wave.
func (r reader) noteEmpty(p *part) {
	if empty := len(p.records)+p.counted == 0; p.done && !r.q.OneName && (!empty || p.window == p.bucket.Span && !r.q.Filters()) {
		r.client.cache.noteEmpty(p.bucket, empty)
	}
}

// add puts a part on the page, and returns the page's records.
func (r reader) add(page *records.Page, found []protocol.Record, p *part) []protocol.Record {
	page.Counted += p.counted
	if p.done {
		page.Hosts = ring.Union(page.Hosts, p.bucket.Voters.Hosts()...)
	} else {
		page.Holes, page.Silent = append(page.Holes, p.window), ring.Union(page.Silent, p.absent...)
	}
	if p.unrepaired {
		page.Tolerated = append(page.Tolerated, p.window)
	}
	now := r.base.Local.Env.Now()
	found = slices.Grow(found, len(p.records))
	for _, record := range p.records {
		if record, shown := r.base.Show(r.q, record, now); shown && r.base.Wanted(r.q.Query, records.KeyOf(record)) {
			found = append(found, record)
		}
	}
	return found
}

// readRun returns at least one part, in a row from the near end of a window. If that end gets
// no quorum in time, the part is a hole, with what could be read of it.
func (r reader) readRun(ctx context.Context, window ring.Span, ahead int) ([]*part, error) {
	q, patience := r.q, Usual
	if q.Hasty {
		patience = Hasty
	}
	retry := r.client.newRetrier(patience)
	charted := query.Query{Window: window, Reverse: q.Reverse, Limit: min(4*ahead, chartSize), Trace: q.Trace}
	for {
		run, err := r.client.find(ctx, window, q.Reverse, ahead, q.Trace)
		if err != nil {
			return nil, err
		}
		parts := partsOf(run, window)
		if r.holder != nil {
			if parts, err = r.hold(ctx, parts); err != nil {
				return nil, err
			}
		}
		r.read(ctx, parts)
		if done := inARow(parts, q.Reverse); len(done) > 0 {
			return done, nil
		}
		first := &part{}
		if len(parts) > 0 {
			first = parts[0]
		}
		hole, err := retry.next(ctx, charted, first.obstacle)
		if err != nil {
			return nil, err
		}
		if hole != nil {
			return []*part{r.salvage(ctx, hole, first)}, ctx.Err()
		}
	}
}

func partsOf(run []*descriptor.Descriptor, window ring.Span) []*part {
	parts := make([]*part, len(run))
	for i, b := range run {
		parts[i] = &part{bucket: b, asked: b.Intersect(window)}
	}
	return parts
}

// inARow returns the first parts that were read, as long as each begins where the last ended.
func inARow(parts []*part, reverse bool) []*part {
	for i, p := range parts {
		if !p.done {
			return parts[:i]
		}
		if p.window.Far(reverse) != p.asked.Far(reverse) {
			return parts[:i+1]
		}
	}
	return parts
}

// ReadNames is that of [records.Source].
func (c *Client) ReadNames(ctx context.Context, q records.PageQuery, names []string) ([]*records.Page, error) {
	windows := make([]ring.Span, len(names))
	for i, name := range names {
		windows[i] = ring.SpanOfName(name)
	}
	return c.ReadEach(ctx, q, windows)
}

// ReadEach reads many narrow windows, which are in order, with one message to each host.
// One that this does not cover whole has a nil page, and is for the caller to read by itself.
func (c *Client) ReadEach(ctx context.Context, q records.PageQuery, windows []ring.Span) ([]*records.Page, error) {
	r, pages := c.newReader(q), make([]*records.Page, len(windows))
	// A stale cache is mostly right by the third attempt: first the leads, and then the graph.
	for range 3 {
		plans, err := r.planEach(ctx, windows, pages)
		if err != nil {
			return nil, err
		}
		r.read(ctx, slices.Concat(plans...))
		for i, parts := range plans {
			if len(parts) > 0 && !slices.ContainsFunc(parts, func(p *part) bool { return !p.done || p.window != p.asked }) {
				pages[i] = r.pageOf(windows[i], parts)
			}
		}
	}
	return pages, ctx.Err()
}

// planEach returns the parts of each window that has no page yet. A boundary can fall
// between two publishers of one name, so even a narrow window may have several.
func (r reader) planEach(ctx context.Context, windows []ring.Span, pages []*records.Page) ([][]*part, error) {
	const mostParts = 4
	plans, searching := make([][]*part, len(windows)), true
	for i, window := range windows {
		if pages[i] != nil {
			continue
		}
		if searching {
			found, err := r.client.find(ctx, window, false, 1, r.q.Trace)
			if err != nil {
				return nil, err
			}
			searching = len(found) > 0 // or each window in a hole would cost a search
		}
		if run, rest := r.client.cache.run(window, false, mostParts); rest.IsEmpty() {
			plans[i] = partsOf(run, window)
		}
	}
	return plans, nil
}

func (r reader) pageOf(window ring.Span, parts []*part) *records.Page {
	page := &records.Page{Page: scan.Page{Window: window}}
	var found []protocol.Record
	for _, p := range parts {
		found = r.add(page, found, p)
	}
	page.Records = slices.Values(found)
	return page
}
