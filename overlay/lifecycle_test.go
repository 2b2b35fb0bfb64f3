package overlay_test

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/skipgraph/skipgraph/hybrid"
	"github.com/skipgraph/skipgraph/overlay"
	"github.com/skipgraph/skipgraph/overlay/overlaytest"
)

func TestBadOptionsAreNamed(t *testing.T) {
	h := loopbackHost(t)
	for word, option := range map[string]overlay.Option{
		"network":    overlay.WithNetwork(""),
		"alphabet":   overlay.WithAlphabet(3),
		"successors": overlay.WithSuccessors(0),
		"replicas":   overlay.WithPlacement(hybrid.New(hybrid.WithReplicas(0))),
		"publisher":  overlay.WithMaxRecordsPerPublisher(-1),
		"storage":    overlay.WithMaxStorage(-1),
	} {
		if _, err := overlay.New(h, option); err == nil || !strings.Contains(err.Error(), word) {
			t.Errorf("got %v, want an error about the %s", err, word)
		}
	}
}

func TestNetworksShareAHost(t *testing.T) {
	eachPlacement(t, func(t *testing.T, p placement) {
		ctx, a, b := within(t, time.Minute), loopbackHost(t), loopbackHost(t)
		for _, network := range []string{"music", "photos"} {
			must(t, open(t, a, p.options(overlay.WithNetwork(network))...).Put(ctx, network, nil))
		}
		served, err := overlay.Networks(ctx, b, *host.InfoFromHost(a))
		if err != nil || len(served) != 2 {
			t.Fatalf("got %+v, %v", served, err)
		}
		for _, settings := range served {
			node := open(t, b, p.options(overlay.WithNetwork(settings.Network))...)
			must(t, node.Join(ctx, *host.InfoFromHost(a)))
			must(t, lists(t, node, settings.Network))
		}
		if _, err := overlay.New(a, p.options(overlay.WithNetwork("music"))...); err == nil {
			t.Error("one host took two nodes of one network")
		}
	})
}

func TestJoinSaysWhatIsWrong(t *testing.T) {
	ctx, member, h := within(t, time.Minute), loopbackHost(t), loopbackHost(t)
	open(t, member, overlay.WithNetwork("photos"))
	for want, options := range map[string][]overlay.Option{
		"photos":        {overlay.WithNetwork("fotos")},
		"WithPlacement": {overlay.WithNetwork("photos"), overlay.WithPlacement(hybrid.New())},
		"placement":     {overlay.WithNetwork("photos"), overlay.WithPlacement(hybrid.New())},
	} {
		node := open(t, h, options...)
		if err := node.Join(ctx, *host.InfoFromHost(member)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want a mention of %q", err, want)
		}
		must(t, node.Close())
	}
	node := open(t, h, overlay.WithNetwork("photos"))
	if node.Join(ctx) == nil || node.Join(ctx, *host.InfoFromHost(h)) == nil {
		t.Error("joined through nobody, or itself")
	}
	must(t, node.Join(ctx, *host.InfoFromHost(loopbackHost(t)), *host.InfoFromHost(member)))
}

func TestJoinMergesSeparateGraphs(t *testing.T) {
	simulate(t, func(t *testing.T, p placement) {
		net := p.network(t, 3)
		net.Split(net.Peers...)
		for range 3 {
			net.Add()
		}
		names := numbered("n", 60)
		scatter(t, nodesOf(net.Peers), names)
		net.Heal()
		must(t, net.Peers[5].Join(within(t, time.Minute), net.Peers[1].AddrInfo()))
		for _, peer := range net.Peers {
			eventually(t, time.Minute, func() error { return lists(t, peer.Node, names...) })
		}
		eventually(t, 2*time.Minute, func() error { return sound(t, net.Peers[0].Node) })
	})
}

func TestLostPeersAreRememberedAcrossRestarts(t *testing.T) {
	simulate(t, func(t *testing.T, p placement) {
		net := p.network(t, 2)
		scatter(t, nodesOf(net.Peers), []string{"a", "b"})
		net.Split(net.Peers[0])
		for _, peer := range net.Peers {
			eventually(t, time.Minute, func() error {
				if status := peer.Status(); len(status.Lost) != 1 {
					return fmt.Errorf("the status is %+v", status)
				}
				return nil
			})
			peer.Restart()
			peer.Restart()
		}
		must(t, net.Peers[0].Put(within(t, time.Minute), "c", nil))
		// Of two voters, only the first has a quorum alone.
		if err := net.Peers[1].Put(within(t, time.Minute), "d", nil); p == owner {
			must(t, err)
		} else if !errors.Is(err, overlay.ErrPending) {
			t.Fatalf("a put with no quorum gave %v", err)
		}
		net.Heal()
		for _, peer := range net.Peers {
			eventually(t, 5*time.Minute, func() error { return lists(t, peer.Node, "a", "b", "c", "d") })
		}
	})
}

