package demo

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/p2p/transport/tcp"
	"github.com/prometheus/client_golang/prometheus"
	"golang.org/x/sync/errgroup"

	"github.com/skipgraph/skipgraph/hybrid"
	"github.com/skipgraph/skipgraph/overlay"
)

// member is a node with the host that it runs on.
type member struct {
	*overlay.Node
	host host.Host
	key  crypto.PrivKey
}

func (m member) addr() string { return fmt.Sprintf("%s/p2p/%s", m.host.Addrs()[0], m.host.ID()) }

// cluster is the peers of a tour. The first asks the queries, and the last is crashed.
type cluster struct {
	peers   []member
	metrics *prometheus.Registry // of the first
}

func newCluster() *cluster { return &cluster{metrics: prometheus.NewRegistry()} }

// start starts the peer at a place: a new one after the last, or the last one again.
// A bucket size of 0 means owner placement.
func (c *cluster) start(ctx context.Context, place int, bucketSize int) error {
	identity := libp2p.RandomIdentity
	if place < len(c.peers) {
		identity = libp2p.Identity(c.peers[place].key)
	}
	h, err := libp2p.New(
		identity,
		libp2p.ListenAddrStrings("/ip4/127.0.0.1/tcp/0"), libp2p.Transport(tcp.NewTCPTransport),
		libp2p.DisableRelay(), libp2p.DisableMetrics(),
	)
	if err != nil {
		return err
	}
	options := []overlay.Option{overlay.WithNetwork("demo")}
	if bucketSize > 0 { // a tour cannot wait minutes for a crashed host to be replaced
		options = append(options, overlay.WithPlacement(hybrid.New()), overlay.WithBuckets(bucketSize), overlay.WithRebalanceAfter(0))
	}
	if place > 0 {
		options = append(options, overlay.WithJoinOnly())
	}
	if place == 0 {
		options = append(options, overlay.WithMetrics(c.metrics))
	}
	node, err := overlay.New(h, options...)
	if err != nil {
		_ = h.Close()
		return err
	}
	c.peers = append(c.peers[:place], member{node, h, h.Peerstore().PrivKey(h.ID())})
	if first := c.peers[0].host; first != h {
		return node.Join(ctx, peer.AddrInfo{ID: first.ID(), Addrs: first.Addrs()})
	}
	return nil
}

// each runs f for all peers at once.
func (c *cluster) each(f func(i int, m member) error) error {
	var group errgroup.Group
	for i, m := range c.peers {
		group.Go(func() error { return f(i, m) })
	}
	return group.Wait()
}

// kill closes the host first, so that the node's farewell reaches nobody.
func (m member) kill() error {
	err := m.host.Close()
	_ = m.Close() // whatever it could not do without its host is the point
	return err
}

func (c *cluster) close() error { return c.each(func(_ int, m member) error { return m.kill() }) }

// linked counts the records that are hosted and in the graph.
func (c *cluster) linked() (n int) {
	for _, m := range c.peers {
		status := m.Status()
		n += status.Hosted - status.Pending
	}
	return n
}

// label is how the tour speaks of a peer.
func (c *cluster) label(id peer.ID) string {
	for i, m := range c.peers {
		if m.host.ID() == id {
			return fmt.Sprintf("peer %d", i+1)
		}
	}
	return id.String()
}

func (t *tour) start(ctx context.Context) error {
	began := time.Now()
	for place := range t.Peers {
		if err := t.cluster.start(ctx, place, t.bucketSize()); err != nil {
			return err
		}
	}
	if err := t.cluster.each(func(_ int, m member) error { return m.WaitReady(ctx) }); err != nil {
		return err
	}
	placement := "Owner placement: each peer hosts what it publishes."
	if !t.Owner {
		placement = fmt.Sprintf("Hybrid placement: neighbouring names share a bucket of up to %d records, and a DHT picks %d hosts for each.", t.bucketSize(), hybrid.DefaultReplicas)
	}
	t.Show(Step{Title: fmt.Sprintf("Started %d libp2p peers on loopback in %s", t.Peers, since(began)), Lines: []string{placement}})
	return nil
}

func (t *tour) shareOf(place int) (share []overlay.Entry) {
	for i := place; i < len(t.entries); i += t.Peers {
		share = append(share, t.entries[i])
	}
	return share
}

func (t *tour) publish(ctx context.Context) error {
	began := time.Now()
	err := t.cluster.each(func(i int, m member) error { return m.PutMany(ctx, t.shareOf(i)) })
	if err != nil {
		return err
	}
	step := Step{
		Title: fmt.Sprintf("Published %s in %s", count(len(t.entries), "path"), since(began)),
		Lines: []string{"They were dealt out like cards, so neighbouring names come from different peers."},
	}
	if !t.Owner {
		if err := t.awaitSplits(ctx); err != nil {
			return err
		}
		step.Lines = append(step.Lines, loads(t.cluster.peers)...)
	}
	t.Show(step)
	return nil
}

// awaitSplits lets the records spread, since a write does not wait for its bucket to split.
func (t *tour) awaitSplits(ctx context.Context) error {
	overfull := func(m member) bool {
		status := m.Status()
		return status.Hosted > status.Buckets*t.bucketSize()
	}
	err := until(ctx, func() error {
		if slices.ContainsFunc(t.cluster.peers, overfull) {
			return errors.New("a bucket has yet to split")
		}
		return nil
	})
	if err == nil {
		_, err = t.settle(ctx)
	}
	return err
}

// loads draws a bar for each peer's load.
func loads(peers []member) []string {
	const widest = 40
	statuses, most := make([]overlay.Status, len(peers)), 1
	for i, m := range peers {
		statuses[i] = m.Status()
		most = max(most, statuses[i].Hosted)
	}
	var bars []string
	for i, s := range statuses {
		load := count(s.Hosted, "record") + " in " + count(s.Buckets, "bucket")
		bars = append(bars, fmt.Sprintf("peer %-3d %-*s %s", i+1, widest, strings.Repeat("#", s.Hosted*widest/most), load))
	}
	return bars
}

func since(began time.Time) string { return fmt.Sprintf("%.1f s", time.Since(began).Seconds()) }
