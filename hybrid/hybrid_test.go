package hybrid_test

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipgraph/skipgraph/hybrid"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/overlay"
	"github.com/skipgraph/skipgraph/overlay/overlaytest"
)

const (
	replicas = hybrid.DefaultReplicas
	// bucketSize is small, so that a few names give the placement many buckets.
	bucketSize = 8
)

// scale picks the long size of a test if SKIPGRAPH_LONG is set.
func scale(quick, long int) int {
	if os.Getenv("SKIPGRAPH_LONG") != "" {
		return long
	}
	return quick
}

// network has had a publisher import names and go away.
type network struct {
	*overlaytest.Network
	t     *testing.T
	names []string
	// lookups is how many all peers made meanwhile.
	lookups uint64
}

func newNetwork(t *testing.T, members, names int) *network {
	n := &network{Network: overlaytest.New(t, members, overlaytest.WithBuckets(bucketSize)), t: t}
	entries := make([]overlay.Entry, names)
	for i := range entries {
		entries[i].Name = fmt.Sprintf("one/common/prefix/%06d", i)
		n.names = append(n.names, entries[i].Name)
	}
	// Hosts place the buckets that they split, so each must have introduced itself to the others.
	n.await(time.Minute, func() error {
		if slices.ContainsFunc(n.Peers, func(p *overlaytest.Peer) bool { return p.Placement.Lookups() == 0 }) {
			return errors.New("a member has yet to look up its neighbours")
		}
		return nil
	})
	before := n.allLookups()
	publisher := n.Add(overlay.WithClientMode())
	ctx, cancel := context.WithTimeout(t.Context(), 10*time.Minute)
	defer cancel()
	if err := publisher.PutMany(ctx, entries); err != nil {
		t.Fatal(err)
	}
	n.lookups = n.allLookups() - before
	n.await(time.Minute, n.replicated)
	publisher.Crash()
	return n
}

func (n *network) allLookups() (total uint64) {
	for _, p := range n.Peers {
		total += p.Placement.Lookups()
	}
	return total
}

func (n *network) await(limit time.Duration, check func() error) time.Duration {
	n.t.Helper()
	began := time.Now()
	for err := check(); err != nil; err = check() {
		if time.Since(began) >= limit {
			n.t.Fatalf("after %v: %v", limit, err)
		}
		time.Sleep(time.Second)
	}
	return time.Since(began)
}

// replicated returns nil if the hosts hold as many replicas as there should be.
func (n *network) replicated() error {
	total := 0
	for _, p := range n.Running() {
		total += p.Status().Hosted
	}
	if total != replicas*len(n.names) {
		return fmt.Errorf("%d replicas of %d records", total, len(n.names))
	}
	return nil
}

func (n *network) sound() error {
	if err := n.replicated(); err != nil {
		return err
	}
	report, err := n.Running()[0].Check(n.t.Context())
	if err == nil && len(report.Violations) > 0 {
		return fmt.Errorf("%d violations, the first %+v", len(report.Violations), report.Violations[0])
	}
	return err
}

func (n *network) listedBy(reader *overlaytest.Peer, names []string) error {
	var got []string
	for r, err := range reader.Range(n.t.Context(), overlay.GTE(names[0]), overlay.LTE(names[len(names)-1])) {
		if err != nil {
			return err
		}
		got = append(got, r.Name)
	}
	if !slices.Equal(got, names) {
		return fmt.Errorf("listed %d of %d names", len(got), len(names))
	}
	return nil
}

// hosts reads from the graph where each bucket really is, by the name at which it begins.
func (n *network) hosts() map[string][]peer.ID {
	nodes, err := n.Running()[0].Inspect(n.t.Context(), 4000, overlay.GTE(ring.FirstName.Name))
	if err != nil {
		n.t.Fatal(err)
	}
	hosts := map[string][]peer.ID{}
	for _, node := range nodes {
		hosts[node.Name] = append(hosts[node.Name], node.Host)
	}
	return hosts
}

func TestOnePublisherReachesAllHostsWithFewLookups(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		members := scale(22, 50)
		n := newNetwork(t, members, 60*members)
		loads, err := n.Peers[0].Loads(t.Context())
		if err != nil || len(loads) != members {
			t.Fatalf("%d loads: %v", len(loads), err)
		}
		for id, load := range loads {
			if load <= 0 {
				t.Errorf("%s hosts %d of %d names with one prefix", id, load, len(n.names))
			}
		}
		if t.Logf("publishing took %d lookups", n.lookups); n.lookups > 100 {
			t.Error("want at most 100")
		}
	})
}

func TestTwoHostsFailAtOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := newNetwork(t, scale(8, 50), scale(400, 2000))
		// The two share at least this bucket.
		victims := n.hosts()[ring.FirstName.Name][:2]
		for _, p := range n.Running() {
			if slices.Contains(victims, p.ID()) {
				p.Crash()
			}
		}
		crashed := time.Now()
		survivor := n.Running()[0]
		if _, partial := errors.AsType[*overlay.PartialError](n.listedBy(survivor, n.names)); !partial {
			t.Error("a bucket with one voter of three passes for complete")
		}
		if holes, err := survivor.Recover(t.Context()); err != nil || len(holes) == 0 {
			t.Fatalf("it recovered %+v, %v", holes, err)
		}
		n.await(overlay.DefaultRebalanceAfter+90*time.Second, n.sound)
		t.Logf("every record had %d replicas again after %v", replicas, time.Since(crashed))
		for _, reader := range n.Running()[:3] {
			if err := n.listedBy(reader, n.names); err != nil {
				t.Fatal(err)
			}
		}
	})
}

func TestNewcomerTakesOnlyItsShare(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		members := scale(12, 50)
		n := newNetwork(t, members, scale(1200, 4000))
		// The publisher may have missed the latest joiner, whose share must not count here.
		time.Sleep(30 * time.Second)
		n.await(time.Minute, n.sound)
		before := n.hosts()

		reading, stop := context.WithCancel(t.Context())
		var reader sync.WaitGroup
		defer reader.Wait()
		defer stop()
		through := n.Peers[1]
		reader.Go(func() { n.keepReading(reading, through) })

		newcomer, hosted, changed := n.Add(), 0, time.Now()
		took := n.await(overlay.DefaultRebalanceAfter+2*time.Minute, func() error {
			if now := newcomer.Status().Hosted; now != hosted {
				hosted, changed = now, time.Now()
			}
			// The network is sound between any two moves too.
			if hosted == 0 || time.Since(changed) < 10*time.Second {
				return fmt.Errorf("the newcomer has %d records, and may be given more", hosted)
			}
			return n.sound()
		})
		moved := 0
		for name, hosts := range n.hosts() {
			if !slices.Equal(hosts, before[name]) {
				moved++
			}
		}
		share, fair := float64(moved)/float64(len(before)), replicas/float64(members+1)
		t.Logf("one joining %d moved %.1f%% of the replica sets, in %v", members, 100*share, took)
		if share > 2*fair || share < fair/2 {
			t.Errorf("its fair share is %.1f%%", 100*fair)
		}
	})
}

// keepReading goes round the names, wakes often enough to meet the hand-over at
// each of its steps, and fails the test if a name is missing.
func (n *network) keepReading(ctx context.Context, reader *overlaytest.Peer) {
	for ctx.Err() == nil {
		for names := range slices.Chunk(n.names, 100) {
			_, err := reader.Get(n.t.Context(), names[0])
			if err := errors.Join(err, n.listedBy(reader, names)); err != nil {
				n.t.Errorf("reading from %s: %v", names[0], err)
				return
			}
			time.Sleep(250 * time.Millisecond)
		}
	}
}

func TestUnreachablePeerActsAsAClient(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := newNetwork(t, 5, 100)
		for _, reachable := range []bool{false, true} {
			n.Peers[3].SetHosting(reachable)
			limit := 2 * time.Minute
			if reachable { // it counts as a newcomer
				limit += overlay.DefaultRebalanceAfter
			}
			n.await(limit, func() error {
				if hosted := n.Peers[3].Status().Hosted; hosted > 0 != reachable {
					return fmt.Errorf("it hosts %d records", hosted)
				}
				return n.sound()
			})
			if err := n.listedBy(n.Peers[3], n.names); err != nil {
				t.Error(err)
			}
		}
	})
}

// agree returns nil if all running peers would place names on just those peers.
func (n *network) agree() error {
	var want []peer.ID
	for _, p := range n.Running() {
		want = append(want, p.ID())
	}
	slices.Sort(want)
	for i, p := range n.Running() {
		hosts, err := p.Placement.Hosts(n.t.Context(), []string{"name"}, len(n.Peers), nil)
		if err != nil {
			return err
		}
		if slices.Sort(hosts[0]); !slices.Equal(hosts[0], want) {
			return fmt.Errorf("peer %d counts %d members, not the %d there are", i, len(hosts[0]), len(want))
		}
	}
	return nil
}

func TestMembersAreNoticedAndForgotten(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := &network{Network: overlaytest.New(t, 1, overlaytest.WithHybrid(replicas)), t: t}
		for range scale(10, 24) {
			n.Add()
			n.await(5*time.Second, n.agree)
		}
		time.Sleep(10 * time.Second)
		placement := n.Peers[0].Placement
		version, lookups := placement.Version(), placement.Lookups()
		time.Sleep(time.Minute)
		if placement.Version() != version || placement.Lookups() != lookups {
			t.Errorf("an idle minute made %d versions and %d lookups", placement.Version()-version, placement.Lookups()-lookups)
		}

		if err := n.Peers[7].Close(); err != nil {
			t.Fatal(err)
		}
		synctest.Wait()
		n.Peers[7].Crash()
		n.await(time.Second, n.agree)
		n.Peers[8].Crash()
		t.Log("a crashed member was forgotten by all after", n.await(11*time.Minute, n.agree))
	})
}
