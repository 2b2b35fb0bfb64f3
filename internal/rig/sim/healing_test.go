package sim

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/query"
	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/scan"
	"github.com/skipgraph/skipgraph/internal/core/timing"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

// publishOneEach returns the listing that follows.
func publishOneEach(t *testing.T, peers []*Peer) (rows []string) {
	t.Helper()
	for _, p := range peers {
		name := fmt.Sprintf("n%02d", p.number)
		put(t, p, "v", name)
		rows = append(rows, name+"=v")
	}
	return rows
}

func TestASilentPeerIsNamedAndThenGivenUp(t *testing.T) {
	t.Parallel()
	w := grown(t, Config{Seed: 1}, 50)
	rows := publishOneEach(t, w.Peers)
	dead, reader := w.Peers[0], w.Peers[1]
	dead.Crash(true)
	died := w.Now()

	got, err := list(reader, query.Query{})
	var partial *scan.PartialError
	if !errors.As(err, &partial) || !slices.Contains(partial.Peers, dead.ID) || !slices.Equal(got, rows[1:]) {
		t.Fatalf("got %d rows and %v, want the other 49 and the name of the dead peer", len(got), err)
	}
	w.Run(died + 30*time.Second - w.Now())
	for _, p := range w.Live() {
		if slices.Contains(p.Index.Stats().Up, dead.ID) {
			t.Errorf("%v has not given it up after 30 s", p)
		}
	}
	wantListing(t, reader, rows[1:]...)
	settle(t, w)
}

func TestNobodyIsGivenUpForBeingSlowOrPaused(t *testing.T) {
	t.Parallel()
	for name, trouble := range map[string]func(*Peer){
		"slow":                 func(p *Peer) { p.Lag = 2 * time.Second },
		"a short pause":        func(p *Peer) { p.Suspend(7 * time.Second) },
		"a clock that jumps":   func(p *Peer) { p.Skew = time.Hour },
		"5% of messages lost":  func(p *Peer) { p.world.Net.Loss = 0.05 },
		"too slow to be heard": func(p *Peer) { p.Lag = 4 * time.Second },
	} {
		w := grown(t, Config{Seed: 2}, 10)
		publishOneEach(t, w.Peers)
		odd := w.Peers[0]
		trouble(odd)
		for range 120 {
			w.Run(time.Second)
			for _, p := range w.Peers {
				lost := p.Index.Stats().Dead
				if odd.Lag > timing.Request/2 {
					// It is as good as cut off, and may declare others dead and be declared dead.
					lost = slices.DeleteFunc(lost, func(id ring.Peer) bool { return p == odd || id == odd.ID })
				}
				if len(lost) > 0 {
					t.Fatalf("%s: %v gave up %v", name, p, lost)
				}
			}
		}
	}
}

func TestAFarewellIsNotWaitedFor(t *testing.T) {
	t.Parallel()
	w := grown(t, Config{Seed: 3}, 10)
	rows := publishOneEach(t, w.Peers)
	p := w.Peers[0]
	succeed(t, w.Do(p, time.Second, func(ctx context.Context) error {
		p.Index.Pause(ctx)
		return nil
	}))
	p.Crash(false)
	began := w.Now()
	if wantListing(t, w.Peers[1], rows[1:]...); w.Now()-began > time.Second {
		t.Errorf("the listing took %v", w.Now()-began)
	}
}

func TestASplitHealsIntoTheUnion(t *testing.T) {
	t.Parallel()
	w := grown(t, Config{Seed: 4}, 6)
	left, right := w.Peers[:3], w.Peers[3:]
	w.Cut(left, right)
	w.Cut(right, left)
	w.Run(time.Minute)
	leftRows, rightRows := publishOneEach(t, left), publishOneEach(t, right)
	wantListing(t, left[0], leftRows...)
	wantListing(t, right[0], rightRows...)

	w.Run(10 * time.Minute)
	w.Heal()
	settle(t, w)
	for _, p := range w.Peers {
		wantListing(t, p, slices.Concat(leftRows, rightRows)...)
	}
}

