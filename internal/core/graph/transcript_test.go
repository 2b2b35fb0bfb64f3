package graph

import (
	"context"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/cockroachdb/datadriven"

	"github.com/skipgraph/skipgraph/internal/core/env/envtest"
	"github.com/skipgraph/skipgraph/internal/core/member"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/timing"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

// TestTranscripts runs testdata, whose README lists the commands.
func TestTranscripts(t *testing.T) {
	for _, name := range []string{"swap", "walk", "repair"} {
		t.Run(name, func(t *testing.T) {
			c := &cluster{t: t}
			datadriven.RunTest(t, "testdata/"+name+".txt", func(_ *testing.T, d *datadriven.TestData) string {
				c.out.Reset()
				c.traced = nil
				for _, arg := range d.CmdArgs {
					c.traced = append(c.traced, arg.Key)
				}
				for line := range strings.Lines(d.Input) {
					c.run(strings.Fields(line))
				}
				return c.out.String()
			})
		})
	}
}

// cluster is a few real graphs, whose every step a transcript orders.
type cluster struct {
	t     *testing.T
	peers []*testPeer
	// traced are the kinds of request that are printed.
	traced []string
	// before holds commands to run just before the next request of a kind arrives.
	before map[string][]string
	// lose is the kind of request whose next reply is lost.
	lose  string
	saved func()
	out   strings.Builder
}

type testPeer struct {
	*Graph
	env      *envtest.Env
	detector *member.Detector
	// side is the peer's side of a split. A crashed peer's is -1.
	side int
}

func (c *cluster) printf(format string, args ...any) { fmt.Fprintf(&c.out, format+"\n", args...) }

func (c *cluster) peer(name string) *testPeer {
	return c.peers[slices.IndexFunc(c.peers, func(p *testPeer) bool { return p.local.Self.ID() == name })]
}

func (c *cluster) running() []*testPeer {
	return slices.DeleteFunc(slices.Clone(c.peers), func(p *testPeer) bool { return p.side < 0 })
}

func (c *cluster) newPeer(name string, names []string) *testPeer {
	p := &testPeer{}
	p.env = envtest.New(func(call wire.Call) wire.Message { return c.deliver(p, call) })
	for range len(c.peers) + int(name[0]) {
		p.env.Uint64() // or all peers would draw the same numbers
	}
	local := member.NewLocal(member.Config{Self: ring.PeerOf(name), Env: p.env, ReportMisbehaviour: func(liar ring.Peer, reason string) {
		c.printf("%s reports %v: %s", name, liar, reason)
	}})
	p.Graph = New(Config{Network: "test", Alphabet: 2, Successors: 2}, local)
	p.detector = member.NewDetector(local, p.Graph)
	local.Handler = func(from ring.Peer, request wire.Message) wire.Message {
		if probe, ok := request.(*wire.Probe); ok {
			return p.detector.AnswerProbe(from, probe)
		}
		return p.Handle(from, request)
	}
	p.Restore(p.keys(names))
	return p
}

func (p *testPeer) keys(names []string) (keys []ring.Key) {
	for _, name := range names {
		keys = append(keys, nodeAt(name, p.local.Self))
	}
	return keys
}

func (c *cluster) deliver(from *testPeer, call wire.Call) wire.Message {
	kind, to := call.Request.Kind(), c.peer(call.To.ID())
	if command := c.before[kind]; command != nil {
		delete(c.before, kind)
		c.run(command)
	}
	var reply wire.Message
	if to.side == from.side {
		reply = to.local.Receive(from.local.Self, call.Request)
	}
	outcome := describe(reply)
	if kind == c.lose {
		c.lose, reply, outcome = "", nil, outcome+" (lost)"
		c.saved = func() { c.deliver(from, call) }
	}
	if slices.Contains(c.traced, kind) {
		c.printf("%v -> %v: %s %s => %s", from.local.Self, call.To, kind, describe(call.Request), outcome)
	}
	return reply
}

func (c *cluster) run(words []string) {
	command, args := words[0], words[1:]
	switch command {
	case "build":
		c.build(args)
	case "insert":
		c.peer(args[0]).Add(c.peer(args[0]).keys(args[1:]))
	case "delete":
		c.peer(args[0]).Remove(c.peer(args[0]).keys(args[1:]))
	case "round":
		runRound(context.Background(), c.peer(args[0]).topo)
	case "seconds":
		count, _ := strconv.Atoi(args[0])
		c.pass(count)
	case "before":
		c.before[args[0]] = args[1:]
	case "lose-reply":
		c.lose = args[0]
	case "repeat-lost":
		c.saved()
	case "crash":
		c.peer(args[0]).side = -1
	case "restart":
		c.restart(c.peer(args[0]))
	case "split", "heal":
		for _, p := range c.running() {
			p.side = min(slices.Index(args, p.local.Self.ID())+1, 1)
		}
	case "forget":
		index, host := &c.peer(args[0]).topo.index, ring.PeerOf(args[1])
		for _, n := range index.neighbours[host].allGaps() {
			index.forget(n, host, func(ring.Key) bool { return true })
		}
	case "ring":
		c.printRing()
	case "links":
		c.printf("%s links to %s", args[0], show(c.peer(args[0]).Links()...))
	case "check":
		c.check()
	default:
		c.t.Fatalf("unknown command %q", command)
	}
}

// build replaces the cluster by a finished graph, from words such as p=a,m.
func (c *cluster) build(hosts []string) {
	c.peers, c.before = nil, map[string][]string{}
	for _, host := range hosts {
		name, names, _ := strings.Cut(host, "=")
		c.peers = append(c.peers, c.newPeer(name, strings.FieldsFunc(names, func(r rune) bool { return r == ',' })))
	}
	all := c.nodes()
	for _, p := range c.peers {
		p.Install(slices.DeleteFunc(slices.Clone(all), func(k ring.Key) bool { return k.Host == p.local.Self }))
	}
}

func (c *cluster) restart(old *testPeer) {
	var names []string
	for _, n := range old.topo.index.tree.Items()[1:] {
		names = append(names, n.key.Name)
	}
	p := c.newPeer(old.local.Self.ID(), names)
	c.peers[slices.Index(c.peers, old)] = p
	p.detector.ProbeSavedPeers(context.Background(), old.local.Members.Snapshot().Up)
}

// pass lets seconds go by, in each of which every peer ticks and runs a few rounds.
func (c *cluster) pass(seconds int) {
	for range seconds {
		for _, p := range c.running() {
			p.env.Time = p.env.Time.Add(timing.Tick)
			p.detector.Tick()
			p.env.RunTasks()
		}
		for range 3 {
			for _, p := range c.running() {
				runRound(context.Background(), p.topo)
			}
		}
	}
}

func (c *cluster) nodes() (all []ring.Key) {
	for _, p := range c.running() {
		for _, n := range p.topo.index.tree.Items() {
			all = append(all, n.key)
		}
	}
	return sorted(all)
}

func (c *cluster) printRing() {
	var words []string
	for _, key := range c.nodes() {
		if n := c.peer(key.Host.ID()).topo.index.get(key); n.state == wire.Live {
			words = append(words, show(key)+">"+show(n.right))
		} else {
			words = append(words, show(key)+states[n.state])
		}
	}
	c.printf("%s", strings.Join(words, " "))
}

// check holds every link against the definition of a skip graph.
func (c *cluster) check() {
	all, before := c.nodes(), c.out.Len()
	for i, key := range all {
		if n := c.peer(key.Host.ID()).topo.index.get(key); n.state != wire.Live || n.right != all[(i+1)%len(all)] {
			c.printf("%s does not own its interval", show(key))
		}
	}
	for _, p := range c.running() {
		if got, want := sorted(p.Links()), linksByDefinition(p.topo.index.levels, p.local.Self, all); !slices.Equal(got, want) {
			c.printf("%v links to %s, and should to %s", p.local.Self, show(got...), show(want...))
		}
	}
	if c.out.Len() == before {
		c.printf("all links are right")
	}
}

var states = map[wire.State]string{wire.Pending: "(pending)", wire.Leaving: "(leaving)", wire.Rejoining: "(rejoining)"}

// show writes a node as name@host, and so an anchor as @host.
func show(keys ...ring.Key) string {
	words := make([]string, len(keys))
	for i, key := range keys {
		words[i] = key.Name + "@" + key.Host.ID()
	}
	return strings.Join(words, " ")
}

func each[T any](items []T, describe func(T) string) string {
	words := make([]string, len(items))
	for i, item := range items {
		words[i] = describe(item)
	}
	return strings.Join(words, "; ")
}

func describe(m wire.Message) string {
	hinted := func(text string, hints []ring.Key) string {
		if len(hints) == 0 {
			return text
		}
		return text + ", hints " + show(hints...)
	}
	switch m := m.(type) {
	case nil:
		return "silence"
	case *wire.Find:
		return show(m.Targets...)
	case *wire.Found:
		return each(m.Places, func(p wire.Place) string {
			if p.State != wire.Live {
				return hinted(show(p.Node)+states[p.State], p.Hints)
			}
			return hinted(show(p.Node)+">"+show(p.Right), p.Hints)
		})
	case *wire.Swap:
		return each(m.Relinks, func(r wire.Relink) string { return show(r.Node) + ">" + show(r.Right) })
	case *wire.Swapped:
		return each(m.Outcomes, func(o wire.Outcome) string { return map[bool]string{true: "applied", false: "refused"}[o.Applied] })
	case *wire.Walk:
		return each(m.Gaps, func(g wire.Gap) string { return hinted("("+show(g.Left, g.Right)+")", g.Hints) })
	case *wire.Walked:
		return each(m.Views, func(v wire.View) string {
			if !v.First.IsNode() {
				return hinted("has none", v.Hints)
			}
			return hinted("has "+show(slices.Compact([]ring.Key{v.First, v.Last})...), v.Hints)
		})
	case *wire.Compared:
		return each(m.Pairs, func(p wire.Pair) string { return show(p.Left) + "-" + show(p.Right) })
	}
	return "..."
}
