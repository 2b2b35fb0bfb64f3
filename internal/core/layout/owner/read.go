package owner

import (
	"context"
	"slices"

	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/scan"
	"github.com/skipgraph/skipgraph/internal/core/wire"
	"github.com/skipgraph/skipgraph/protocol"
)

func (l *Layout) ReadPage(ctx context.Context, q records.PageQuery) (*records.Page, error) {
	q.Brief = l.base.Brief(q)
	nodes, err := l.reader(q).Read(ctx, q.Query)
	return pageOf(l.base, l.markUnheard(nodes), q), err
}

func (l *Layout) ReadNames(ctx context.Context, q records.PageQuery, names []string) (pages []*records.Page, err error) {
	q.Brief = l.base.Brief(q)
	all, err := l.reader(q).ReadNames(ctx, q.Query, names)
	for _, nodes := range all {
		pages = append(pages, pageOf(l.base, l.markUnheard(nodes), q))
	}
	return pages, err
}

// markUnheard makes all of a page a hole while no member of the last run has answered.
func (l *Layout) markUnheard(nodes scan.Page) scan.Page {
	if unheard := l.unheard.Load(); unheard != nil && !nodes.Window.IsEmpty() {
		nodes.Holes, nodes.Silent = []ring.Span{nodes.Window}, *unheard
	}
	return nodes
}

func (l *Layout) reader(q records.PageQuery) scan.Reader {
	return scan.Reader{Local: l.base.Local, Graph: l.base.Graph, Hasty: q.Hasty}
}

// pageOf turns a page of nodes into a page of records. It checks no signature: each record
// comes from its publisher, over an authenticated stream.
func pageOf(base *records.Base, nodes scan.Page, q records.PageQuery) *records.Page {
	page := &records.Page{Page: nodes}
	var items []wire.Item
	for _, item := range nodes.Items {
		switch {
		case len(item.Payload) == 0: // its record is being deleted, or was not asked for
		case item.Key.Host != item.Key.Publisher:
			base.Local.ReportMisbehaviour(item.Key.Host, "it served another publisher's record")
		case base.Wanted(q.Query, item.Key):
			items = append(items, item)
		}
	}
	if q.Reverse {
		slices.Reverse(items)
	}
	page.Records = func(yield func(protocol.Record) bool) {
		now := base.Local.Env.Now()
		for _, item := range items {
			key := item.Key
			r, err := protocol.ParseBody(key.Name, key.Publisher.PeerID(), item.Payload)
			if withheld := r.ValueHash != nil && !q.Brief; err != nil || withheld {
				base.Local.ReportMisbehaviour(key.Host, "it served a record that is malformed, or lacks its value")
				page.Holes = append(page.Holes, ring.Span{From: key.Before(), To: key.After()})
				page.Silent = append(page.Silent, key.Host)
				continue
			}
			if r, shown := base.Show(q, r, now); shown && !yield(r) {
				return
			}
		}
	}
	return page
}

// payload returns the stored body of an own node's record, for a [scan.Host]. It parses
// the body first, since a reader would ban this peer for serving a damaged one.
func (l *Layout) payload(node ring.Key, request *wire.Scan) ([]byte, bool) {
	body, err := l.base.DB.Store.Body(context.Background(), node)
	var r protocol.Record
	if err == nil && body != nil {
		r, err = protocol.ParseBody(node.Name, node.Publisher.PeerID(), body)
	}
	switch {
	case err != nil:
		l.base.Local.Log.Error("cannot read a record", "name", node.Name, "err", err)
		return nil, false
	case body == nil || !l.base.Serves(r):
		return nil, true
	case request.Brief:
		return r.Brief().AppendBody(nil), true
	}
	return body, true
}
