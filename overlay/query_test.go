package overlay_test

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipgraph/skipgraph/overlay"
	"github.com/skipgraph/skipgraph/overlay/overlaytest"
	"github.com/skipgraph/skipgraph/protocol"
)

// row is what a sorted slice can say of a record.
type row struct {
	name      string
	publisher peer.ID
	value     string
	folder    bool
}

func (r row) String() string {
	return fmt.Sprintf("%.12q@%s=%q", r.name, r.publisher.ShortString(), r.value)
}

func rowOf(r overlay.Record) row { return row{r.Name, r.Publisher, string(r.Value), r.Folder} }

func rowsOf(records []overlay.Record) (rows []row) {
	for _, r := range records {
		rows = append(rows, rowOf(r))
	}
	return rows
}

// question is a query that can be put to a node and to a sorted slice.
type question struct {
	Prefix, Delimiter  string
	Bounds             map[string]string
	Publisher          peer.ID
	Reverse, NamesOnly bool
	Limit              int
}

var bounds = map[string]struct {
	option func(string) overlay.QueryOption
	holds  func(name, bound string) bool
}{
	">":  {overlay.GT, func(name, bound string) bool { return name > bound }},
	">=": {overlay.GTE, func(name, bound string) bool { return name >= bound }},
	"<":  {overlay.LT, func(name, bound string) bool { return name < bound }},
	"<=": {overlay.LTE, func(name, bound string) bool { return name <= bound }},
}

func (q question) options() []overlay.QueryOption {
	options := []overlay.QueryOption{overlay.Prefix(q.Prefix), overlay.Delimiter(q.Delimiter), overlay.Publisher(q.Publisher), overlay.Limit(q.Limit)}
	for sign, bound := range q.Bounds {
		options = append(options, bounds[sign].option(bound))
	}
	if q.Reverse {
		options = append(options, overlay.Reverse())
	}
	if q.NamesOnly {
		options = append(options, overlay.NamesOnly())
	}
	return options
}

func (q question) answer(sorted []row) (rows []row) {
	for _, r := range sorted {
		rest, keep := strings.CutPrefix(r.name, q.Prefix)
		for sign, bound := range q.Bounds {
			keep = keep && bounds[sign].holds(r.name, bound)
		}
		if !keep || q.Publisher != "" && r.publisher != q.Publisher {
			continue
		}
		if q.NamesOnly {
			r.value = ""
		}
		if i := strings.Index(rest, q.Delimiter); q.Delimiter != "" && i >= 0 {
			r = row{name: q.Prefix + rest[:i] + q.Delimiter, folder: true}
		}
		rows = append(rows, r)
	}
	rows = slices.Compact(rows)
	if q.Reverse {
		slices.Reverse(rows)
	}
	if q.Limit > 0 {
		rows = rows[:min(q.Limit, len(rows))]
	}
	return rows
}

// suite is a network and the sorted slice that it should behave like.
type suite struct {
	*rand.Rand
	peers  []*overlaytest.Peer
	sorted []row
}

func newSuite(t *testing.T, p placement) *suite {
	s, net := &suite{Rand: rand.New(rand.NewPCG(1, 2))}, p.network(t, 8)
	for i, publisher := range net.Peers {
		names := []string{strings.Repeat("\xff", protocol.MaxName-i%2), strings.Repeat("a", protocol.MaxName)}
		for range 60 {
			names = append(names, s.text(1, 5))
		}
		slices.Sort(names)
		var entries []overlay.Entry
		for _, name := range slices.Compact(names) {
			entries = append(entries, overlay.Entry{Name: name, Value: fmt.Append(nil, i, len(name))})
			s.sorted = append(s.sorted, row{name: name, publisher: publisher.ID(), value: fmt.Sprint(i, len(name))})
		}
		must(t, publisher.PutMany(within(t, time.Minute), entries))
	}
	slices.SortFunc(s.sorted, func(a, b row) int { return cmp.Or(cmp.Compare(a.name, b.name), cmp.Compare(a.publisher, b.publisher)) })
	net.Add(overlay.WithClientMode())
	s.peers = net.Peers
	return s
}

