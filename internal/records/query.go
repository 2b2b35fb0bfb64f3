package records

import (
	"cmp"
	"context"
	"iter"
	"slices"

	"github.com/skipgraph/skipgraph/internal/ring"
	"github.com/skipgraph/skipgraph/internal/scan"
	"github.com/skipgraph/skipgraph/internal/wire"
	"github.com/skipgraph/skipgraph/protocol"
)

const (
	// firstPage is small enough for a long listing to begin at once. Among scattered
	// names a page costs a request to every host, however few records it has.
	firstPage = 1024
	// decodeAhead is how many records have their signatures checked at a time.
	decodeAhead = 256
)

var allNames = ring.Span{From: ring.FirstName, To: ring.End}

// Query selects records. A Limit of zero is none, and a zero Publisher is any.
type Query struct {
	Window    ring.Span
	Reverse   bool
	Limit     int
	Publisher ring.Peer
	// Brief lets records come without their values.
	Brief bool
	Trace *scan.Trace
}

// Range yields the records of a query in order, a page at a time. An error ends
// it, and a *scan.PartialError comes after all that could be read.
func (ix *Index) Range(ctx context.Context, q Query) iter.Seq2[protocol.Record, error] {
	return func(yield func(protocol.Record, error) bool) {
		err := ix.list(ctx, q, nil, func(r protocol.Record) bool { return yield(r, nil) })
		if err != nil {
			yield(protocol.Record{}, err)
		}
	}
}

// Get returns each publisher's record of a name, if it lies in the query's
// window or the query has none.
func (ix *Index) Get(ctx context.Context, name string, q Query) ([]protocol.Record, error) {
	window := ring.Span{From: ring.Key{Name: name}, To: ring.Key{Name: name + "\x00"}}
	if q.Window != (ring.Span{}) {
		window = window.Intersect(q.Window)
	}
	q.Window = window
	var replicas []ring.Peer
	if ix.hybrid() {
		replicas = ix.cfg.Placement.Known(name, ix.cfg.Replicas, ix.skip)
	}
	var found []protocol.Record
	err := ix.list(ctx, q, replicas, func(r protocol.Record) bool {
		found = append(found, r)
		return true
	})
	return found, err
}

// spare is how many peers may be silent with every record still seen.
func (ix *Index) spare() int {
	if !ix.hybrid() {
		return 0
	}
	return min(ix.cfg.Replicas, ix.cfg.Successors) - 1
}

// brief reports whether values may stay on their hosts. A validator may want to see them.
func (ix *Index) brief(q Query) bool { return q.Brief && ix.cfg.Validate == nil }

func (ix *Index) pagerOf(q Query) pager {
	return pager{Query: scan.Query{Window: q.Window.Intersect(allNames), Reverse: q.Reverse, Want: firstPage, Brief: ix.brief(q), Trace: q.Trace}}
}

// list returns no error once emit has refused a record.
func (ix *Index) list(ctx context.Context, q Query, replicas []ring.Peer, emit func(protocol.Record) bool) error {
	pages := ix.pagerOf(q)
	pages.Spare, pages.Replicas = ix.spare(), replicas
	if q.Limit > 0 {
		pages.Want = q.Limit
	}
	var partial scan.PartialError
	emitted := 0
	for first := true; !pages.done(); first = false {
		page, err := pages.read(ctx, ix.reader)
		if err != nil {
			return err
		}
		left := 0
		if q.Limit > 0 {
			left = q.Limit - emitted
		}
		for r := range ix.decode(&page, q, left) {
			if !emit(r) {
				return nil
			}
			if emitted++; emitted == q.Limit {
				partial.Add(&page, upTo(page.Window, keyOf(r), q.Reverse))
				return partial.OrNil()
			}
		}
		partial.Add(&page, page.Window)
		pages.pass(page)
		// A page that falls short of a limit was thinned by tombstones or a filter.
		if pages.Want = min(4*pages.Want, wire.MaxBatch); q.Limit > 0 && first {
			pages.Want = min(pages.Want, 2*(q.Limit-emitted))
		}
	}
	return partial.OrNil()
}

// upTo returns the part of a window that has been read on reaching a record.
func upTo(window ring.Span, last ring.Key, reverse bool) ring.Span {
	if reverse {
		return ring.Span{From: last.Before(), To: window.To}
	}
	return ring.Span{From: window.From, To: last.After()}
}

