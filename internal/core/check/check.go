// Package check tests a skip graph against the six constraints of Aspnes and
// Shah's section 3.4. It only follows the links that hosts report, and shares
// no logic with the code that makes them.
package check

import (
	"fmt"
	"math/bits"
	"slices"

	"github.com/skipgraph/skipgraph/internal/core/graph"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

// The rules. The first six are the paper's, which several separate graphs would
// also meet; the rest rule that out, and cover what the paper does not have.
const (
	RightIsGreater   = "1: right link is greater"
	LeftIsSmaller    = "2: left link is smaller"
	RightPointsBack  = "3: right link points back"
	LeftPointsBack   = "4: left link points back"
	RightFollowsDown = "5: right link follows from the level below"
	LeftFollowsDown  = "6: left link follows from the level below"
	OneRing          = "level 0 is one ring of live nodes"
	Answers          = "every member answers"
)

// Violation is one breach of a rule.
type Violation struct {
	Rule   string
	Node   ring.Key
	Level  int
	Detail string
	// UnderWay is set if a change in progress may be the cause. One that is stuck looks the
	// same, so this is a reason to look again, and no less a violation.
	UnderWay bool
}

func (v Violation) String() string {
	return fmt.Sprintf("%v, level %d: %s: %s", v.Node, v.Level, v.Rule, v.Detail)
}

// Report is the outcome of a check.
type Report struct {
	Peers, Nodes int
	Violations   []Violation
}

// Network is what a check needs to know besides the links.
type Network struct {
	Name     string
	Alphabet int
	// Describe prints a node in a violation's detail.
	Describe func(ring.Key) string
}

type checker struct {
	Network
	nodes   map[ring.Key]*wire.NodeLinks
	vectors map[ring.Peer]uint64
	report  Report
}

// side is one direction, with the rules that apply to it.
type side struct {
	links, back            func(*wire.NodeLinks) []ring.Key
	sign                   int
	ordered, mutual, built string
}

var (
	rights = func(n *wire.NodeLinks) []ring.Key { return n.Right }
	lefts  = func(n *wire.NodeLinks) []ring.Key { return n.Left }
	sides  = [...]side{
		{rights, lefts, +1, RightIsGreater, RightPointsBack, RightFollowsDown},
		{lefts, rights, -1, LeftIsSmaller, LeftPointsBack, LeftFollowsDown},
	}
)

// Graph checks all the nodes of a network, and sorts them.
func Graph(network Network, nodes []wire.NodeLinks) Report {
	slices.SortFunc(nodes, func(a, b wire.NodeLinks) int { return a.Key.Compare(b.Key) })
	if network.Describe == nil {
		network.Describe = ring.Key.String
	}
	c := checker{Network: network, nodes: make(map[ring.Key]*wire.NodeLinks, len(nodes)), vectors: map[ring.Peer]uint64{}}
	for i := range nodes {
		key := nodes[i].Key
		c.nodes[key] = &nodes[i]
		if _, known := c.vectors[key.Host]; !known {
			c.vectors[key.Host] = graph.Vector(network.Name, key.Host)
		}
	}
	for i := range nodes {
		n := &nodes[i]
		c.ring(n, nodes[(i+1)%len(nodes)].Key)
		for level := range max(len(n.Left), len(n.Right)) {
			for _, s := range sides {
				c.link(n, level, s)
			}
		}
	}
	c.report.Peers, c.report.Nodes = len(c.vectors), len(nodes)
	return c.report
}

func (c *checker) fail(rule string, node ring.Key, level int, detail string) {
	c.report.Violations = append(c.report.Violations, Violation{Rule: rule, Node: node, Level: level, Detail: detail})
}

func (c *checker) describe(key ring.Key) string {
	if !key.IsNode() {
		return "nothing"
	}
	return c.Describe(key)
}

func at(links []ring.Key, level int) ring.Key {
	if len(links) == 0 {
		return ring.Key{}
	}
	return links[min(level, len(links)-1)]
}

func (c *checker) ring(n *wire.NodeLinks, next ring.Key) {
	switch {
	case n.State != wire.Live:
		c.fail(OneRing, n.Key, 0, "it is being linked or unlinked")
	case n.Owns != next:
		c.fail(OneRing, n.Key, 0, "it owns up to "+c.describe(n.Owns)+", but the next node is "+c.describe(next))
	case n.Key.Less(next) && at(n.Right, 0) != next:
		c.fail(OneRing, n.Key, 0, "it links to "+c.describe(at(n.Right, 0))+", but the next node is "+c.describe(next))
	}
}

func (c *checker) link(n *wire.NodeLinks, level int, s side) {
	if to := at(s.links(n), level); to.IsNode() {
		if to.Compare(n.Key)*s.sign <= 0 {
			c.fail(s.ordered, n.Key, level, "it links to "+c.describe(to))
		}
		if other := c.nodes[to]; other == nil {
			c.fail(s.mutual, n.Key, level, "it links to "+c.describe(to)+", which no member hosts")
		} else if back := at(s.back(other), level); back != n.Key {
			c.fail(s.mutual, n.Key, level, "it links to "+c.describe(to)+", which links back to "+c.describe(back))
		}
	}
	if want, sound := c.firstMatch(n, level, s); sound && want != at(s.links(n), level+1) {
		c.fail(s.built, n.Key, level+1, "it links to "+c.describe(at(s.links(n), level+1))+", but the level below leads to "+c.describe(want))
	}
}

// firstMatch follows a level to the first node that shares one more digit with
// n. The way is not sound if it meets a link that other rules report.
func (c *checker) firstMatch(n *wire.NodeLinks, level int, s side) (match ring.Key, sound bool) {
	prefixBits := (level + 1) * (bits.Len(uint(c.Alphabet)) - 1)
	prefix := func(p ring.Peer) uint64 { return c.vectors[p] >> max(64-prefixBits, 0) }
	for here := n; ; {
		next := at(s.links(here), level)
		if !next.IsNode() {
			return ring.Key{}, true
		}
		if c.nodes[next] == nil || next.Compare(here.Key)*s.sign <= 0 {
			return ring.Key{}, false
		}
		if prefix(next.Host) == prefix(n.Key.Host) {
			return next, true
		}
		here = c.nodes[next]
	}
}
