package records

import (
	"cmp"
	"context"
	"errors"
	"iter"
	"slices"

	"github.com/skipgraph/skipgraph/internal/core/query"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/scan"
	"github.com/skipgraph/skipgraph/internal/core/wire"
	"github.com/skipgraph/skipgraph/protocol"
)

// FirstPage is small enough for a long listing to begin at once. Among scattered
// names a page costs a request to every host, however few records it has.
const FirstPage = 1024

// PageQuery asks for the near end of a query's window. Its Limit is how many records are
// worth waiting for: a page may have more, or fewer.
type PageQuery struct {
	query.Query
	// OneName is set if the window holds one name alone.
	OneName bool
	// Hasty reports holes after a moment, for a caller that asks again by itself.
	Hasty bool
	// Counting lets a layout count records in place of listing them.
	Counting bool
}

// Page is the records in the near part of a window, in the query's order. Holes may
// grow while Records is read.
type Page struct {
	scan.Page
	Records iter.Seq[protocol.Record]
	// Counted is how many records were counted and not listed.
	Counted int
}

// Source is the part of a layout that listings and watches use.
type Source interface {
	// ReadPage returns every record that was there throughout, unless it is in a hole.
	ReadPage(ctx context.Context, q PageQuery) (*Page, error)
	// ReadNames returns a page for each name, in waves of one message a peer. One that
	// is nil, or has a narrower window, is for the caller to read by itself.
	ReadNames(ctx context.Context, q PageQuery, names []string) ([]*Page, error)
}

// Range yields the records of a query in order, a page at a time. An error ends it, and
// a *scan.PartialError comes after all that could be read.
func Range(ctx context.Context, source Source, q query.Query) iter.Seq2[protocol.Record, error] {
	return func(yield func(protocol.Record, error) bool) {
		if _, err := list(ctx, source, PageQuery{Query: q}, func(r protocol.Record) bool { return yield(r, nil) }); err != nil {
			yield(protocol.Record{}, err)
		}
	}
}

// Get returns each publisher's record of a name, if it lies in the query's window.
func Get(ctx context.Context, source Source, name string, q query.Query) (found []protocol.Record, err error) {
	window := ring.SpanOfName(name)
	if last := len(q.Publishers) - 1; last >= 0 {
		window = ring.Span{From: ring.Key{Name: name, Publisher: q.Publishers[0]}, To: ring.Key{Name: name, Publisher: q.Publishers[last]}.After()}
	}
	q.Narrow(window)
	_, err = list(ctx, source, PageQuery{Query: q, OneName: true}, func(r protocol.Record) bool {
		found = append(found, r)
		return true
	})
	return found, err
}

// GetMany is Get for names that are in order, each once. It returns the records by name.
func GetMany(ctx context.Context, source Source, names []string, q query.Query) (map[string][]protocol.Record, error) {
	found := make(map[string][]protocol.Record, len(names))
	var partial scan.PartialError
	pageQuery := PageQuery{Query: q}
	pageQuery.Limit = FirstPage
	for chunk := range slices.Chunk(names, wire.MaxBatch) {
		pages, err := source.ReadNames(ctx, pageQuery, chunk)
		if err != nil {
			return found, err
		}
		for i, name := range chunk {
			if page := pages[i]; page != nil && page.Window == ring.SpanOfName(name) {
				found[name] = slices.Collect(page.Records)
				partial.Add(&page.Page, page.Window)
				continue
			}
			found[name], err = Get(ctx, source, name, q)
			if missed, ok := errors.AsType[*scan.PartialError](err); ok {
				partial.Add(&scan.Page{Holes: missed.Holes, Silent: missed.Peers}, ring.AllNames)
			} else if err != nil {
				return found, err
			}
		}
	}
	return found, partial.OrNil()
}

// Count returns how many records Range would yield with no limit. The hosts may do the
// counting, and then this peer's filter and validator are not asked.
func Count(ctx context.Context, source Source, q query.Query) (int, error) {
	q.Brief, q.Reverse, q.Limit = true, false, 0
	return list(ctx, source, PageQuery{Query: q, Counting: q.HostsCanFilter()}, func(protocol.Record) bool { return true })
}

// list returns no error once emit has refused a record.
func list(ctx context.Context, source Source, q PageQuery, emit func(protocol.Record) bool) (count int, err error) {
	pager := scan.Pager{Window: q.Window.Intersect(ring.AllNames), Reverse: q.Reverse}
	// left is what remains of the whole listing's limit, and from here on q's is that of a page.
	left := q.Limit
	q.Limit = min(cmp.Or(left, FirstPage), wire.MaxBatch)
	var partial scan.PartialError
	var size int64
	for first := true; !pager.Done(); first = false {
		page, err := ReadPage(ctx, source, &pager, q)
		if err != nil {
			return count, err
		}
		count += page.Counted
		for r := range page.Records {
			if count++; !emit(r) {
				return count, nil
			}
			if size += SizeOf(r); left == 1 || q.MaxBytes > 0 && size >= q.MaxBytes {
				partial.Add(&page.Page, upTo(page.Window, KeyOf(r), q.Reverse))
				return count, partial.OrNil()
			}
			left = max(left-1, 0)
		}
		partial.Add(&page.Page, page.Window)
		pager.Pass(&page.Page)
		// A page that falls short of a limit was thinned by tombstones or a filter.
		if q.Limit = min(4*q.Limit, wire.MaxBatch); left > 0 && first {
			q.Limit = min(q.Limit, 2*left)
		}
	}
	return count, partial.OrNil()
}

// ReadPage returns the pager's next page, and the same one again until that is passed.
func ReadPage(ctx context.Context, source Source, pager *scan.Pager, q PageQuery) (*Page, error) {
	q.Window = pager.Window
	page, err := source.ReadPage(ctx, q)
	if err == nil {
		pager.Check(&page.Page)
	}
	return page, err
}

// upTo returns the part of a window that has been read on reaching a record.
func upTo(window ring.Span, last ring.Key, reverse bool) ring.Span {
	if reverse {
		return ring.Span{From: last.Before(), To: window.To}
	}
	return ring.Span{From: window.From, To: last.After()}
}
