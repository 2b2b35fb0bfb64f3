package sim

import (
	"context"
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

// itemsAnswered counts the swaps and the gaps that all peers answer from now on.
func itemsAnswered(w *World) (swaps, gaps *int) {
	swaps, gaps = new(int), new(int)
	for _, p := range w.Peers {
		p.Lie = func(_, reply wire.Message) wire.Message {
			switch reply := reply.(type) {
			case *wire.Swapped:
				*swaps += len(reply.Outcomes)
			case *wire.Walked:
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
	t.Run("in one wave of offers", func(t *testing.T) { testTurns(t, 2000) })
	t.Run("in just over one wave", func(t *testing.T) { testTurns(t, 2100) })
}

func testTurns(t *testing.T, names int) {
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

// joinedClient returns a new client that knows all hosts.
func joinedClient(t *testing.T, w *World) *Peer {
	client := w.AddClient()
	succeed(t, w.Do(client, time.Minute, func(ctx context.Context) error { return client.Join(ctx, w.Peers[0]) }))
	w.Run(maxNewsDelay + time.Second)
	return client
}

// crowdsOfAWrite makes a bulk write in a world where each host that is linking adds
// toll to every message. It returns how many were linking as each of them began,
// and how long after the first the last one did.
func crowdsOfAWrite(t *testing.T, toll time.Duration) (crowds []int, spread time.Duration) {
	w := grown(t, Config{Seed: 6, Replicas: 3}, 30)
	client, calm := joinedClient(t, w), w.Net.Delay
	var linking []*Peer
	var began []time.Duration
	for _, p := range w.Peers {
		begun := false
		p.Lie = func(request, reply wire.Message) wire.Message {
			switch request.(type) {
			case *wire.Release, *wire.Survey, *wire.Probe:
				linking = slices.DeleteFunc(linking, func(p *Peer) bool { return p.Index.Stats().Pending == 0 })
				if _, released := request.(*wire.Release); released && !begun {
					begun, linking = true, append(linking, p)
					crowds, began = append(crowds, len(linking)), append(began, w.Now())
				}
				w.Net.Delay = calm + toll*time.Duration(len(linking))
			}
			return reply
		}
	}
	put(t, client, "v", randomNames(w, 4096)...)
	return crowds, began[len(began)-1] - began[0]
}

func TestFewerHostsLinkAtOnceWhenTheyHoldUpOthers(t *testing.T) {
	t.Parallel()
	const firstTurn = 6
	if crowds, _ := crowdsOfAWrite(t, 0); slices.Max(crowds[len(crowds)-firstTurn:]) != firstTurn {
		t.Errorf("on a free network %v hosts linked at once, want %d to the end", crowds, firstTurn)
	}
	if crowds, _ := crowdsOfAWrite(t, 8*time.Millisecond); slices.Max(crowds[firstTurn:]) > firstTurn/2 {
		t.Errorf("on a shared link %v hosts linked at once, want at most %d after the first turn", crowds, firstTurn/2)
	}
}

func TestEveryHostHasItsTurnBeforeItStopsWaiting(t *testing.T) {
	t.Parallel()
	// The hosts that are left start after 20 s, once the turn of up to 5 s has ended.
	if _, spread := crowdsOfAWrite(t, 50*time.Millisecond); spread > 25*time.Second {
		t.Errorf("the last turn began %v after the first", spread)
	}
}

// abandon starts a bulk write, and gives up before it is the last host's turn.
func abandon(t *testing.T, publisher *Peer) (names []string) {
	w := publisher.world
	names = randomNames(w, 600)
	err := w.Do(publisher, 15*time.Millisecond, func(ctx context.Context) error { return publisher.Index.Put(ctx, writesOf("v", names)) })
	if !errors.Is(err, records.ErrPending) || lastInTurn(w).Index.Stats().Pending == 0 {
		t.Fatalf("the write ended with %v, and left nothing held", err)
	}
	return names
}

// abandoned returns a world whose hosts hold the shares of a client's write.
func abandoned(t *testing.T, replicas int) (w *World, client *Peer, names []string) {
	w = grown(t, Config{Seed: 1, Replicas: replicas}, 6)
	client = joinedClient(t, w)
	return w, client, abandon(t, client)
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
	w, client, names := abandoned(t, 3)
	client.Crash(true)
	settle(t, w)
	wantCount(t, w.Peers[0], len(names))
}

func TestAPendingBulkWriteDoesNotWaitForTheHostsToGiveUp(t *testing.T) {
	t.Parallel()
	w, _, names := abandoned(t, 3)
	w.Run(5 * time.Second)
	wantCount(t, w.Peers[0], len(names))
}

func TestAWriteOfAHeldNameIsNotHeld(t *testing.T) {
	t.Parallel()
	w, client, names := abandoned(t, 3)
	for _, name := range names[:5] {
		succeed(t, w.Do(client, time.Second, func(ctx context.Context) error {
			_, err := client.Index.Delete(ctx, []string{name})
			return err
		}))
	}
	settle(t, w)
	wantCount(t, w.Peers[0], len(names)-5)
}

func TestAHostThatLeavesHandsOverWhatItHolds(t *testing.T) {
	t.Parallel()
	w, client, names := abandoned(t, 1)
	client.Crash(true)
	leaver := lastInTurn(w)
	succeed(t, w.Do(leaver, 25*time.Second, leaver.Index.Leave))
	leaver.Crash(false)
	settle(t, w)
	wantCount(t, w.Live()[0], len(names))
}

func TestAPublisherThatGivesUpLinksItsOwnShare(t *testing.T) {
	t.Parallel()
	w := grown(t, Config{Seed: 1, Replicas: 3}, 6)
	publisher := lastInTurn(w)
	abandon(t, publisher)
	if w.Run(10 * time.Second); len(w.Check().Violations) > 0 {
		t.Error(w.Check().Violations[0])
	}
}

func TestASlowHostDoesNotStallABulkWrite(t *testing.T) {
	t.Parallel()
	for _, slow := range []int{1, 5} {
		w := grown(t, Config{Seed: 1, Replicas: 3}, 10)
		w.Peers[slow].Lag = 2 * time.Second
		began := w.Now()
		put(t, w.Peers[0], "v", randomNames(w, 600)...)
		if took := w.Now() - began; took > time.Minute {
			t.Errorf("the write took %v, which is past the program's timeout", took)
		}
	}
}

// Readers cannot see a replica that is stored and not yet linked, but a delete must.
func TestADeleteAfterALostDiskCoversAWriteThatIsStillBeingLinked(t *testing.T) {
	t.Parallel()
	w := grown(t, Config{Seed: 1, Replicas: 3}, 6)
	client := joinedClient(t, w)
	names := randomNames(w, 600)
	client.Go(func(ctx context.Context) { _ = client.Index.Put(ctx, writesOf("v", names)) })
	w.RunUntil(time.Second, func() bool { return lastInTurn(w).Index.Stats().Pending > 0 })
	client.Crash(false)
	client.Wipe()
	client.Restart()
	w.Run(time.Second)
	remove(t, client, names[:20]...)
	settle(t, w)
	wantCount(t, w.Peers[0], len(names)-20)
}

func TestDeletingUnknownNamesTakesAFewWaves(t *testing.T) {
	t.Parallel()
	w := grown(t, Config{Seed: 1, Replicas: 3}, 10)
	scatter(t, w, 100)
	c := costOf(w, func() { remove(t, w.Peers[0], randomNames(w, 300)...) })
	if stats := w.Peers[0].Index.Stats(); c.waves > 10 || c.requests > 60 || stats.Unsettled > 0 {
		t.Errorf("it took %+v, and wrote %d tombstones", c, stats.Unsettled)
	}
}
