package sim

import (
	"context"
	"errors"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/member"
	"github.com/skipgraph/skipgraph/internal/core/query"
	"github.com/skipgraph/skipgraph/internal/core/records"
)

const shortLife = 5 * time.Minute

// published returns a hybrid world, and a client that has put "doomed" and "kept".
func published(t *testing.T) (*World, *Peer) {
	w := grown(t, Config{Seed: 1, Replicas: 3, BucketSize: smallBuckets, TombstoneLife: shortLife}, 6)
	client := w.AddClient()
	succeed(t, w.Do(client, time.Minute, func(ctx context.Context) error { return client.Join(ctx, w.Peers[0]) }))
	put(t, client, "v", "doomed", "kept")
	settle(t, w)
	return w, client
}

func hostsOf(w *World, name string) (hosts []*Peer) {
	for _, p := range w.Live() {
		for entry := range p.store.All(context.Background()) {
			if entry.Name == name && entry.Hosted {
				hosts = append(hosts, p)
			}
		}
	}
	return hosts
}

func TestADeletedNameStaysDeleted(t *testing.T) {
	t.Parallel()
	for _, away := range []time.Duration{time.Second, time.Minute, 3 * shortLife} {
		w, client := published(t)
		absentee := hostsOf(w, "doomed")[0]
		absentee.Crash(false)
		remove(t, client, "doomed")
		client.Crash(false)
		w.Run(away)
		if tombstones := hostsOf(w, "doomed"); (len(tombstones) == 0) != (away > shortLife) {
			t.Fatalf("after %v the tombstone is at %v", away, tombstones)
		}

		absentee.Restart()
		for range 40 {
			// An answer may be partial while it returns, but must never hold the name.
			for _, reader := range w.Live() {
				if rows, _ := list(reader, query.Query{}); slices.Contains(rows, "doomed=v") {
					t.Fatalf("away for %v: %v lists the deleted name", away, reader)
				}
			}
			w.Run(time.Second / 2)
		}
		settle(t, w)
		wantListing(t, absentee, "kept=v")
	}
}

func TestANetworkThatWasSwitchedOffLosesNothing(t *testing.T) {
	t.Parallel()
	w, client := published(t)
	remove(t, client, "doomed")
	members := w.Live()
	for _, p := range w.Peers {
		p.Crash(false)
	}
	w.Run(100 * shortLife)
	for _, p := range members {
		p.Restart()
		w.Run(3 * time.Second)
	}
	settle(t, w)
	wantListing(t, members[0], "kept=v")
}

func TestANewValueWinsWithOnlyTheKeyAndAClockSetBack(t *testing.T) {
	t.Parallel()
	w, client := published(t)
	client.Crash(false)
	client.Wipe()
	client.Skew = -24 * time.Hour
	client.Restart()
	put(t, client, "new", "kept")
	remove(t, client, "doomed")
	wantListing(t, w.Peers[0], "kept=new")
}

func TestTwoHostsThatDieAtOnceLoseNothing(t *testing.T) {
	t.Parallel()
	for seed := range uint64(10) {
		w := grown(t, Config{Seed: seed, Replicas: 3, BucketSize: smallBuckets}, 8)
		publisher := w.Peers[0]
		put(t, publisher, "v", randomNames(w, 60)...)
		want, err := list(publisher, query.Query{})
		succeed(t, err)
		succeed(t, w.Do(publisher, 2*time.Minute, publisher.Leave))
		publisher.Crash(false)
		settle(t, w)

		w.Peers[1].Crash(true)
		w.Peers[2].Crash(false)
		died := w.Now()
		recoverAt(t, w.Peers[4]) // if any bucket was at both
		if settle(t, w); w.Now()-died > 90*time.Second {
			t.Errorf("seed %d: new replicas took %v", seed, w.Now()-died)
		}
		wantListing(t, w.Peers[3], want...)
	}
}

func TestIdleReplicasCostTheSameHoweverMany(t *testing.T) {
	t.Parallel()
	idle := func(count int) int {
		w := grown(t, Config{Seed: 3, Replicas: 3, BucketSize: smallBuckets}, 8)
		put(t, w.Peers[0], "v", randomNames(w, count)...)
		settle(t, w)
		return costOf(w, func() { w.Run(2 * time.Minute) }).requests
	}
	if few, many := idle(100), idle(2000); many > few*6/5 {
		t.Errorf("%d requests with 100 records, and %d with 2,000", few, many)
	}
}

func TestBootingInThePastIsNoAbsence(t *testing.T) {
	t.Parallel()
	w, client := published(t)
	client.Crash(false)
	w.Run(2 * shortLife)
	members := w.Live()
	for _, p := range members {
		p.Crash(false)
		p.Skew = -24 * time.Hour
		p.Restart()
	}
	w.Run(20 * time.Second)
	for _, p := range members {
		p.Skew = 0
	}
	w.Run(time.Minute)
	wantListing(t, members[0], "doomed=v", "kept=v")
}