// decode yields a page's records in the query's order. Checking signatures is
// most of the cost, so it goes no further ahead than the records wanted. A
// record of which there are only forged copies adds a gap to the page.
func (ix *Index) decode(page *scan.Page, q Query, wanted int) iter.Seq[protocol.Record] {
	var groups [][]wire.Item
	for items := page.Items; len(items) > 0; {
		size := 1
		for size < len(items) && items[size].Key.Before() == items[0].Key.Before() {
			size++
		}
		if publisher := items[0].Key.Publisher; (q.Publisher.IsZero() || publisher == q.Publisher) &&
			(publisher == ix.cfg.Self || ix.cfg.Allow(publisher)) {
			groups = append(groups, items[:size])
		}
		items = items[size:]
	}
	if q.Reverse {
		slices.Reverse(groups)
	}
	if wanted == 0 || wanted > decodeAhead {
		wanted = decodeAhead
	}

	return func(yield func(protocol.Record) bool) {
		now := ix.env.Now()
		versions := make([]version, min(wanted, len(groups)))
		for chunk := range slices.Chunk(groups, wanted) {
			pick := func(i int) { versions[i] = ix.newest(chunk[i], ix.brief(q)) }
			if ix.hybrid() {
				inParallel(len(chunk), pick)
			}
			for i, group := range chunk {
				if !ix.hybrid() {
					pick(i)
				}
				v := &versions[i]
				for _, liar := range v.liars {
					ix.cfg.Caught(liar, "it served a record that its publisher did not sign")
				}
				if key := group[0].Key; !v.found && len(v.liars) > 0 && ix.hybrid() {
					page.Holes = append(page.Holes, ring.Span{From: key.Before(), To: key.After()})
					page.Silent = append(page.Silent, v.liars...)
				}
				if v.found && !v.Deleted && !expired(v.Record, now) && ix.validate(v.Record) == nil && !yield(v.Record) {
					return
				}
			}
		}
	}
}

// version is the newest genuine copy of a record among its replicas.
type version struct {
	protocol.Record
	found bool
	liars []ring.Peer
}

func (ix *Index) newest(replicas []wire.Item, brief bool) (v version) {
	type candidate struct {
		protocol.Record
		host ring.Peer
		// trusted copies come from this peer's store, or from their publisher over
		// an authenticated stream.
		trusted bool
	}
	candidates := make([]candidate, 0, 4)
	for _, item := range replicas {
		if len(item.Payload) == 0 {
			continue
		}
		key := item.Key
		r, err := protocol.ParseBody(key.Name, idOf(key.Publisher), item.Payload)
		// A signature holds without the value too, so withholding that is a lie of its own.
		if err != nil || !ix.hybrid() && key.Publisher != key.Host || r.ValueHash != nil && !brief {
			v.liars = append(v.liars, key.Host)
			continue
		}
		c := candidate{r, key.Host, key.Host == key.Publisher || key.Host == ix.cfg.Self}
		if candidates = append(candidates, c); c.trusted {
			candidates[0], candidates[len(candidates)-1] = c, candidates[0]
		}
	}
	slices.SortStableFunc(candidates, func(a, b candidate) int { return cmp.Compare(b.Seq, a.Seq) })
	for _, c := range candidates {
		if c.trusted || ix.cfg.Verify(c.Record) == nil {
			v.Record, v.found = c.Record, true
			break
		}
		v.liars = append(v.liars, c.host)
	}
	return v
}

// payload returns what a range carries for an own node.
func (ix *Index) payload(node ring.Key, brief bool) ([]byte, bool) {
	body, err := ix.body(node, brief)
	if err != nil {
		ix.cfg.Log.Error("cannot read a record", "err", err)
	}
	return body, err == nil && !(ix.hybrid() && node.Publisher != ix.cfg.Self && ix.quarantined())
}

func (ix *Index) body(node ring.Key, brief bool) ([]byte, error) {
	body, err := ix.cfg.Store.Body(context.Background(), node)
	if err != nil || body == nil || !brief {
		return body, err
	}
	r, err := protocol.ParseBody(node.Name, idOf(node.Publisher), body)
	return r.Brief().AppendBody(nil), err
}

type pager struct {
	scan.Query
	place scan.Pager
}

func (p *pager) done() bool { return p.Window.IsEmpty() }

func (p *pager) read(ctx context.Context, reader scan.Reader) (scan.Page, error) {
	page, err := reader.Read(ctx, p.Query)
	p.place.Window, p.place.Reverse = p.Window, p.Reverse
	p.place.Check(&page)
	return page, err
}

func (p *pager) pass(page scan.Page) {
	p.place.Pass(&page)
	p.Window = p.place.Window
}
