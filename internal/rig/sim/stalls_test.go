package sim

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/member"
	"github.com/skipgraph/skipgraph/internal/core/query"
	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/scan"
)

func eachPlacement(t *testing.T, test func(t *testing.T, layout Config)) {
	t.Parallel()
	for name, layout := range map[string]Config{"owner": {}, "hybrid": {Replicas: 3, BucketSize: 32}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, layout)
		})
	}
}

// bytesOf returns the traffic of an operation, and of settling after it.
func bytesOf(t *testing.T, w *World, operation func()) int {
	before := w.Traffic.Bytes
	operation()
	settle(t, w)
	return w.Traffic.Bytes - before
}

const eight, namesEach = 8, 500

// imported returns eight peers with scattered names, and the traffic of importing
// them, which all do at once.
func imported(t *testing.T, layout Config) (w *World, traffic int) {
	w = grown(t, Config{Seed: 1, Replicas: layout.Replicas, BucketSize: layout.BucketSize, CountBytes: true}, eight)
	return w, bytesOf(t, w, func() {
		for _, p := range w.Peers {
			writes := writesOf("v", randomNames(w, namesEach))
			p.Go(func(ctx context.Context) { _ = p.Index.Put(ctx, writes) }) // the tests count the names
		}
		w.Run(time.Second)
	})
}

func TestAPauseThatAllShareCostsAlmostNothing(t *testing.T) {
	eachPlacement(t, func(t *testing.T, layout Config) {
		w, importing := imported(t, layout)
		recovering := bytesOf(t, w, func() {
			for i, p := range w.Peers {
				p.Suspend(15*time.Second + time.Duration(i)*50*time.Millisecond)
			}
			w.Run(30 * time.Second)
		})
		t.Logf("recovery took %.3f of the import's traffic", float64(recovering)/float64(importing))
		if len(w.Verdicts) > 0 || recovering > importing/10 {
			t.Errorf("verdicts %v, and %d bytes against the import's %d", w.Verdicts, recovering, importing)
		}
		wantCount(t, w.Peers[0], eight*namesEach)
	})
}

func TestReadsAreWholeOrSaySoAfterHalfThePeersWake(t *testing.T) {
	eachPlacement(t, func(t *testing.T, layout Config) {
		w, _ := imported(t, layout)
		client := joinedClient(t, w)
		for _, p := range w.Peers[:4] {
			p.Suspend(25 * time.Second)
		}
		// Until their first probes arrive, the others rightly take them for dead.
		w.Run(25*time.Second + 2*w.Net.Delay)
		if len(w.Verdicts) == 0 {
			t.Fatal("nobody was declared dead")
		}
		for i := range 30 {
			reader := []*Peer{w.Peers[7], w.Peers[0], client}[i%3]
			if rows, err := list(reader, query.Query{}); len(rows) != eight*namesEach && !errors.As(err, new(*scan.PartialError)) {
				t.Fatalf("read %d, at %v, has %d rows and the error %v", i, reader, len(rows), err)
			}
		}
		settle(t, w)
	})
}

func TestACleanRestartCostsLittleMoreThanThePeersShare(t *testing.T) {
	eachPlacement(t, func(t *testing.T, layout Config) {
		w, importing := imported(t, layout)
		p := w.Peers[3]
		restarting := bytesOf(t, w, func() {
			stopCleanly(t, p)
			w.Run(3 * time.Second)
			p.Restart()
		})
		shares := float64(restarting) / float64(importing/eight)
		if t.Logf("the restart took %.2f times its share of the import's traffic", shares); shares > 1.5 {
			t.Error("want at most 1.5")
		}
		wantCount(t, w.Peers[0], eight*namesEach)
	})
}

// needs reports whether a peer hosts the nodes of a name, or owns the interval before them.
func needs(nodes []ring.Key, name string, p *Peer) bool {
	i, _ := slices.BinarySearchFunc(nodes, ring.Key{Name: name}, ring.Key.Compare)
	return nodes[i-1].Host == p.ID || i < len(nodes) && nodes[i].Name == name && nodes[i].Host == p.ID
}