// text draws from few bytes, the extremes among them, so that names collide.
func (s *suite) text(shortest, longest int) string {
	b := make([]byte, shortest+s.IntN(longest-shortest+1))
	for i := range b {
		b[i] = "\x00/ab\xff"[s.IntN(5)]
	}
	return string(b)
}

func (s *suite) node() *overlay.Node { return s.peers[s.IntN(len(s.peers))].Node }

func (s *suite) question() question {
	q := question{
		Prefix: s.text(0, s.IntN(3)), Delimiter: []string{"", "", "/", "a/", "\xff"}[s.IntN(5)], Bounds: map[string]string{},
		Reverse: s.IntN(2) == 0, NamesOnly: s.IntN(3) == 0, Limit: s.IntN(2) * s.IntN(30),
	}
	for range s.IntN(3) {
		q.Bounds[[]string{">", ">=", "<", "<="}[s.IntN(4)]] = s.text(0, 3)
	}
	if s.IntN(5) == 0 {
		q.Publisher = s.peers[s.IntN(len(s.peers))].ID()
	}
	return q
}

func (s *suite) questions(random int) []question {
	long := strings.Repeat("a", protocol.MaxName)
	questions := []question{
		{}, {Reverse: true}, {Prefix: "a\xff"}, {Prefix: "\xff\xff"}, {Prefix: long}, {Prefix: long + "\xff"},
		{Prefix: strings.Repeat("\xff", 2*protocol.MaxName)},
		{Bounds: map[string]string{">=": "a", "<=": "a"}}, {Bounds: map[string]string{">": "a", "<": "a"}},
		{Bounds: map[string]string{">=": "b", "<=": "a"}}, {Bounds: map[string]string{"<": ""}},
	}
	for sign := range bounds {
		questions = append(questions, question{Bounds: map[string]string{sign: long}}, question{Bounds: map[string]string{sign: long + long}})
	}
	for range random {
		questions = append(questions, s.question())
	}
	return questions
}

func TestQueriesMatchASortedSlice(t *testing.T) {
	simulate(t, func(t *testing.T, p placement) {
		s := newSuite(t, p)
		for _, q := range s.questions(120) {
			s.checkRange(t, q)
		}
		for range 20 {
			s.checkPages(t, s.question())
		}
		for range 30 {
			s.checkNearest(t, s.text(0, 1), s.text(0, 4))
			s.checkGet(t, s.text(1, 4))
		}
		eventually(t, 2*time.Minute, func() error { return sound(t, s.node()) })
	})
}

func (s *suite) checkRange(t *testing.T, q question) {
	ctx, want := within(t, time.Minute), q.answer(s.sorted)
	records, err := list(ctx, s.node(), q.options()...)
	if got := rowsOf(records); err != nil || !slices.Equal(got, want) {
		t.Fatalf("%#v: %v\n got %v\nwant %v", q, err, got, want)
	}
	if count, err := s.node().Count(ctx, q.options()...); err != nil || count != len(want) {
		t.Fatalf("%#v: counted %d, want %d: %v", q, count, len(want), err)
	}
	some, err := s.node().Any(ctx, q.options()...)
	if len(want) == 0 && !errors.Is(err, overlay.ErrNotFound) || len(want) > 0 && (err != nil || !slices.Contains(want, rowOf(some))) {
		t.Fatalf("%#v: Any gave %+v, %v, of %d rows", q, some, err, len(want))
	}
}

// checkPages asks a different peer for each page.
func (s *suite) checkPages(t *testing.T, q question) {
	q.Limit = 0
	want := q.answer(s.sorted)
	q.Limit = 1 + len(want)/10
	var got []row
	for cursor := ""; len(got) <= len(want); {
		page, err := list(within(t, time.Minute), s.node(), append(q.options(), overlay.Cursor(cursor))...)
		must(t, err)
		if len(page) == 0 {
			break
		}
		got, cursor = append(got, rowsOf(page)...), page[len(page)-1].Cursor()
	}
	if !slices.Equal(got, want) {
		t.Fatalf("pages of %#v:\n got %v\nwant %v", q, got, want)
	}
}

