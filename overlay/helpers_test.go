package overlay_test

import (
	"context"
	"fmt"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/p2p/transport/tcp"

	"github.com/skipgraph/skipgraph/hybrid"
	"github.com/skipgraph/skipgraph/overlay"
	"github.com/skipgraph/skipgraph/overlay/overlaytest"
)

type placement int

const (
	owner placement = iota
	// buckets are small, so that every test has several.
	buckets
)

func (p placement) network(t *testing.T, size int, options ...overlay.Option) *overlaytest.Network {
	t.Helper()
	if p == buckets {
		return overlaytest.New(t, size, overlaytest.WithBuckets(16), overlaytest.WithNodeOptions(options...))
	}
	return overlaytest.New(t, size, overlaytest.WithNodeOptions(options...))
}

func (p placement) options(more ...overlay.Option) []overlay.Option {
	if p == buckets {
		return append(more, overlay.WithPlacement(hybrid.New()), overlay.WithBuckets(16))
	}
	return append(more, overlay.WithPlacement(nil))
}

func eachPlacement(t *testing.T, test func(*testing.T, placement)) {
	t.Run("owner", func(t *testing.T) { test(t, owner) })
	t.Run("hybrid", func(t *testing.T) { test(t, buckets) })
}

// simulate runs a test under each placement, in virtual time.
func simulate(t *testing.T, test func(*testing.T, placement)) {
	eachPlacement(t, func(t *testing.T, p placement) {
		synctest.Test(t, func(t *testing.T) { test(t, p) })
	})
}

// within returns a context that keeps a stuck call from hanging the test.
func within(t *testing.T, d time.Duration) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), d)
	t.Cleanup(cancel)
	return ctx
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// eventually waits until check returns nil.
func eventually(t *testing.T, limit time.Duration, check func() error) {
	t.Helper()
	deadline := time.Now().Add(limit)
	for pause := 10 * time.Millisecond; ; pause = min(2*pause, time.Second) {
		err := check()
		if err == nil {
			return
		}
		if time.Now().After(deadline) {
			t.Fatalf("after %v: %v", limit, err)
		}
		time.Sleep(pause)
	}
}

func loopbackHost(t *testing.T, options ...libp2p.Option) host.Host {
	t.Helper()
	h, err := libp2p.New(append(options, libp2p.ListenAddrStrings("/ip4/127.0.0.1/tcp/0"), libp2p.Transport(tcp.NewTCPTransport))...)
	must(t, err)
	t.Cleanup(func() { must(t, h.Close()) })
	return h
}

func open(t *testing.T, h host.Host, options ...overlay.Option) *overlay.Node {
	t.Helper()
	node, err := overlay.New(h, options...)
	must(t, err)
	t.Cleanup(func() { must(t, node.Close()) })
	return node
}

// loopbackNetwork is a network on real sockets, with libp2p's default limits.
func loopbackNetwork(t *testing.T, p placement, size int) (nodes []*overlay.Node, hosts []host.Host) {
	t.Helper()
	for i := range size {
		hosts = append(hosts, loopbackHost(t))
		nodes = append(nodes, open(t, hosts[i], p.options()...))
		if i > 0 {
			must(t, nodes[i].Join(within(t, time.Minute), *host.InfoFromHost(hosts[0])))
		}
	}
	return nodes, hosts
}

func nodesOf(peers []*overlaytest.Peer) (nodes []*overlay.Node) {
	for _, p := range peers {
		nodes = append(nodes, p.Node)
	}
	return nodes
}

func numbered(prefix string, n int) []string {
	names := make([]string, n)
	for i := range names {
		names[i] = fmt.Sprintf("%s%06d", prefix, i)
	}
	return names
}

// scatter has the nodes publish the names in turn, each with itself as its value.
func scatter(t *testing.T, nodes []*overlay.Node, names []string) {
	t.Helper()
	shares := make([][]overlay.Entry, len(nodes))
	for i, name := range names {
		shares[i%len(nodes)] = append(shares[i%len(nodes)], overlay.Entry{Name: name, Value: []byte(name)})
	}
	for i, node := range nodes {
		must(t, node.PutMany(within(t, 2*time.Minute), shares[i]))
	}
}

func list(ctx context.Context, node *overlay.Node, options ...overlay.QueryOption) (records []overlay.Record, _ error) {
	for r, err := range node.Range(ctx, options...) {
		if err != nil {
			return records, err
		}
		records = append(records, r)
	}
	return records, nil
}

func namesOf(records []overlay.Record) (names []string) {
	for _, r := range records {
		names = append(names, r.Name)
	}
	return names
}

// lists returns nil if the node lists just these names, and its answer is complete.
func lists(t *testing.T, node *overlay.Node, want ...string) error {
	records, err := list(within(t, time.Minute), node)
	if got := namesOf(records); err == nil && !slices.Equal(got, want) {
		return fmt.Errorf("listed %d names, %.40q, want %d, %.40q", len(got), got[:min(len(got), 12)], len(want), want[:min(len(want), 12)])
	}
	return err
}

// holds returns nil if the node reads one record of the name, with this value.
func holds(t *testing.T, node *overlay.Node, name, want string) error {
	records, err := node.Get(within(t, time.Minute), name)
	if err == nil && (len(records) != 1 || string(records[0].Value) != want) {
		return fmt.Errorf("%q is %+v, want the value %q", name, records, want)
	}
	return err
}

func sound(t *testing.T, node *overlay.Node) error {
	report, err := node.Check(within(t, time.Minute))
	if err == nil && len(report.Violations) > 0 {
		return fmt.Errorf("%d violations, the first %+v", len(report.Violations), report.Violations[0])
	}
	return err
}
