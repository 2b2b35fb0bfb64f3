package overlay_test

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/skipgraph/skipgraph/overlay"
	"github.com/skipgraph/skipgraph/overlay/overlaytest"
)

// eventLog is what a watch has reported, as text.
type eventLog struct {
	mu     sync.Mutex
	events []string
}

func describe(e overlay.Event) string {
	return strings.Join(strings.Fields(fmt.Sprint(e.Type, " ", e.Record.Name, " ", e.Reason)), " ")
}

// watchAll returns once a plain watch is under way.
func watchAll(t *testing.T, node *overlay.Node, options ...overlay.QueryOption) *eventLog {
	log := new(eventLog)
	go func() {
		for e, err := range node.Watch(t.Context(), options...) {
			log.mu.Lock()
			if err == nil {
				log.events = append(log.events, describe(e))
			}
			log.mu.Unlock()
		}
	}()
	time.Sleep(time.Second)
	return log
}

// want takes the events of the next few seconds, and those before. Only those of one name
// have an order.
func (l *eventLog) want(t *testing.T, want ...string) {
	t.Helper()
	time.Sleep(3 * time.Second)
	l.mu.Lock()
	defer l.mu.Unlock()
	byName := func(a, b string) int { return strings.Compare(strings.Fields(a)[1], strings.Fields(b)[1]) }
	if !slices.Equal(slices.SortedStableFunc(slices.Values(l.events), byName), slices.SortedStableFunc(slices.Values(want), byName)) {
		t.Errorf("got the events %q, want %q", l.events, want)
	}
	l.events = nil
}

func TestALeaseIsOnePutAndOneDelete(t *testing.T) {
	simulate(t, func(t *testing.T, p placement) {
		n := p.network(t, 5)
		keeper, events, brief := n.Peers[1], watchAll(t, n.Peers[0].Node), watchAll(t, n.Peers[2].Node, overlay.NamesOnly())
		keep := func(name string) (context.CancelFunc, <-chan error) {
			ctx, cancel := context.WithCancel(t.Context())
			ended, err := keeper.KeepAlive(ctx, name, []byte("here"), 4*time.Second)
			must(t, err)
			time.Sleep(time.Minute)
			must(t, holds(t, n.Peers[3].Node, name, "here"))
			return cancel, ended
		}
		cancel, ended := keep("withdrawn")
		cancel()
		must(t, <-ended)

		cancel, ended = keep("replaced")
		must(t, keeper.Put(t.Context(), "replaced", []byte("here"), overlay.TTL(time.Hour)))
		if err := <-ended; !errors.Is(err, overlay.ErrConflict) {
			t.Errorf("the lease of a record that was replaced ended with %v", err)
		}
		cancel()
		must(t, keeper.Delete(t.Context(), "replaced"))

		cancel, ended = keep("killed")
		defer cancel()
		if keeper.Crash(); !errors.Is(<-ended, overlay.ErrClosed) {
			t.Error("the lease outlived its node")
		}
		time.Sleep(time.Minute)
		for _, log := range []*eventLog{events, brief} {
			log.want(t, "put withdrawn", "delete withdrawn withdrawn", "put replaced", "put replaced", "delete replaced withdrawn", "put killed", "delete killed expired")
		}
	})
}

func TestALeaseComesBackAfterASplit(t *testing.T) {
	simulate(t, func(t *testing.T, p placement) {
		n := p.network(t, 4)
		keeper := p.publisher(n)
		_, err := keeper.KeepAlive(t.Context(), "svc", []byte("here"), 4*time.Second)
		must(t, err)
		n.Split(keeper)
		time.Sleep(time.Minute)
		must(t, lists(t, n.Peers[0].Node))
		n.Heal()
		eventually(t, 3*time.Minute, func() error { return holds(t, n.Peers[0].Node, "svc", "here") })
	})
}

