package sim

import (
	"context"
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/skipgraph/skipgraph/internal/graph"
	"github.com/skipgraph/skipgraph/internal/records"
)

// itemsAnswered counts the swaps and the gaps that all peers answer from now on.
func itemsAnswered(w *World) (swaps, gaps *int) {
	swaps, gaps = new(int), new(int)
	for _, p := range w.Peers {
		p.Lie = func(_, reply graph.Message) graph.Message {
			switch reply := reply.(type) {
			case *graph.Swapped:
				*swaps += len(reply.Outcomes)
			case *graph.Walked:
				*gaps += len(reply.Views)
			}
			return reply
		}
	}
	return swaps, gaps
}

// The worst case for a bulk write: every host has nodes for the same empty gap.
func TestTheHostsOfABulkWriteTakeTurns(t *testing.T) {
	t.Parallel()
	const names = 2000
	w := grown(t, Config{Seed: 6, Replicas: 3}, 30)
	swaps, gaps := itemsAnswered(w)
	began := w.Now()
	var took time.Duration
	c := costOf(w, func() {
		put(t, w.Peers[0], "v", randomNames(w, names)...)
		took = w.Now() - began
		settle(t, w)
	})
	t.Logf("acknowledged after %v; %d requests, %d swaps and %d gaps", took, c.requests, *swaps, *gaps)
	if c.requests > 5*names || *swaps > 4*names || *gaps > 30*names {
		t.Error("want at most 5 requests, 4 swaps and 30 gaps a name")
	}
}

// abandoned returns a world whose hosts hold the shares of a client's bulk write,
// which gave up before it was their turn.
func abandoned(t *testing.T) (w *World, client *Peer, names []string) {
	w, client = published(t)
	names = randomNames(w, 200)
	err := w.Do(client, 15*time.Millisecond, func(ctx context.Context) error { return client.Index.Put(ctx, writesOf("v", names)) })
	if w.Run(time.Second); !errors.Is(err, records.ErrPending) || lastInTurn(w).Index.Stats().Pending == 0 {
		t.Fatalf("the write ended with %v, and left nothing held", err)
	}
	return w, client, names
}

func lastInTurn(w *World) *Peer {
	return slices.MaxFunc(w.Live(), func(a, b *Peer) int { return a.ID.Compare(b.ID) })
}

func wantCount(t *testing.T, p *Peer, want int) {
	t.Helper()
	if rows, err := list(p, records.Query{}); err != nil || len(rows) != want {
		t.Fatalf("%v lists %d records (%v), want %d", p, len(rows), err, want)
	}
}

func TestSharesAreLinkedThoughTheirPublisherDies(t *testing.T) {
	t.Parallel()
	w, client, names := abandoned(t)
	client.Crash(true)
	settle(t, w)
	wantCount(t, w.Peers[0], len(names)+2)
}

func TestAPendingBulkWriteDoesNotWaitForTheHostsToGiveUp(t *testing.T) {
	t.Parallel()
	w, _, names := abandoned(t)
	w.Run(5 * time.Second)
	wantCount(t, w.Peers[0], len(names)+2)
}

func TestAWriteOfAHeldNameIsNotHeld(t *testing.T) {
	t.Parallel()
	w, client, names := abandoned(t)
	for _, name := range names[:5] {
		succeed(t, w.Do(client, time.Second, func(ctx context.Context) error {
			_, err := client.Index.Delete(ctx, []string{name})
			return err
		}))
	}
	settle(t, w)
	wantCount(t, w.Peers[0], len(names)+2-5)
}

func TestAHostThatLeavesHandsOverWhatItHolds(t *testing.T) {
	t.Parallel()
	w, client, names := abandoned(t)
	client.Crash(true)
	for len(w.Live()) > 3 {
		leaver := lastInTurn(w)
		succeed(t, w.Do(leaver, time.Minute, leaver.Index.Leave))
		leaver.Crash(false)
	}
	settle(t, w)
	wantCount(t, w.Live()[0], len(names)+2)
}