// addSmallHost adds a member with room for so many bytes.
func addSmallHost(t *testing.T, w *World, maxBytes int64) {
	p := w.Add()
	p.Crash(false)
	p.MaxBytes = maxBytes
	p.Restart()
	succeed(t, w.Do(p, time.Minute, func(ctx context.Context) error { return p.Join(ctx, w.Peers[0]) }))
	w.Run(30 * time.Second)
}

func TestARefusedOverwriteLeavesARecord(t *testing.T) {
	t.Parallel()
	w := grown(t, Config{Seed: 1, Replicas: 3, BucketSize: smallBuckets}, 1)
	p := w.Peers[0]
	put(t, p, "the first long value", "n")
	addSmallHost(t, w, 65)
	addSmallHost(t, w, 65)
	err := w.Do(p, time.Minute, func(ctx context.Context) error {
		return p.Index.Put(ctx, writesOf("the second and much longer value", []string{"n"}))
	})
	var refusal *records.RefusedError
	if !errors.As(err, &refusal) || !strings.Contains(refusal.Reason, "readers may see it") {
		t.Fatalf("got %v", err)
	}
	w.Run(time.Minute)
	wantListing(t, p, "n=the second and much longer value")
}

// Its replicas are still on its disk, and would vote without the row when it is a host again.
func TestAFormerHostKeepsItsRowWhenAnUpdateIsRefused(t *testing.T) {
	t.Parallel()
	w := grown(t, Config{Seed: 1, Replicas: 3, BucketSize: smallBuckets}, 1)
	p := w.Peers[0]
	put(t, p, "the first long value", "n")
	addSmallHost(t, w, 65)
	addSmallHost(t, w, 65)
	p.Crash(false)
	p.client = true
	p.Restart()
	w.Run(30 * time.Second)
	err := w.Do(p, time.Minute, func(ctx context.Context) error {
		return p.Index.Put(ctx, writesOf("the second and much longer value", []string{"n"}))
	})
	if _, refused := errors.AsType[*records.RefusedError](err); !refused {
		t.Fatalf("got %v", err)
	}
	if hosted := p.Index.Stats().Hosted; hosted != 1 {
		t.Errorf("it has %d hosted rows, want 1", hosted)
	}
}

func TestARefusedReplicaIsOfferedAgain(t *testing.T) {
	t.Parallel()
	w := grown(t, Config{Seed: 1, Replicas: 3, BucketSize: smallBuckets}, 2)
	addSmallHost(t, w, 150) // one record, or two that it copies from a sibling
	for _, name := range []string{"a", "b", "c"} {
		put(t, w.Peers[0], strings.Repeat("v", 100), name)
		w.Run(30 * time.Second)
	}
	if hosts := hostsOf(w, "c"); len(hosts) != 2 {
		t.Fatalf("c is at %v, though one host is full", hosts)
	}
	remove(t, w.Peers[0], "a", "b")
	w.Run(6 * time.Minute)
	if hosts := hostsOf(w, "c"); len(hosts) != 3 {
		t.Errorf("c is at %v, though there is room again", hosts)
	}
}

func TestAClientOutlivesTheMemberThatItJoinedThrough(t *testing.T) {
	t.Parallel()
	w := grown(t, Config{Seed: 1, Replicas: 3, BucketSize: 16}, 4)
	client := w.AddClient()
	succeed(t, w.Do(client, time.Minute, func(ctx context.Context) error { return client.Join(ctx, w.Peers[0]) }))
	w.Peers[0].Crash(false)
	succeed(t, putFor(client, 0, "v", "a"))
}

func TestAHostThatLeftIsForgotten(t *testing.T) {
	t.Parallel()
	w := grown(t, Config{Seed: 1, Replicas: 3, BucketSize: smallBuckets}, 6)
	put(t, w.Peers[0], "v", randomNames(w, 100)...)
	succeed(t, w.Do(w.Peers[5], 2*time.Minute, w.Peers[5].Leave))
	w.Peers[5].Crash(false)
	w.Run(3 * time.Minute)
	w.Peers[0].Index.Peers().Subscribe(func(e member.Event) { t.Errorf("the peer that left is still being tried: %+v", e) })
	w.Run(10 * time.Minute)
}

func TestASlowHostDoesNotStallABulkWrite(t *testing.T) {
	t.Parallel()
	for _, slow := range []int{1, 5} {
		w := grown(t, Config{Seed: 1, Replicas: 3, BucketSize: smallBuckets}, 10)
		w.Peers[slow].Lag = 2 * time.Second
		began := w.Now()
		put(t, w.Peers[0], "v", randomNames(w, 600)...)
		if took := w.Now() - began; took > time.Minute {
			t.Errorf("the write took %v, which is past the program's timeout", took)
		}
	}
}

func TestDeletingUnknownNamesTakesAFewWaves(t *testing.T) {
	t.Parallel()
	w := grown(t, Config{Seed: 1, Replicas: 3, BucketSize: smallBuckets}, 10)
	scatter(t, w, 100)
	c := costOf(w, func() { remove(t, w.Peers[0], randomNames(w, 300)...) })
	if c.waves > 10 || c.requests > 60 {
		t.Errorf("it took %+v", c)
	}
}