func TestARecordThatGoesWithItsHostIsUnavailable(t *testing.T) {
	for name, stop := range map[string]func(*overlaytest.Peer){"crash": (*overlaytest.Peer).Crash, "pause": func(p *overlaytest.Peer) { _ = p.Close() }} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				n := owner.network(t, 5)
				scatter(t, nodesOf(n.Peers[:4]), []string{"a", "b", "c", "d"})
				events := watchAll(t, stranger(n).Node)
				must(t, n.Peers[2].Delete(t.Context(), "c"))
				events.want(t, "delete c withdrawn")
				stop(n.Peers[1])
				time.Sleep(time.Minute)
				events.want(t, "delete b unavailable")
			})
		})
	}
}

// resume returns the events that a watch gives in a few seconds, and the IDs after each.
func resume(t *testing.T, node *overlay.Node, id string, options ...overlay.QueryOption) (events, ids []string) {
	for e, err := range node.Watch(within(t, 5*time.Second), append(options, overlay.Initial(), overlay.Resume(id))...) {
		if err == nil {
			events, ids = append(events, describe(e)), append(ids, e.ID)
		}
	}
	return events, ids
}

func TestAWatchResumes(t *testing.T) {
	simulate(t, func(t *testing.T, p placement) {
		n, ctx := p.network(t, 4), within(t, time.Hour)
		watcher, writer := n.Peers[0].Node, n.Peers[1]
		want := func(id string, want string, options ...overlay.QueryOption) []string {
			t.Helper()
			events, ids := resume(t, watcher, id, options...)
			if got := strings.Join(events, ", "); got != want {
				t.Fatalf("got %q, want %q", got, want)
			}
			return ids
		}
		scatter(t, []*overlay.Node{writer.Node}, []string{"a", "b"})
		ids := want("", "bookmark, put a, put b, synced")
		must(t, writer.Put(ctx, "c", nil))
		time.Sleep(time.Second)
		must(t, writer.Delete(ctx, "c"))
		time.Sleep(4*time.Minute + 50*time.Second)
		want(ids[3], "bookmark, put c, delete c withdrawn")
		ids = want(ids[1], "bookmark, put b, synced, put c, delete c withdrawn")
		last := ids[len(ids)-1]
		want(last, "bookmark")

		const anew = "bookmark, reset, put a, put b, synced"
		want(last, anew, overlay.NamesOnly())
		want(last+"0", anew)
		want("damaged", anew)
		time.Sleep(5*time.Minute + 3*time.Second)
		want(last, anew)
	})
}

func TestAWatchResumesAfterMoreThanItKeeps(t *testing.T) {
	simulate(t, func(t *testing.T, p placement) {
		n, ctx := p.network(t, 3), within(t, time.Hour)
		_, first := resume(t, n.Peers[0].Node, "")
		names := numbered("", 200)
		for chunk := range slices.Chunk(names, 10) {
			must(t, n.Peers[1].PutMany(ctx, entriesOf(chunk, 20<<10)))
			time.Sleep(time.Second)
		}
		events, _ := resume(t, n.Peers[0].Node, first[1])
		if slices.Sort(events); len(slices.Compact(events)) != 1+len(names) || slices.Contains(events, "reset") {
			t.Errorf("got %d events for %d puts: %.3q", len(events), len(names), events)
		}
		if events, _ = resume(t, n.Peers[0].Node, first[1]); events[1] != "reset" {
			t.Errorf("from long before what it keeps, got %q", events[:2])
		}
	})
}

func TestWatchesThatRunOnGiveWayToNewOnes(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := owner.network(t, 2)
		must(t, n.Peers[1].Put(t.Context(), "a", nil))
		for i := range 300 {
			for e, err := range n.Peers[0].Watch(t.Context(), overlay.LT(fmt.Sprint("b", i)), overlay.Initial(), overlay.Resume("")) {
				if must(t, err); e.Type == overlay.EventSynced {
					break
				}
			}
			time.Sleep(10 * time.Millisecond)
		}
	})
}
