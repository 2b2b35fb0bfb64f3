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
	r := l.newReader(q)
	nodes, err := r.Read(ctx, q.Query)
	return pageOf(l.base, r.mark(nodes), q), err
}

func (l *Layout) ReadNames(ctx context.Context, q records.PageQuery, names []string) (pages []*records.Page, err error) {
	q.Brief = l.base.Brief(q)
	r := l.newReader(q)
	all, err := r.ReadNames(ctx, q.Query, names)
	for _, nodes := range all {
		pages = append(pages, pageOf(l.base, r.mark(nodes), q))
	}
	return pages, err
}

// reader is one read of the graph.
type reader struct {
	scan.Reader
	layout *Layout
	// stranded is set once a host has said that it is.
	stranded bool
}

func (l *Layout) newReader(q records.PageQuery) *reader {
	r := &reader{Reader: scan.Reader{Local: l.base.Local, Graph: l.base.Graph, Hasty: q.Hasty}, layout: l}
	r.Heard = func(reply *wire.Scanned) (enough bool) {
		r.stranded = r.stranded || reply.Stranded
		return false
	}
	return r
}

// mark makes all of a page a hole if this peer, or one that it has read from, has heard from no member of its last run.
func (r *reader) mark(nodes scan.Page) scan.Page {
	unheard := r.layout.unheard.Load()
	if nodes.Window.IsEmpty() || unheard == nil && !r.stranded {
		return nodes
	}
	if nodes.Holes = []ring.Span{nodes.Window}; unheard != nil {
		nodes.Silent = *unheard
	}
	return nodes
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
