package mirror

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"github.com/skipgraph/skipgraph/internal/core/query"
	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/scan"
	"github.com/skipgraph/skipgraph/internal/core/store"
	"github.com/skipgraph/skipgraph/internal/core/wire"
	"github.com/skipgraph/skipgraph/protocol"
)

// ErrNotMirrored means that a question for the mirror is about names outside it.
var ErrNotMirrored = errors.New("this peer does not mirror all of those names")

// Shelf is some rows on this peer's disk that a read may use.
type Shelf struct {
	Scan store.Scanner
	Pick func(key ring.Key, e store.Entry) bool
}

// Source returns what answers a query: the mirror if it is Local, and otherwise the hosts, with their holes filled from here.
func (m *Mirror) Source(q query.Query) records.Source {
	if q.Local {
		return localSource{m}
	}
	return filledSource{m}
}

type localSource struct{ m *Mirror }

// ReadPage marks as a hole what the mirror has never had whole.
func (s localSource) ReadPage(ctx context.Context, q records.PageQuery) (*records.Page, error) {
	holes, err := s.m.vouch(q.Query)
	if err != nil {
		return nil, err
	}
	page := &records.Page{Page: scan.Page{Window: q.Window}, Records: slices.Values([]protocol.Record(nil))}
	page.Holes = holes
	return page, s.m.fill(ctx, q, page, []ring.Span{q.Window})
}

func (localSource) ReadNames(_ context.Context, _ records.PageQuery, names []string) ([]*records.Page, error) {
	return make([]*records.Page, len(names)), nil // a read of each by itself costs no more
}

type filledSource struct{ m *Mirror }

func (s filledSource) ReadPage(ctx context.Context, q records.PageQuery) (*records.Page, error) {
	page, err := s.m.layout.ReadPage(ctx, q)
	if err != nil || len(page.Holes) == 0 {
		return page, err
	}
	return page, s.m.fill(ctx, q, page, page.Holes)
}

func (s filledSource) ReadNames(ctx context.Context, q records.PageQuery, names []string) ([]*records.Page, error) {
	pages, err := s.m.layout.ReadNames(ctx, q, names)
	for _, page := range pages {
		if err == nil && page != nil && len(page.Holes) > 0 {
			err = s.m.fill(ctx, q, page, page.Holes)
		}
	}
	return pages, err
}

func (m *Mirror) shelves() []Shelf {
	shelves := m.layout.Own()
	if m.copy == nil {
		return shelves
	}
	now := m.base.Local.Env.Now()
	return append(shelves, Shelf{m.copy.store.ScannerOf(store.Mirror), func(_ ring.Key, e store.Entry) bool { return rowOf(e).stands(now) }})
}

// fill adds to a page the versions that this peer has in some spans. It may narrow the page's window.
func (m *Mirror) fill(ctx context.Context, q records.PageQuery, page *records.Page, spans []ring.Span) error {
	var held []protocol.Record
	for _, shelf := range m.shelves() {
		left := min(max(q.Limit, 16), wire.MaxBatch)
		hull := spans[0]
		for _, span := range spans {
			hull = hull.Hull(span)
		}
		err := shelf.Scan(ctx, hull.WholeRecords().Intersect(page.Window), q.Reverse, func(key ring.Key, e store.Entry) bool {
			if shelf.Pick(key, e) && ring.AnyContains(spans, key) {
				held = append(held, e.Record)
			}
			// A long value counts for several rows.
			if left -= 1 + len(e.Value)/1024; left <= 0 {
				page.Window, _ = page.Window.CutAt(ring.SpanOfRecord(key).Far(q.Reverse), q.Reverse)
				page.Items = append(page.Items, wire.Item{}) // so that the pager does not take it for an empty page
			}
			return left > 0
		})
		if err != nil {
			return err
		}
	}
	page.Records = slices.Values(m.show(q, page.Window, slices.AppendSeq(held, page.Records)))
	return ctx.Err()
}

// show returns what a query gets for the newest of some versions of each record in a window.
func (m *Mirror) show(q records.PageQuery, window ring.Span, versions []protocol.Record) (shown []protocol.Record) {
	slices.SortStableFunc(versions, func(a, b protocol.Record) int {
		return cmp.Or(records.KeyOf(a).Compare(records.KeyOf(b)), cmp.Compare(b.Seq, a.Seq), endsFirst(a, b), records.CompareVersions(&b, &a))
	})
	now := m.base.Local.Env.Now()
	for _, r := range slices.CompactFunc(versions, func(a, b protocol.Record) bool { return records.KeyOf(a) == records.KeyOf(b) }) {
		key := records.KeyOf(r)
		if !window.Contains(key) || !m.base.Wanted(q.Query, key) || isUnsigned(r) {
			continue
		}
		if r, visible := m.base.Show(q, r, now); visible {
			shown = append(shown, r)
		}
	}
	if q.Reverse {
		slices.Reverse(shown)
	}
	return shown
}

// isUnsigned holds for the mark of a delete under owner placement, which has no tombstones.
func isUnsigned(r protocol.Record) bool { return r.Deleted && len(r.Signature) == 0 }

// endsFirst puts such a mark before the version that it has the number of.
func endsFirst(a, b protocol.Record) int {
	switch {
	case isUnsigned(a) == isUnsigned(b):
		return 0
	case isUnsigned(a):
		return -1
	}
	return 1
}