func TestCrashGivesPartialAnswersUntilGivenUp(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		peers := overlaytest.New(t, 3).Peers
		scatter(t, nodesOf(peers), []string{"a", "b", "c"})
		peers[1].Crash()
		for _, delimiter := range []string{"", "/"} {
			records, err := list(within(t, time.Minute), peers[0].Node, overlay.Delimiter(delimiter))
			partial, ok := errors.AsType[*overlay.PartialError](err)
			if !ok || !slices.Equal(namesOf(records), []string{"a", "c"}) || !slices.Contains(partial.Peers, peers[1].ID()) {
				t.Fatalf("got %q, %v", namesOf(records), err)
			}
			if !slices.ContainsFunc(partial.Gaps, func(g overlay.Gap) bool { return g.From <= "b" && (g.To == "" || "b" <= g.To) }) {
				t.Errorf("b lies in none of %q", partial.Gaps)
			}
		}
		eventually(t, 30*time.Second, func() error { return lists(t, peers[0].Node, "a", "c") })
	})
}

func TestCloseTellsTheNeighbours(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		peers := overlaytest.New(t, 4).Peers
		scatter(t, nodesOf(peers), []string{"a", "b", "c", "d"})
		must(t, peers[1].Close())
		eventually(t, 3*time.Second, func() error { return lists(t, peers[0].Node, "a", "c", "d") })
	})
}

func TestLeave(t *testing.T) {
	simulate(t, func(t *testing.T, p placement) {
		ctx, peers := within(t, 2*time.Minute), p.network(t, 5).Peers
		want := []string{"a", "b", "c", "d", "e"}
		scatter(t, nodesOf(peers), want)
		must(t, peers[4].Leave(ctx))
		if p == owner {
			want = want[:4]
		}
		must(t, lists(t, peers[0].Node, want...))
		if members, err := peers[0].Members(ctx); len(members) != 4 || err != nil {
			t.Errorf("the members are %v: %v", members, err)
		}
		if err := peers[4].Put(ctx, "late", nil); !errors.Is(err, overlay.ErrClosed) {
			t.Errorf("a put after leaving gave %v", err)
		}
		eventually(t, time.Minute, func() error { return sound(t, peers[0].Node) })
	})
}

func TestCloseEndsCallsInProgress(t *testing.T) {
	simulate(t, func(t *testing.T, p placement) {
		node := p.network(t, 3).Peers[0].Node
		scatter(t, []*overlay.Node{node}, numbered("n", 10))
		watching := make(chan error, 1)
		go func() {
			for _, err := range node.Watch(t.Context()) {
				if err != nil {
					watching <- err
				}
			}
		}()
		synctest.Wait()

		var errs []error
		for _, err := range node.Range(t.Context()) {
			errs = append(errs, err)
			must(t, node.Close())
		}
		if !slices.Equal(errs, []error{nil, overlay.ErrClosed}) {
			t.Errorf("a range whose loop closes the node gave %v", errs)
		}
		_, err := node.Get(t.Context(), "name")
		for _, err := range []error{err, <-watching, node.WaitReady(t.Context())} {
			if !errors.Is(err, overlay.ErrClosed) {
				t.Errorf("got %v", err)
			}
		}
	})
}

func TestMetrics(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		registry, net := prometheus.NewPedanticRegistry(), overlaytest.New(t, 2)
		node := net.Add(overlay.WithMetrics(registry)).Node
		scatter(t, []*overlay.Node{node}, numbered("n", 5))
		_, _ = node.Get(t.Context(), "absent")

		families, err := registry.Gather()
		must(t, err)
		totals := map[string]float64{}
		for _, family := range families {
			for _, m := range family.Metric {
				totals[family.GetName()] += m.Counter.GetValue() + m.Gauge.GetValue() + float64(m.Histogram.GetSampleCount())
			}
		}
		status := node.Status()
		for name, want := range map[string]float64{
			"skipgraph_members": 3, "skipgraph_hosted_records": 5, "skipgraph_search_hops": 1, "skipgraph_ready": 1,
			"skipgraph_operations_total": 5, // join, two waits, put and get
			"skipgraph_links":            float64(status.Links),
		} {
			if totals[name] != want {
				t.Errorf("%s is %v, want %v", name, totals[name], want)
			}
		}
		if traffic := totals["skipgraph_traffic_bytes_total"]; traffic == 0 || traffic > float64(status.BytesSent+status.BytesReceived) {
			t.Errorf("the traffic is %v, and the status %+v", traffic, status)
		}
		must(t, node.Close())
		if families, _ := registry.Gather(); len(families) != 0 {
			t.Errorf("%d metrics outlast the node", len(families))
		}
	})
}
