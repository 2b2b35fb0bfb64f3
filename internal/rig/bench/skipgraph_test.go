package bench

import (
	"context"
	"fmt"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/libp2p/go-libp2p/core/host"

	"github.com/skipgraph/skipgraph/hybrid"
	"github.com/skipgraph/skipgraph/overlay"
)

// publishers is how many peers run a bulk write at once.
const publishers = 8

// skipgraph is a network of nodes with their defaults, in memory.
type skipgraph struct {
	nodes    []*overlay.Node
	replicas int
	// ofGets counts the requests that gets have made.
	ofGets atomic.Uint64
}

// skipgraphWith takes 0 replicas for owner placement. Each node gets an option from each of forEach.
func skipgraphWith(replicas int, forEach ...func() overlay.Option) func(*testing.T, []host.Host) network {
	return func(t *testing.T, hosts []host.Host) network {
		s := &skipgraph{replicas: replicas}
		for i, h := range hosts {
			var options []overlay.Option
			for _, option := range forEach {
				options = append(options, option())
			}
			node := s.open(t, h, options...)
			if s.nodes = append(s.nodes, node); i > 0 {
				must(t, node.Join(t.Context(), *host.InfoFromHost(hosts[0])))
			}
		}
		return s
	}
}

func (s *skipgraph) open(t *testing.T, h host.Host, options ...overlay.Option) *overlay.Node {
	if s.replicas > 0 {
		options = append(options, overlay.WithPlacement(hybrid.New(hybrid.WithReplicas(s.replicas))))
	}
	node, err := overlay.New(h, options...)
	must(t, err)
	t.Cleanup(func() { must(t, node.Close()) })
	return node
}

// entriesOf copies the names, so that those a node keeps count as its heap.
func entriesOf(names []string) []overlay.Entry {
	entries := make([]overlay.Entry, len(names))
	for i, name := range names {
		entries[i] = overlay.Entry{Name: strings.Clone(name), Value: valueOf(name)}
	}
	return entries
}

func (s *skipgraph) publish(ctx context.Context, shares [][]string) error {
	return each(ctx, len(shares), publishers, func(ctx context.Context, i int) error {
		return s.nodes[i].PutMany(ctx, entriesOf(shares[i]))
	})
}

func (s *skipgraph) put(ctx context.Context, peer int, name string) error {
	return s.nodes[peer].Put(ctx, name, valueOf(name))
}

func (s *skipgraph) get(ctx context.Context, peer int, name string) error {
	var trace overlay.Trace
	records, err := s.nodes[peer].Get(ctx, name, overlay.Traced(&trace))
	s.ofGets.Add(uint64(trace.Requests))
	if err != nil {
		return fmt.Errorf("getting %q: %w", name, err)
	}
	if len(records) != 1 {
		return fmt.Errorf("%q has %d records", name, len(records))
	}
	return checkValue(name, records[0].Value)
}

// fetch gives both bounds and no limit, as a prefix would: the node is not told
// how many names to expect.
func (s *skipgraph) fetch(ctx context.Context, peer int, names []string) error {
	return checkListing(ctx, s.nodes[peer], names, overlay.GTE(names[0]), overlay.LTE(names[len(names)-1]))
}

// checkListing checks that a query gives just the names, with their values.
func checkListing(ctx context.Context, node *overlay.Node, names []string, query ...overlay.QueryOption) error {
	listed := 0
	for r, err := range node.Range(ctx, query...) {
		if err != nil {
			return err
		}
		if listed == len(names) || r.Name != names[listed] {
			return fmt.Errorf("%q does not belong at place %d of %d", r.Name, listed, len(names))
		}
		if err := checkValue(r.Name, r.Value); err != nil {
			return err
		}
		listed++
	}
	if listed != len(names) {
		return fmt.Errorf("listed %d of %d names", listed, len(names))
	}
	return nil
}

// cacheDirectory has each peer of a network with buckets count the names, which shows it
// the whole directory and moves no records.
func cacheDirectory(ctx context.Context, t *testing.T, net network) {
	if s, ok := net.(*skipgraph); ok && s.replicas > 0 {
		for _, node := range s.nodes {
			_, err := node.Count(ctx)
			must(t, err)
		}
	}
}

// linksOf is how many of other peers' nodes all peers point at. A DHT has none for a name.
func linksOf(net network) (total int) {
	if s, ok := net.(*skipgraph); ok {
		for _, node := range s.nodes {
			total += node.Status().Links
		}
	}
	return total
}

func (s *skipgraph) requests() (total uint64) {
	for _, node := range s.nodes {
		total += node.Status().Requests
	}
	return total
}

func (s *skipgraph) getRequests() uint64 { return s.ofGets.Load() }

func (s *skipgraph) bytesSent() (total uint64) {
	for _, node := range s.nodes {
		total += node.Status().BytesSent
	}
	return total
}

// values leaves out the copy that a publisher keeps of what others host, since
// Status does not say how the two overlap. That copy so counts as overhead.
func (s *skipgraph) values(context.Context) (total int, _ error) {
	for _, node := range s.nodes {
		total += node.Status().Hosted
	}
	return total, nil
}
