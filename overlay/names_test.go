package overlay_test

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/skipgraph/skipgraph/overlay"
	"github.com/skipgraph/skipgraph/overlay/overlaytest"
	"github.com/skipgraph/skipgraph/protocol"
)

func TestNamesAreNeverCleaned(t *testing.T) {
	simulate(t, func(t *testing.T, p placement) {
		net := p.network(t, 3)
		names := []string{"a/b", "a//b", "a/b/", "a/../b", "A/b", "\u00e9", "e\u0301"}
		scatter(t, nodesOf(net.Peers[:1]), names)
		slices.Sort(names)
		for _, peer := range net.Peers {
			peer.Restart()
		}
		for _, peer := range net.Peers {
			eventually(t, 10*time.Second, func() error { return lists(t, peer.Node, names...) })
			for _, name := range names {
				must(t, holds(t, peer.Node, name, name))
			}
		}
	})
}

func TestPagesWhileOthersWrite(t *testing.T) {
	simulate(t, func(t *testing.T, p placement) {
		net := p.network(t, 5)
		untouched := numbered("n", 120)
		scatter(t, nodesOf(net.Peers), untouched)

		ctx, stop := context.WithCancel(t.Context())
		var writers sync.WaitGroup
		defer writers.Wait()
		defer stop()
		for i, writer := range net.Peers[1:] {
			writers.Go(func() { churn(ctx, t, writer.Node, untouched[i:]) })
		}
		for _, direction := range [][]overlay.QueryOption{nil, {overlay.Reverse()}} {
			var seen []string
			for cursor := ""; ; time.Sleep(churnPause) {
				page, err := list(ctx, net.Peers[0].Node, append(direction, overlay.Limit(7), overlay.Cursor(cursor))...)
				must(t, err)
				if len(page) == 0 {
					break
				}
				seen, cursor = append(seen, namesOf(page)...), page[len(page)-1].Cursor()
			}
			seen = slices.DeleteFunc(seen, func(name string) bool { return strings.HasSuffix(name, "+") })
			if direction != nil {
				slices.Reverse(seen)
			}
			if !slices.Equal(seen, untouched) {
				t.Errorf("saw %q", seen)
			}
		}
	})
}

// churnPause is shared by writers and readers, so that they wake together.
const churnPause = 10 * time.Millisecond

// churn puts and deletes neighbours of the names until ctx ends.
func churn(ctx context.Context, t *testing.T, node *overlay.Node, names []string) {
	name := func(i int) string { return names[i*7%len(names)] + "+" }
	for i := 0; ctx.Err() == nil; i++ {
		err := node.Put(ctx, name(i+3), nil)
		_, deleteErr := node.DeleteMany(ctx, []string{name(i)})
		if err := errors.Join(err, deleteErr); err != nil && ctx.Err() == nil {
			t.Error(err)
		}
		time.Sleep(churnPause)
	}
}

func TestTwoPublishersOfOneName(t *testing.T) {
	simulate(t, func(t *testing.T, p placement) {
		ctx, peers := within(t, time.Minute), p.network(t, 3).Peers
		must(t, peers[0].Put(ctx, "shared", []byte("first")))
		must(t, peers[1].Put(ctx, "shared", []byte("second")))
		if err := peers[2].Delete(ctx, "shared"); !errors.Is(err, overlay.ErrNotFound) {
			t.Errorf("deleting others' records gave %v", err)
		}
		must(t, lists(t, peers[2].Node, "shared", "shared"))

		must(t, peers[1].Put(ctx, "shared", []byte("changed")))
		must(t, peers[1].Delete(ctx, "shared"))
		must(t, holds(t, peers[2].Node, "shared", "first"))
	})
}

func TestLonePeerIsReadByALaterJoiner(t *testing.T) {
	simulate(t, func(t *testing.T, p placement) {
		net := p.network(t, 1)
		must(t, net.Peers[0].Put(within(t, time.Second), "early", []byte("bird")))
		must(t, holds(t, net.Add(overlay.WithClientMode()).Node, "early", "bird"))
		for range 5 {
			must(t, holds(t, net.Add().Node, "early", "bird"))
		}
	})
}

func TestLimitsAreNamed(t *testing.T) {
	simulate(t, func(t *testing.T, p placement) {
		ctx, peers := within(t, time.Minute), p.network(t, 2).Peers
		name, value := strings.Repeat("n", protocol.MaxName), strings.Repeat("v", protocol.MaxValue)
		for _, bad := range []overlay.Entry{{}, {Name: name + "n"}, {Name: "big", Value: []byte(value + "v")}} {
			if err := peers[0].PutMany(ctx, []overlay.Entry{{Name: "fine"}, bad}); !errors.Is(err, protocol.ErrLimit) {
				t.Errorf("got %v", err)
			}
		}
		must(t, lists(t, peers[1].Node))
		must(t, peers[0].Put(ctx, name, []byte(value)))
		must(t, holds(t, peers[1].Node, name, value))
	})
}

func TestValuesAreNotShared(t *testing.T) {
	node, ctx := overlaytest.New(t, 1).Peers[0].Node, within(t, time.Minute)
	value := []byte("kept")
	must(t, node.Put(ctx, "name", value))
	clear(value)
	records, err := node.Get(ctx, "name")
	must(t, err)
	clear(records[0].Value)
	must(t, holds(t, node, "name", "kept"))
}

func TestLastEntryOfANameWins(t *testing.T) {
	simulate(t, func(t *testing.T, p placement) {
		peers := p.network(t, 3).Peers
		var entries []overlay.Entry
		for i := range 50 {
			entries = append(entries, overlay.Entry{Name: "name", Value: fmt.Append(nil, i)})
		}
		must(t, peers[0].PutMany(within(t, time.Minute), entries))
		must(t, holds(t, peers[1].Node, "name", "49"))
	})
}
