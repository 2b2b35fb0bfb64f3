package overlay_test

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/skipgraph/skipgraph/overlay"
)

// watch returns a function that waits for the next events and checks them.
func watch(t *testing.T, node *overlay.Node, patience time.Duration, options ...overlay.QueryOption) func(want ...string) {
	ctx, cancel := context.WithCancel(t.Context())
	events := make(chan string, 100)
	go func() {
		defer close(events)
		for event, err := range node.Watch(ctx, options...) {
			switch r := event.Record; {
			case err != nil:
				events <- err.Error()
			case event.Type == overlay.EventPut:
				events <- fmt.Sprintf("put %s=%s", r.Name, r.Value)
			default:
				events <- fmt.Sprint(event.Type, " ", r.Name)
			}
		}
	}()
	t.Cleanup(func() {
		cancel()
		for range events {
		}
	})
	return func(want ...string) {
		t.Helper()
		for _, want := range want {
			select {
			case got := <-events:
				if got != want {
					t.Fatalf("got %q, want %q", got, want)
				}
			case <-time.After(patience):
				t.Fatalf("no %q within %v", want, patience)
			}
		}
	}
}

func TestWatchOnLoopback(t *testing.T) {
	eachPlacement(t, func(t *testing.T, p placement) {
		ctx := within(t, time.Minute)
		nodes, _ := loopbackNetwork(t, p, 5)
		must(t, nodes[1].Put(ctx, "feed/1", []byte("old")))
		expect := watch(t, nodes[0], 20*time.Second, overlay.Prefix("feed/"), overlay.Initial())
		expect("put feed/1=old", "synced ")

		began := time.Now()
		must(t, nodes[2].Put(ctx, "elsewhere", nil))
		must(t, nodes[2].Put(ctx, "feed/2", []byte("new")))
		expect("put feed/2=new")
		t.Logf("the change arrived %v after the writes began", time.Since(began))
		must(t, nodes[1].Put(ctx, "feed/1", []byte("edited")))
		expect("put feed/1=edited")
		must(t, nodes[2].Delete(ctx, "feed/2"))
		expect("delete feed/2")
	})
}

// In virtual time a second's patience shows that changes are pushed.
func TestWatchCoversNewcomersAndExpiry(t *testing.T) {
	simulate(t, func(t *testing.T, p placement) {
		ctx, net := within(t, time.Hour), p.network(t, 3)
		expect := watch(t, net.Add(overlay.WithClientMode()).Node, time.Second, overlay.Prefix("feed/"), overlay.Initial())
		expect("synced ")
		for _, name := range numbered("feed/", 4) {
			must(t, net.Add().Put(ctx, name, []byte("hello")))
			expect("put " + name + "=hello")
		}
		must(t, net.Peers[0].Put(ctx, "feed/brief", nil, overlay.TTL(time.Minute)))
		expect("put feed/brief=")
		time.Sleep(time.Minute + 5*time.Second)
		expect("delete feed/brief")
	})
}

// mirror keeps a copy of the names in a range, as the manual says to.
type mirror struct {
	mu     sync.Mutex
	names  map[string]bool
	synced bool
}

// follow applies each event, and then calls pause.
func (m *mirror) follow(ctx context.Context, node *overlay.Node, pause func()) {
	for event := range node.Watch(ctx, overlay.Initial()) {
		m.mu.Lock()
		switch event.Type {
		case overlay.EventPut:
			m.names[event.Record.Name] = true
		case overlay.EventDelete:
			delete(m.names, event.Record.Name)
		case overlay.EventReset:
			clear(m.names)
			m.synced = false
		case overlay.EventSynced:
			m.synced = true
		}
		m.mu.Unlock()
		pause()
	}
}

func (m *mirror) equals(want []string) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	if got := slices.Sorted(maps.Keys(m.names)); !m.synced || !slices.Equal(got, want) {
		return fmt.Errorf("the copy has %d names, want %d; synced: %v", len(got), len(want), m.synced)
	}
	return nil
}

func TestWatcherThatStallsOrLosesAHostCatchesUp(t *testing.T) {
	simulate(t, func(t *testing.T, p placement) {
		net, names := p.network(t, 4), numbered("n", 60)
		scatter(t, nodesOf(net.Peers[:3]), names[:20])
		scatter(t, nodesOf(net.Peers[3:]), names[50:])

		ctx, stop := context.WithCancel(t.Context())
		var watcher sync.WaitGroup
		defer watcher.Wait()
		defer stop()
		copied, stalls := &mirror{names: map[string]bool{}}, make(chan time.Duration, 1)
		node := net.Peers[0].Node
		watcher.Go(func() {
			copied.follow(ctx, node, func() {
				select {
				case stall := <-stalls:
					time.Sleep(stall)
				default:
				}
			})
		})
		eventually(t, time.Second, func() error { return copied.equals(slices.Concat(names[:20], names[50:])) })

		stalls <- 2 * time.Minute
		for _, name := range names[20:50] {
			must(t, net.Peers[1].Put(within(t, time.Minute), name, nil))
			time.Sleep(3 * time.Second)
		}
		eventually(t, time.Minute, func() error { return copied.equals(names) })

		net.Peers[3].Crash()
		if p == owner {
			names = names[:50]
		}
		must(t, net.Peers[1].Delete(within(t, time.Minute), names[20]))
		eventually(t, time.Minute, func() error { return copied.equals(slices.Concat(names[:20], names[21:])) })
	})
}
