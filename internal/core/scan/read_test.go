package scan

import (
	"slices"
	"strings"
	"testing"

	"github.com/skipgraph/skipgraph/internal/core/env/envtest"
	"github.com/skipgraph/skipgraph/internal/core/graph"
	"github.com/skipgraph/skipgraph/internal/core/member"
	"github.com/skipgraph/skipgraph/internal/core/query"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

// network is a finished graph of the peers P, Q and R. A payload is 1,000 bytes.
type network struct {
	hosts      map[ring.Peer]Host
	silent     ring.Peer
	unreadable ring.Key
}

func newNetwork(nodes string) *network {
	n := &network{hosts: map[ring.Peer]Host{}}
	var all []ring.Key
	for _, p := range peers("PQR") {
		all = append(all, ring.Anchor(p))
	}
	for _, word := range strings.Fields(nodes) {
		all = append(all, node(word))
	}
	for _, p := range peers("PQR") {
		local := member.NewLocal(member.Config{Self: p, Env: envtest.New(func(call wire.Call) wire.Message {
			if call.To == n.silent {
				return nil
			}
			return n.hosts[call.To].Local.Receive(p, call.Request)
		})})
		g := graph.New(graph.Config{Alphabet: 2, Successors: 3}, local)
		g.Restore(slices.DeleteFunc(slices.Clone(all), func(k ring.Key) bool { return k.Host != p || k.Name == "" }))
		g.Install(slices.DeleteFunc(slices.Clone(all), func(k ring.Key) bool { return k.Host == p }))
		n.hosts[p] = Host{local, g, func(k ring.Key, _ *wire.Scan) ([]byte, bool) { return make([]byte, 1000), k != n.unreadable }}
		local.Handler = func(from ring.Peer, request wire.Message) wire.Message {
			return n.hosts[p].Answer(from, request.(*wire.Scan))
		}
	}
	return n
}

func names(items []wire.Item) (text string) {
	for _, item := range items {
		text += item.Key.Name
	}
	return text
}

func TestRead(t *testing.T) {
	for why, test := range map[string]struct {
		query              query.Query
		silent, unreadable string
		names              string
		hole               ring.Span
	}{
		"the whole window":           {query: query.Query{Limit: 100}, names: "defgh"},
		"a short page":               {query: query.Query{Limit: 2}, names: "de"},
		"a short page from the end":  {query: query.Query{Limit: 2, Reverse: true}, names: "gh"},
		"a silent host":              {query: query.Query{Limit: 100}, silent: "R", names: "defh", hole: ring.Span{From: node("gR"), To: node("hQ")}},
		"a record that can't be had": {query: query.Query{Limit: 100}, unreadable: "gR", names: "defh", hole: ring.Span{From: node("gR"), To: node("hQ")}},
	} {
		n := newNetwork("aP dQ eP fQ gR hQ zR")
		if n.silent = ring.PeerOf(test.silent); test.unreadable != "" {
			n.unreadable = node(test.unreadable)
		}
		reader := n.hosts[ring.PeerOf("P")]
		test.query.Window = window
		page, err := Reader{Local: reader.Local, Graph: reader.Graph}.Read(t.Context(), test.query)
		var holes []ring.Span
		var silent []ring.Peer
		if !test.hole.IsEmpty() {
			holes, silent = []ring.Span{test.hole}, peers("R")
		}
		if err != nil || names(page.Items) != test.names || !slices.Equal(page.Holes, holes) || !slices.Equal(page.Silent, silent) {
			t.Errorf("%s: got %q with holes %v of %v (%v)", why, names(page.Items), page.Holes, page.Silent, err)
		}
	}
}

func TestAFullReplyEndsItsWindowEarly(t *testing.T) {
	host := newNetwork("dP eP fP gP hQ").hosts[ring.PeerOf("P")]
	forward := host.Answer(ring.PeerOf("R"), &wire.Scan{Query: query.Query{Window: window, Limit: 100}, Budget: 2000}).(*wire.Scanned)
	if names(forward.Items) != "de" || forward.Window.To != node("eP").After() || slices.Contains(forward.Hints, node("hQ")) {
		t.Errorf("forward: %q in %v, with hints %v", names(forward.Items), forward.Window, forward.Hints)
	}
	reverse := host.Answer(ring.PeerOf("R"), &wire.Scan{Query: query.Query{Window: window, Limit: 100, Reverse: true}, Budget: 2000}).(*wire.Scanned)
	if names(reverse.Items) != "fg" || reverse.Window.From != node("fP").Before() || reverse.Before.Key != node("eP") {
		t.Errorf("reverse: %q in %v, after %v", names(reverse.Items), reverse.Window, reverse.Before.Key)
	}
}

func TestEndlessEmptyPagesBecomeAHole(t *testing.T) {
	pager := Pager{Window: window}
	var partial PartialError
	for pages := 0; !pager.Done(); pages++ {
		if pages > maxEmptyPages {
			t.Fatal("the pager is still going")
		}
		page := Page{Window: ring.Span{From: pager.Window.From, To: ring.Key{Name: pager.Window.From.Name + "a"}}, Cutters: peers("Q")}
		pager.Check(&page)
		partial.Add(&page, page.Window)
		pager.Pass(&page)
	}
	if partial.OrNil() == nil || partial.Holes[0].To != window.To || !slices.Equal(partial.Peers, peers("Q")) {
		t.Errorf("got %+v", partial)
	}
}
