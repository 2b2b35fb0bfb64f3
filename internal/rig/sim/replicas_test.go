package sim

import (
	"context"
	"errors"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/member"
	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/scan"
)

const shortLife = 5 * time.Minute

// published returns a hybrid world, and a client that has put "doomed" and "kept".
func published(t *testing.T, bucketSize int) (*World, *Peer) {
	w := grown(t, Config{Seed: 1, Replicas: 3, BucketSize: bucketSize, TombstoneLife: shortLife}, 6)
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

func eachHybrid(t *testing.T, test func(t *testing.T, bucketSize int)) {
	t.Parallel()
	t.Run("hybrid", func(t *testing.T) { test(t, 0) })
	t.Run("buckets", func(t *testing.T) { test(t, 16) })
}

func TestADeletedNameStaysDeleted(t *testing.T) {
	eachHybrid(t, func(t *testing.T, bucketSize int) {
		for _, away := range []time.Duration{time.Second, time.Minute, 3 * shortLife} {
			w, client := published(t, bucketSize)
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
					if rows, _ := list(reader, records.Query{}); slices.Contains(rows, "doomed=v") {
						t.Fatalf("away for %v: %v lists the deleted name", away, reader)
					}
				}
				w.Run(time.Second / 2)
			}
			settle(t, w)
			wantListing(t, absentee, "kept=v")
		}
	})
}

func TestAHostThatWithholdsOldReplicasLogsNoError(t *testing.T) {
	t.Parallel()
	w, client := published(t, 0)
	absentee := hostsOf(w, "kept")[0]
	absentee.Crash(false)
	client.Crash(false)
	w.Run(3 * shortLife)

	var log strings.Builder
	w.Log = &log
	absentee.Restart()
	for range 400 {
		_, _ = list(absentee, records.Query{}) // it may be partial
		w.Run(10 * time.Millisecond)
	}
	if log.Len() == 0 || strings.Contains(log.String(), "cannot read a record") {
		t.Errorf("the log is:\n%s", &log)
	}
}

func TestANetworkThatWasSwitchedOffLosesNothing(t *testing.T) {
	eachHybrid(t, func(t *testing.T, bucketSize int) {
		w, client := published(t, bucketSize)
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
	})
}

func TestANewValueWinsWithOnlyTheKeyAndAClockSetBack(t *testing.T) {
	eachHybrid(t, func(t *testing.T, bucketSize int) {
		w, client := published(t, bucketSize)
		client.Crash(false)
		client.Wipe()
		client.Skew = -24 * time.Hour
		client.Restart()
		put(t, client, "new", "kept")
		remove(t, client, "doomed")
		wantListing(t, w.Peers[0], "kept=new")
	})
}

func TestAnyTwoHostsMayDieAtOnce(t *testing.T) {
	t.Parallel()
	for seed := range uint64(10) {
		w := grown(t, Config{Seed: seed, Replicas: 3}, 8)
		publisher := w.Peers[0]
		put(t, publisher, "v", randomNames(w, 60)...)
		want, err := list(publisher, records.Query{})
		succeed(t, err)
		succeed(t, w.Do(publisher, 2*time.Minute, publisher.Index.Leave))
		publisher.Crash(false)
		settle(t, w)

		w.Peers[1].Crash(true)
		w.Peers[2].Crash(false)
		died := w.Now()
		wantListing(t, w.Peers[3], want...)
		if settle(t, w); w.Now()-died > 90*time.Second {
			t.Errorf("seed %d: new replicas took %v", seed, w.Now()-died)
		}
	}
}

func TestAGetGoesStraightToTheReplicas(t *testing.T) {
	t.Parallel()
	w := grown(t, Config{Seed: 2, Replicas: 3}, 20)
	names := randomNames(w, 100)
	put(t, w.Peers[0], "v", names...)
	settle(t, w)
	for i, name := range names {
		var trace scan.Trace
		p := w.Peers[i%20]
		succeed(t, w.Do(p, time.Minute, func(ctx context.Context) error {
			found, err := p.Index.Get(ctx, name, records.Query{Trace: &trace})
			if len(found) != 1 || trace.Waves > 1 || trace.Requests > 3 {
				t.Errorf("%d records in %+v", len(found), trace)
			}
			return err
		}))
	}
}

func TestIdleReplicasCostTheSameHoweverMany(t *testing.T) {
	t.Parallel()
	idle := func(count int) int {
		w := grown(t, Config{Seed: 3, Replicas: 3}, 8)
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
	w, client := published(t, 0)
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

// addSmallHost adds a member with room for one short record.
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
	w := grown(t, Config{Seed: 1, Replicas: 3}, 1)
	p := w.Peers[0]
	put(t, p, "the first long value", "n")
	addSmallHost(t, w, 55)
	err := w.Do(p, time.Minute, func(ctx context.Context) error {
		return p.Index.Put(ctx, writesOf("the second long value", []string{"n"}))
	})
	var refusal *records.RefusedError
	if !errors.As(err, &refusal) || !strings.Contains(refusal.Reason, "readers may see it") {
		t.Fatalf("got %v", err)
	}
	w.Run(time.Minute)
	wantListing(t, p, "n=the second long value")
}

func TestARefusedReplicaIsOfferedAgain(t *testing.T) {
	t.Parallel()
	w := grown(t, Config{Seed: 1, Replicas: 3}, 2)
	addSmallHost(t, w, 95) // a record and a tombstone
	put(t, w.Peers[0], "ten bytes.", "a", "b")
	w.Run(30 * time.Second)
	if hosts := hostsOf(w, "b"); len(hosts) != 2 {
		t.Fatalf("b is at %v, though one host is full", hosts)
	}
	remove(t, w.Peers[0], "a")
	w.Run(6 * time.Minute)
	settle(t, w)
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
	w := grown(t, Config{Seed: 1, Replicas: 3}, 6)
	put(t, w.Peers[0], "v", randomNames(w, 100)...)
	succeed(t, w.Do(w.Peers[5], 2*time.Minute, w.Peers[5].Index.Leave))
	w.Peers[5].Crash(false)
	w.Run(3 * time.Minute)
	w.Peers[0].Index.Peers().Subscribe(func(e member.Event) { t.Errorf("the peer that left is still being tried: %+v", e) })
	w.Run(10 * time.Minute)
}
