package experiment

import (
	"context"
	"fmt"
	"math/bits"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/env"
	"github.com/skipgraph/skipgraph/internal/core/member"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/scan"
	"github.com/skipgraph/skipgraph/internal/core/wire"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/skipgraph/skipgraph/internal/core/graph"
	"github.com/skipgraph/skipgraph/internal/rig/sim"
)

// network is a finished graph. Its peers are built when they are asked, because
// they would not all fit in memory at once.
type network struct {
	layout *layout
	Config
	alphabet int
	// fate is the share of failures above which each peer is among them.
	fate  []float64
	built *lru.Cache[int32, scan.Reader]
}

func newNetwork(c Config, alphabet int) *network {
	random := rand.New(rand.NewPCG(c.Seed, 0))
	n := &network{Config: c, alphabet: alphabet}
	var nodes []ring.Key
	for range c.Peers {
		p := ring.PeerOf(randomName(random))
		nodes = append(append(nodes, ring.Anchor(p)), randomNodes(random, p, c.Nodes-1)...)
		n.fate = append(n.fate, random.Float64())
	}
	n.layout = newLayout(nodes, alphabet)

	const budget, perLink, perNeighbour = 1 << 30, 40, 700 // bytes
	links := c.Nodes * (c.Successors + 1) * bits.Len(uint(c.Peers))
	n.built, _ = lru.New[int32, scan.Reader](1 + budget/(links*perLink+min(links, c.Peers)*perNeighbour)) // It fails only below 1.
	return n
}

func randomName(random *rand.Rand) string { return fmt.Sprintf("%016x", random.Uint64()) }

func randomNodes(random *rand.Rand, host ring.Peer, count int) []ring.Key {
	nodes := make([]ring.Key, count)
	for i := range nodes {
		nodes[i] = ring.Key{Name: randomName(random), Publisher: host, Host: host}
	}
	return nodes
}

// random returns the randomness of one sample, whichever core takes it.
func (n *network) random(sample int) *rand.Rand {
	return rand.New(rand.NewPCG(n.Seed, uint64(sample)+1))
}

// build returns a new instance of a peer, to which that share of the others is silent.
func (n *network) build(p int32, failed float64) scan.Reader {
	self := n.layout.nodes[p].Host
	local := member.NewLocal(member.Config{Self: self, Env: instant{n, self, failed}})
	g := graph.New(graph.Config{Network: sim.Network, Alphabet: n.alphabet, Successors: n.Successors}, local)
	g.Restore(n.layout.keys(n.layout.hosted[p][1:]))
	g.Install(n.layout.keys(n.layout.neighbours(p, n.Successors, true)))
	host := scan.Host{Local: local, Graph: g, Payload: func(ring.Key, *wire.Scan) ([]byte, bool) { return nil, true }}
	local.Handler = func(from ring.Peer, request wire.Message) wire.Message {
		if request, ok := request.(*wire.Scan); ok {
			return host.Answer(from, request)
		}
		return g.Handle(from, request)
	}
	return scan.Reader{Local: local, Graph: g}
}

// peer returns a shared instance of a peer, which must meet no silence.
func (n *network) peer(p int32) scan.Reader {
	g, cached := n.built.Get(p)
	if !cached {
		g = n.build(p, 0)
		n.built.Add(p, g)
	}
	return g
}

// search reports whether from finds a node, and which peers it asks.
func (n *network) search(ctx context.Context, from scan.Reader, node int32) (path []ring.Peer, ok bool) {
	at, path, found := from.Graph.Search(ctx, n.layout.nodes[node])
	return path, found && at == n.layout.nodes[node]
}

// edges returns the peers that each peer links to. It leaves out the links round
// the ends of the lists, which the paper's graph lacks.
func (n *network) edges(ctx context.Context) ([][]int32, error) {
	return gather(ctx, n.Config, "reading every peer's links", n.Peers, func(p int) (hosts []int32) {
		inPaper := n.layout.keys(n.layout.neighbours(int32(p), n.Successors, false))
		for _, link := range n.build(int32(p), 0).Graph.Links() {
			if slices.Contains(inPaper, link) {
				hosts = append(hosts, n.layout.number[link.Host])
			}
		}
		slices.Sort(hosts)
		return slices.Compact(hosts)
	})
}

// instant is a env.Env in which no time passes and no task runs, so nothing is
// ever repaired. A request is a function call.
type instant struct {
	network *network
	self    ring.Peer
	failed  float64
}

func (e instant) Wave(_ context.Context, calls []wire.Call) []wire.Message {
	replies := make([]wire.Message, len(calls))
	for i, call := range calls {
		if to := e.network.layout.number[call.To]; e.network.fate[to] >= e.failed {
			replies[i] = e.network.peer(to).Local.Receive(e.self, call.Request)
		}
	}
	return replies
}

func (e instant) Send(ctx context.Context, calls []wire.Call, hear func(int, wire.Message)) {
	for i, reply := range e.Wave(ctx, calls) {
		hear(i, reply)
	}
}

func (instant) Sleep(ctx context.Context, _ time.Duration) error  { return ctx.Err() }
func (instant) Go(func(context.Context))                          {}
func (e instant) NewSignal() env.Signal                           { return e }
func (instant) Raise()                                            {}
func (e instant) Wait(ctx context.Context, d time.Duration) error { return e.Sleep(ctx, d) }
func (instant) Now() time.Time                                    { return time.Time{} }
func (instant) Uint64() uint64                                    { return 0 }
