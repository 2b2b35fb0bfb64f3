package graph

import (
	"fmt"
	"testing"

	"github.com/skipgraph/skipgraph/internal/core/ring"
)

// Each pattern uses up the room at one place over and over.
func TestRanksSortAsKeysDo(t *testing.T) {
	const count = 5000
	for pattern, nameOf := range map[string]func(i int) string{
		"ascending":  func(i int) string { return fmt.Sprintf("m%05d", i) },
		"descending": func(i int) string { return fmt.Sprintf("m%05d", count-i) },
		"closing in": func(i int) string { return fmt.Sprintf("m%05d", [...]int{i, 2*count - i}[i%2]) },
	} {
		x := newNodeIndex(newLevels("test", 2, 3), self)
		x.insert(ring.Anchor(self))
		for i := range count {
			if n := x.insert(nodeAt(nameOf(i), self)); i%3 == 0 {
				x.remove(n)
			}
		}
		nodes := x.tree.Items()
		for i, n := range nodes[1:] {
			if !x.order.less(nodes[i].slot, n.slot) || x.order.nodes[n.slot] != n {
				t.Fatalf("%s: %v is out of order", pattern, n.key)
			}
		}
		if len(x.order.nodes) > len(nodes)+1 {
			t.Errorf("%s: %d nodes have %d slots", pattern, len(nodes), len(x.order.nodes))
		}
	}
}
