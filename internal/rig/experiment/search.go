package experiment

import (
	"context"
	"errors"
	"fmt"
	"math"
)

var errMissed = errors.New("a search missed its node although no peer had failed")

// Search measures the hops from a random peer to a random node, by the size of
// the network and of the alphabet.
func Search(ctx context.Context, c Config) (Table, error) {
	table := Table{
		Columns: []string{"alphabet", "peers", "mean_hops", "max_hops", "links_per_node", "log2_peers"},
		plots:   []plot{{title: "Hops of a search", x: "peers", y: []string{"mean_hops"}, by: "alphabet", logX: true}},
	}
	sizes := c.sizes()
	for _, alphabet := range c.Alphabets {
		for _, c.Peers = range sizes {
			row, err := newNetwork(c, alphabet).measureSearch(ctx)
			if err != nil {
				return table, err
			}
			table.Rows = append(table.Rows, row)
		}
	}
	return table, nil
}

func (n *network) measureSearch(ctx context.Context) ([]float64, error) {
	type sample struct {
		hops, links int
		ok          bool
	}
	stage := fmt.Sprintf("searching among %d peers, alphabet %d", n.Peers, n.alphabet)
	samples, err := gather(ctx, n.Config, stage, n.Samples, func(i int) sample {
		random := n.random(i)
		from := n.peer(random.Int32N(int32(n.Peers)))
		path, ok := n.search(ctx, from, random.Int32N(int32(len(n.layout.nodes))))
		return sample{len(path), from.Graph.Stats().Links, ok}
	})
	if err != nil {
		return nil, err
	}
	var hops, most, links int
	for _, s := range samples {
		if !s.ok {
			return nil, errMissed
		}
		hops, most, links = hops+s.hops, max(most, s.hops), links+s.links
	}
	peers := float64(n.Peers)
	return []float64{float64(n.alphabet), peers, ratio(hops, n.Samples), float64(most), ratio(links, n.Samples*n.Nodes), math.Log2(peers)}, nil
}