func TestGraphsFoundedApartMerge(t *testing.T) {
	t.Parallel()
	w := grown(t, Config{Seed: 5}, 5)
	founder := w.Add()
	for range 4 {
		p := w.Add()
		succeed(t, w.Do(p, time.Minute, func(ctx context.Context) error { return p.Join(ctx, founder) }))
	}
	rows := publishOneEach(t, w.Peers)
	wantListing(t, founder, rows[5:]...)

	succeed(t, w.Do(founder, time.Minute, func(ctx context.Context) error { return founder.Join(ctx, w.Peers[0]) }))
	settle(t, w)
	wantListing(t, w.Peers[2], rows...)
}

func TestAllPeersDieAndReturnInAnyOrder(t *testing.T) {
	t.Parallel()
	for seed := range uint64(20) {
		w := grown(t, Config{Seed: seed, Replicas: 3 * int(seed%2), BucketSize: smallBuckets * int(seed%2)}, 7)
		rows := publishOneEach(t, w.Peers)
		for _, p := range w.Peers {
			p.Crash(seed%4 < 2)
		}
		for _, i := range w.Rand.Perm(len(w.Peers)) {
			w.Run(time.Duration(w.Rand.Int64N(int64(time.Minute) >> w.Rand.IntN(8))))
			w.Peers[i].Restart()
		}
		settle(t, w)
		wantListing(t, w.Peers[0], rows...)
	}
}

func TestAWriteWaitsForASilentOwner(t *testing.T) {
	t.Parallel()
	w := grown(t, Config{Seed: 6}, 4)
	owner, writer := w.Peers[0], w.Peers[1]
	put(t, owner, "v", "a")
	owner.Suspend(7 * time.Second)
	err := w.Do(writer, time.Second, func(ctx context.Context) error { return writer.Index.Put(ctx, writesOf("v", []string{"b"})) })
	if !errors.Is(err, records.ErrPending) {
		t.Fatalf("got %v, want ErrPending", err)
	}
	settle(t, w)
	wantListing(t, w.Peers[2], "a=v", "b=v")
}

func TestALeaveThatTimesOutCanBeRepeatedAndTakesEveryNode(t *testing.T) {
	t.Parallel()
	w := grown(t, Config{Seed: 7}, 5)
	scatter(t, w, 20)
	p := w.Peers[0]
	p.Go(func(ctx context.Context) { _ = p.Index.Put(ctx, writesOf("v", randomNames(w, 50))) })
	w.Run(time.Millisecond)
	if err := w.Do(p, time.Millisecond, p.Leave); !errors.Is(err, context.DeadlineExceeded) {
		t.Fatalf("got %v", err)
	}
	succeed(t, w.Do(p, time.Minute, p.Leave))
	if nodes := p.Index.Stats().Nodes; nodes > 0 {
		t.Errorf("%d nodes are left", nodes)
	}
}

func TestTheFarSideOfASplitDoesNotHideTheReadersOwn(t *testing.T) {
	t.Parallel()
	w := grown(t, Config{Seed: 1}, 10)
	near, far := w.Peers[:7], w.Peers[7:]
	var names []string
	for _, p := range near {
		share := randomNames(w, 10)
		put(t, p, "v", share...)
		names = append(names, share...)
	}
	for _, p := range far {
		put(t, p, "v", randomNames(w, 30)...)
	}
	// The near side still hears the far one, and so is slow to declare it dead.
	w.Cut(near, far)
	w.Run(25 * time.Second)
	w.Heal()
	complete := 0
	for i := range 10 * len(names) {
		p, name := near[i%len(near)], names[i/10]
		p.Go(func(ctx context.Context) {
			_ = Sleep(ctx, time.Duration(w.Rand.Int64N(int64(3*time.Second))))
			if found, err := p.Index.Get(ctx, name, query.All()); err == nil && len(found) == 0 {
				t.Errorf("%v does not find %s, and is told of no gap", p, name)
			} else if err == nil {
				complete++
			}
		})
	}
	if w.Run(time.Minute); complete == 0 {
		t.Error("no read was complete")
	}
}

