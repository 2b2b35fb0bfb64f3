package overlay_test

import (
	"context"
	"fmt"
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