func (s *suite) checkNearest(t *testing.T, prefix, name string) {
	node := s.node()
	for sign, nearest := range map[string]nearestFunc{"<=": node.Floor, "<": node.Lower, ">=": node.Ceiling, ">": node.Higher} {
		want := question{Prefix: prefix, Bounds: map[string]string{sign: name}, Reverse: sign[0] == '<'}.answer(s.sorted)
		got, err := nearest(within(t, time.Minute), name, overlay.Prefix(prefix))
		if len(want) == 0 && !errors.Is(err, overlay.ErrNotFound) || len(want) > 0 && (err != nil || rowOf(got) != want[0]) {
			t.Fatalf("nearest %s %q under %q: got %+v, %v, want the first of %v", sign, name, prefix, got, err, want)
		}
	}
}

type nearestFunc = func(context.Context, string, ...overlay.QueryOption) (overlay.Record, error)

func (s *suite) checkGet(t *testing.T, name string) {
	want := question{Bounds: map[string]string{">=": name, "<=": name}}.answer(s.sorted)
	records, err := s.node().Get(within(t, time.Minute), name)
	if !slices.Equal(rowsOf(records), want) || errors.Is(err, overlay.ErrNotFound) != (len(want) == 0) || len(want) > 0 && err != nil {
		t.Fatalf("Get(%q) gave %+v, %v, want %v", name, records, err, want)
	}
}

func TestSubfoldersAreSoughtPast(t *testing.T) {
	simulate(t, func(t *testing.T, p placement) {
		net := p.network(t, 4)
		scatter(t, nodesOf(net.Peers[:1]), slices.Concat(numbered("a/", 1000), []string{"b"}, numbered("c/", 1000)))
		reader := net.Add(overlay.WithClientMode())
		received := func(options ...overlay.QueryOption) ([]string, uint64) {
			before := reader.Status().BytesReceived
			records, err := list(within(t, time.Minute), reader.Node, options...)
			must(t, err)
			return namesOf(records), reader.Status().BytesReceived - before
		}
		_, everything := received()
		rows, folders := received(overlay.Delimiter("/"))
		if !slices.Equal(rows, []string{"a/", "b", "c/"}) || folders > everything/10 {
			t.Errorf("rows %q took %d bytes, and all records %d", rows, folders, everything)
		}
	})
}

func TestCountMovesNoValues(t *testing.T) {
	simulate(t, func(t *testing.T, p placement) {
		ctx, net := within(t, time.Minute), p.network(t, 4)
		for i, name := range numbered("n", 20) {
			must(t, net.Peers[i%4].Put(ctx, name, make([]byte, protocol.MaxValue)))
		}
		reader := net.Add(overlay.WithClientMode())
		before := reader.Status().BytesReceived
		count, err := reader.Count(ctx)
		if received := reader.Status().BytesReceived - before; err != nil || count != 20 || received >= protocol.MaxValue {
			t.Errorf("counted %d with %d bytes received: %v", count, received, err)
		}
	})
}

func TestTraceCountsTheRequestsSent(t *testing.T) {
	simulate(t, func(t *testing.T, p placement) {
		net := p.network(t, 6)
		scatter(t, nodesOf(net.Peers), numbered("n", 60))
		reader := net.Add(overlay.WithClientMode())
		var trace overlay.Trace
		before := reader.Status().Requests
		_, err := list(within(t, time.Minute), reader.Node, overlay.GTE("n000030"), overlay.Traced(&trace))
		must(t, err)
		sent := int(reader.Status().Requests - before)
		if trace.Hops < 1 || len(trace.Path) != trace.Hops || trace.Waves < trace.Hops || trace.Requests < trace.Waves || trace.Requests > sent {
			t.Errorf("%+v, with %d requests sent", trace, sent)
		}
	})
}

func TestBadQueriesAreRefused(t *testing.T) {
	node := overlaytest.New(t, 1).Peers[0].Node
	for _, option := range []overlay.QueryOption{overlay.Limit(-1), overlay.Cursor("no cursor")} {
		if _, err := list(t.Context(), node, option); !errors.Is(err, overlay.ErrInvalidQuery) {
			t.Errorf("got %v", err)
		}
	}
	for event, err := range node.Watch(within(t, time.Minute), overlay.Limit(1)) {
		if !errors.Is(err, overlay.ErrInvalidQuery) {
			t.Fatalf("a watch with a limit gave %+v, %v", event, err)
		}
	}
}