func TestAFrozenPeerDelaysOnlyTheWorkThatNeedsIt(t *testing.T) {
	eachPlacement(t, func(t *testing.T, layout Config) {
		w := grown(t, Config{Seed: 2, Replicas: layout.Replicas, BucketSize: layout.BucketSize}, 10)
		frozen, caller, own := w.Peers[9], w.Peers[0], randomNames(w, 200)
		put(t, caller, "v", own...)
		scatter(t, w, 100)
		var nodes []ring.Key
		for _, n := range w.Links() {
			nodes = append(nodes, n.Key)
		}
		slices.SortFunc(nodes, ring.Key.Compare)

		frozen.Suspend(time.Minute)
		slow, all := map[string]int{}, map[string]int{}
		start := func(kind string, needed bool, operation func(context.Context) error) {
			caller.Go(func(ctx context.Context) {
				began := w.Now()
				if err := operation(ctx); !needed {
					if all[kind]++; err != nil || w.Now()-began > 1500*time.Millisecond {
						slow[kind]++
					}
				}
			})
		}
		for i, fresh := range randomNames(w, len(own)) {
			start("get", layout.Replicas == 0 && needs(nodes, own[i], frozen), func(ctx context.Context) error {
				_, err := caller.Index.Get(ctx, own[i], query.All())
				return err
			})
			start("update", false, func(ctx context.Context) error { return caller.Index.Put(ctx, writesOf("w", own[i:i+1])) })
			start("put", layout.Replicas == 0 && needs(nodes, fresh, frozen), func(ctx context.Context) error { return caller.Index.Put(ctx, writesOf("w", []string{fresh})) })
			w.Run(50 * time.Millisecond)
		}
		w.Run(40 * time.Second)
		t.Logf("of %v, %v took over 1.5 s", all, slow)
		for _, kind := range []string{"get", "update", "put"} {
			if all[kind] < 150 || 40*slow[kind] > all[kind] {
				t.Errorf("want at most one %s in 40", kind)
			}
		}
	})
}

func TestAListingNamesAFrozenPeerWithinEightSeconds(t *testing.T) {
	t.Parallel()
	w := grown(t, Config{Seed: 1}, 4)
	scatter(t, w, 1500)
	w.Peers[3].Suspend(time.Minute)
	began := w.Now()
	rows, err := list(w.Peers[0], query.Query{})
	if took := w.Now() - began; len(rows) != 4500 || !errors.As(err, new(*scan.PartialError)) || took > 7*time.Second {
		t.Errorf("got %d rows and %v after %v", len(rows), err, took)
	}
}

func TestASlowDiskServesAPageAndStaysInTheGraph(t *testing.T) {
	eachPlacement(t, func(t *testing.T, layout Config) {
		w := grown(t, Config{Seed: 1, Replicas: layout.Replicas, BucketSize: layout.BucketSize, Disks: true}, 3)
		host := w.Peers[0]
		put(t, host, "v", randomNames(w, 1024)...)
		settle(t, w)
		host.Disk.ReadTime = 10 * time.Millisecond
		swaps, suspected := w.Traffic.ByKind["swap"], false
		for _, p := range w.Peers {
			p.Index.Peers().Subscribe(func(member.Event) { suspected = true })
		}
		wantCount(t, w.Peers[1], 1024)
		if w.Run(time.Minute); suspected || w.Traffic.ByKind["swap"] != swaps {
			t.Errorf("suspected: %t, and %d swaps", suspected, w.Traffic.ByKind["swap"]-swaps)
		}
	})
}

func TestConcurrentPutsShareTheirSyncs(t *testing.T) {
	eachPlacement(t, func(t *testing.T, layout Config) {
		w := grown(t, Config{Seed: 1, Replicas: layout.Replicas, BucketSize: layout.BucketSize, Disks: true}, 3)
		for _, p := range w.Peers {
			p.Disk.SyncTime, p.Disk.Syncs = 2*time.Millisecond, 0
		}
		p, done := w.Peers[0], 0
		for i := range 100 {
			p.Go(func(ctx context.Context) {
				if p.Index.Put(ctx, writesOf("v", []string{fmt.Sprint(i)})) == nil {
					done++
				}
			})
		}
		w.RunUntil(time.Minute, func() bool { return done == 100 })
		for _, p := range w.Peers {
			if t.Logf("%v made %d syncs", p, p.Disk.Syncs); p.Disk.Syncs > 20 {
				t.Error("want at most 20")
			}
		}
		wantCount(t, w.Peers[1], 100)
	})
}

func TestAWriteThatFailsTakesNoOtherInItsCommitWithIt(t *testing.T) {
	t.Parallel()
	w := grown(t, Config{Seed: 1, Disks: true, MaxPerPublisher: 4}, 1)
	p, refused := w.Peers[0], 0
	p.Disk.SyncTime = time.Millisecond
	for _, names := range [][]string{{"a"}, {"b"}, {"c", "d", "e"}, {"f", "g"}} {
		p.Go(func(ctx context.Context) {
			if errors.As(p.Index.Put(ctx, writesOf("v", names)), new(*records.RefusedError)) {
				refused++
			}
		})
	}
	w.Run(time.Second)
	if wantListing(t, p, "a=v", "b=v", "f=v", "g=v"); refused != 1 {
		t.Errorf("%d writes were refused", refused)
	}
}