// A silent peer makes a restarted one link its nodes over several rounds, in which
// a node whose predecessor is its own must still ask others what comes next.
func TestAReturningPeerDoesNotLinkPastASilentOne(t *testing.T) {
	t.Parallel()
	for seed := range uint64(10) {
		w := grown(t, Config{Seed: seed}, 4)
		returner, silent, reader := w.Peers[0], w.Peers[1], w.Peers[2]
		// A round takes 2,048 nodes, the anchor among them, so the next begins at "b".
		names := randomNames(w, 2047)
		for i := range names {
			names[i] = "a/" + names[i]
		}
		put(t, returner, "v", append(names, "b", "d")...)
		put(t, silent, "v", "c")
		put(t, reader, "v", "a", "e")
		returner.Crash(false)
		returner.Restart()
		w.RunUntil(time.Minute, func() bool {
			_, linked := returner.Index.Graph().Lookup(ring.Anchor(returner.ID))
			return linked
		})
		silent.Crash(false)
		w.Run(time.Second)
		if rows, err := list(returner, query.Query{Window: ring.Span{From: ring.Key{Name: "b"}, To: ring.Key{Name: "d"}}}); err == nil {
			t.Fatalf("seed %d: %v passes for complete", seed, rows)
		}
	}
}

// The far side has declared dead a peer that the near side still counts on, and which dies
// just as the split heals.
func TestTheFarSideOfASplitDoesNotHideASilentPeer(t *testing.T) {
	t.Parallel()
	for seed := range uint64(10) {
		w := grown(t, Config{Seed: seed}, 6)
		near, far := w.Peers[:4], w.Peers[4:]
		reader, doomed := near[0], near[1]
		put(t, far[0], "v", "a")
		put(t, far[1], "v", "z")
		w.Cut(near, far)
		w.Cut(far, near)
		w.Run(30 * time.Second)
		put(t, doomed, "v", "m")
		doomed.Crash(false)
		w.Heal()
		for range 200 {
			w.Run(50 * time.Millisecond)
			err := w.Do(reader, time.Minute, func(ctx context.Context) error {
				found, err := reader.Index.Get(ctx, "m", query.All())
				if err == nil && len(found) == 0 && !reader.Index.Peers().IsDown(doomed.ID) {
					t.Errorf("seed %d: at %v the record is missing, with no gap", seed, w.Now())
				}
				return err
			})
			if err == nil {
				break
			}
		}
	}
}

// A peer that could hear but not speak has declared nobody dead. It has missed an insert
// into its interval, whose host dies just as the peer returns.
func TestAReturningPeerDoesNotHideAnInsertThatItMissed(t *testing.T) {
	t.Parallel()
	for seed := range uint64(10) {
		w := grown(t, Config{Seed: seed}, 6)
		mute, reader, doomed := w.Peers[0], w.Peers[1], w.Peers[2]
		put(t, doomed, "v", "a")
		put(t, mute, "v", "b")
		put(t, reader, "v", "z")
		w.Cut(w.Peers[:1], w.Peers[1:])
		w.Run(18 * time.Second)
		put(t, doomed, "v", "m")
		doomed.Crash(false)
		w.Heal()
		for !reader.Index.Peers().IsDown(doomed.ID) {
			var partial *scan.PartialError
			_, err := list(reader, query.Query{})
			hidden := !errors.As(err, &partial) || !slices.ContainsFunc(partial.Holes, func(hole ring.Span) bool { return hole.Contains(ring.Key{Name: "m"}) })
			if hidden && !reader.Index.Peers().IsDown(doomed.ID) {
				t.Fatalf("seed %d: at %v the record is in no hole: %v", seed, w.Now(), err)
			}
			w.Run(100 * time.Millisecond)
		}
	}
}

func TestARequestThatAFarewellOvertookBringsNobodyBack(t *testing.T) {
	t.Parallel()
	w := grown(t, Config{Seed: 1}, 4)
	leaver, host := w.Peers[0], w.Peers[1]
	succeed(t, w.Do(leaver, time.Minute, leaver.Leave))
	w.Run(time.Second)
	leaver.Crash(false)
	anchor := ring.Anchor(leaver.ID)
	host.Index.Handle(leaver.ID, &wire.Walk{Gaps: []wire.Gap{{Left: anchor, Right: anchor}}})
	if w.Run(time.Second); !host.Index.Peers().IsDown(leaver.ID) {
		t.Error("the peer that left counts as a silent member")
	}
}
