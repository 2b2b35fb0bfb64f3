package overlay_test

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/p2p/net/connmgr"
	"github.com/libp2p/go-libp2p/p2p/protocol/ping"
	"github.com/prometheus/client_golang/prometheus"
	"go.uber.org/goleak"

	"github.com/skipgraph/skipgraph/overlay"
)

// traces lists what nodes have put on a host.
func traces(h host.Host) (found []string) {
	for _, id := range h.Mux().Protocols() {
		if strings.Contains(string(id), "skipgraph") {
			found = append(found, "handler "+string(id))
		}
	}
	for _, conn := range h.Network().Conns() {
		if h.ConnManager().IsProtected(conn.RemotePeer(), "") {
			found = append(found, "protected connection")
		}
		for _, s := range conn.GetStreams() {
			if strings.Contains(string(s.Protocol()), "skipgraph") {
				found = append(found, "stream "+string(s.Protocol()))
			}
		}
	}
	return found
}

func TestOpenAndCloseAHundredTimes(t *testing.T) {
	eachPlacement(t, func(t *testing.T, p placement) {
		ctx, h, other := within(t, 2*time.Minute), loopbackHost(t), loopbackHost(t)
		must(t, h.Connect(ctx, *host.InfoFromHost(other)))
		registry, running := prometheus.NewRegistry(), goleak.IgnoreCurrent()
		for i := range 100 {
			member, node := open(t, other, p.options()...), open(t, h, p.options(overlay.WithMetrics(registry))...)
			must(t, node.Join(ctx, *host.InfoFromHost(other)))
			must(t, node.Put(ctx, "round", fmt.Append(nil, i)))
			must(t, holds(t, member, "round", fmt.Sprint(i)))
			must(t, errors.Join(node.Close(), member.Close()))
		}
		eventually(t, 10*time.Second, func() error {
			if left := slices.Concat(traces(h), traces(other)); len(left) > 0 {
				return fmt.Errorf("left behind: %q", left)
			}
			return goleak.Find(running)
		})
		pinging, stop := context.WithCancel(ctx)
		defer stop()
		must(t, (<-ping.Ping(pinging, h, other.ID())).Error)
	})
}

func TestFailedNewUndoesItsWork(t *testing.T) {
	eachPlacement(t, func(t *testing.T, p placement) {
		h, registry := loopbackHost(t), prometheus.NewRegistry()
		open(t, loopbackHost(t), overlay.WithMetrics(registry))
		running := goleak.IgnoreCurrent()
		if _, err := overlay.New(h, p.options(overlay.WithMetrics(registry))...); err == nil {
			t.Fatal("two nodes registered the same metrics")
		}
		// A new host starts this goroutine of its own from another, and so sometimes late.
		identify := goleak.IgnoreAnyFunction("github.com/libp2p/go-libp2p/p2p/protocol/identify.(*idService).loop.func1")
		must(t, goleak.Find(running, identify))
		if left := traces(h); len(left) > 0 {
			t.Errorf("left behind: %q", left)
		}
		open(t, h, p.options()...)
	})
}

func TestCancelledQueriesLeaveNothing(t *testing.T) {
	eachPlacement(t, func(t *testing.T, p placement) {
		nodes, hosts := loopbackNetwork(t, p, 5)
		names := numbered("n", 200)
		scatter(t, nodes, names)
		must(t, lists(t, nodes[0], names...))
		streams, goroutines := len(traces(hosts[0])), runtime.NumGoroutine()

		const callers, queries = 16, 10_000
		var group sync.WaitGroup
		for caller := range callers {
			group.Go(func() {
				for i := caller; i < queries && !t.Failed(); i += callers {
					askOrCancel(t, nodes[0], names[i%len(names)], i/callers%2 == 1, time.Duration(i%500)*time.Microsecond)
				}
			})
		}
		group.Wait()

		// A stream to each peer, and one from it, may be kept for reuse. Each has a
		// goroutine at both ends.
		spare := 2 * (len(hosts) - 1)
		eventually(t, time.Minute, func() error {
			if s, g := len(traces(hosts[0])), runtime.NumGoroutine(); s > streams+spare || g > goroutines+2*spare {
				return fmt.Errorf("streams went from %d to %d, and goroutines from %d to %d", streams, s, goroutines, g)
			}
			return nil
		})
		if status := nodes[0].Status(); len(status.Lost) > 0 {
			t.Errorf("gave up %v", status.Lost)
		}
	})
}

func askOrCancel(t *testing.T, node *overlay.Node, name string, cancelled bool, after time.Duration) {
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	if cancelled {
		defer time.AfterFunc(after, cancel).Stop()
	}
	r, err := node.Ceiling(ctx, name)
	if cancelled && errors.Is(err, context.Canceled) {
		return
	}
	if err != nil || r.Name != name {
		t.Errorf("asked for %q and got %q, %v", name, r.Name, err)
	}
}

func TestScanOutlastsTheConnectionManager(t *testing.T) {
	eachPlacement(t, func(t *testing.T, p placement) {
		nodes, hosts := loopbackNetwork(t, p, 8)
		names := numbered("n", 1500)
		scatter(t, nodes, names)

		manager, err := connmgr.NewConnManager(1, 2, connmgr.WithGracePeriod(0))
		must(t, err)
		h := loopbackHost(t, libp2p.ConnectionManager(manager))
		reader := open(t, h, p.options(overlay.WithClientMode())...)
		must(t, reader.Join(within(t, time.Minute), *host.InfoFromHost(hosts[0])))

		var got []string
		for r, err := range reader.Range(within(t, time.Minute)) {
			must(t, err)
			if got = append(got, r.Name); len(got)%100 == 0 {
				manager.ForceTrim() // This closes protected connections too.
			}
		}
		if !slices.Equal(got, names) {
			t.Errorf("listed %d of %d names", len(got), len(names))
		}
	})
}

func TestAnchorLinksAreProtected(t *testing.T) {
	_, hosts := loopbackNetwork(t, 0, 2)
	for i, h := range hosts {
		eventually(t, 10*time.Second, func() error {
			if !h.ConnManager().IsProtected(hosts[1-i].ID(), "") {
				return errors.New("the connection to the only neighbour is not protected")
			}
			return nil
		})
	}
}
