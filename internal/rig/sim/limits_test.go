package sim

import (
	"context"
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/ipfs/go-datastore"
	dsquery "github.com/ipfs/go-datastore/query"

	"github.com/skipgraph/skipgraph/internal/core/query"
	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/scan"
)

func putFor(p *Peer, ttl time.Duration, value string, names ...string) error {
	writes := writesOf(value, names)
	for i := range writes {
		writes[i].TTL = ttl
	}
	return p.world.Do(p, time.Minute, func(ctx context.Context) error { return p.Index.Put(ctx, writes) })
}

func wantRefusal(t *testing.T, err error, reason string) {
	t.Helper()
	if !errors.As(err, new(*records.RefusedError)) || !strings.Contains(err.Error(), reason) {
		t.Fatalf("got %v, want a refusal with %q", err, reason)
	}
}

func TestAnExpiredRecordCostsWhatATombstoneDoes(t *testing.T) {
	t.Parallel()
	w := grown(t, Config{Seed: 1, Replicas: 3, BucketSize: smallBuckets, MaxPerPublisher: 20, Disks: true, TombstoneLife: time.Hour}, 3)
	publisher, host := w.Peers[0], w.Peers[1]
	succeed(t, putFor(publisher, 3*time.Second, strings.Repeat("v", 1000), randomNames(w, 20)...))
	wantRefusal(t, putFor(publisher, 0, "v", "one more"), "at most 20")
	w.Run(5 * time.Second)
	if bytes := host.Index.Stats().Bytes; bytes > 20*100 {
		t.Errorf("the host still stores %d bytes", bytes)
	}
	put(t, publisher, "v", randomNames(w, 20)...)
	wantCount(t, host, 20)
	settle(t, w)

	// The wall clock says that they ended long ago, but they age by running time.
	host.Skew += 50 * time.Minute
	w.Run(15 * time.Minute)
	reads := host.Disk.Reads
	if w.Run(time.Minute); host.Disk.Reads != reads {
		t.Errorf("an idle host made %d reads in a minute", host.Disk.Reads-reads)
	}
}

func TestAHostThatMissedAnExpiredVersionGetsItsTombstone(t *testing.T) {
	t.Parallel()
	w := grown(t, Config{Seed: 1, Replicas: 3, BucketSize: smallBuckets}, 3)
	publisher, away := joinedClient(t, w), w.Peers[0]
	put(t, publisher, "old", "a")
	away.Crash(false)
	succeed(t, putFor(publisher, 20*time.Second, "brief", "a"))
	w.Run(time.Minute)
	away.Restart()
	settle(t, w)
	w.Run(10 * time.Second)
	if stats := away.Index.Stats(); stats.Hosted != 0 || len(w.Reported) > 0 {
		t.Errorf("it hosts %d records; reports: %v", stats.Hosted, w.Reported)
	}
}

func TestQuotasHoldForAHostsOwnRecords(t *testing.T) {
	eachPlacement(t, func(t *testing.T, layout Config) {
		w := grown(t, Config{Seed: 1, Replicas: layout.Replicas, BucketSize: layout.BucketSize, MaxPerPublisher: 10}, 1)
		p, names := w.Peers[0], randomNames(w, 10)
		put(t, p, "v", names...)
		wantRefusal(t, putFor(p, 0, "v", "eleventh"), "at most 10")
		remove(t, p, names[0])
		put(t, p, "v", "in its place")
		wantRefusal(t, putFor(p, 0, "v", names[0]), "at most 10")
		wantCount(t, p, 10)

		p.Crash(false)
		p.Wipe()
		p.MaxBytes = 140
		p.Restart()
		put(t, p, strings.Repeat("v", 60), "a")
		wantRefusal(t, putFor(p, 0, strings.Repeat("v", 60), "b"), "140 bytes")
		wantRefusal(t, putFor(p, 0, strings.Repeat("v", 120), "a"), "140 bytes")
		wantCount(t, p, 1)
	})
}

func TestAPutThatOutlastsItsTTLFails(t *testing.T) {
	t.Parallel()
	w := grown(t, Config{Seed: 1}, 3)
	put(t, w.Peers[0], "v", "svc/1")
	w.Peers[0].Crash(false)
	wantRefusal(t, putFor(w.Peers[1], 5*time.Second, "v", "svc/2"), "TTL of 5s ran out")
}

func TestADamagedRecordIsAHoleAndGetsNobodyBanned(t *testing.T) {
	t.Parallel()
	w := grown(t, Config{Seed: 1, Disks: true}, 2)
	host := w.Peers[0]
	put(t, host, "v", "a")
	rows := must(must(host.Disk.Query(t.Context(), dsquery.Query{})).Rest())
	row := rows[len(rows)-1]
	succeed(t, host.Disk.Put(t.Context(), datastore.RawKey(row.Key), row.Value[:4]))
	put(t, host, "v", "b")
	for _, reader := range w.Peers {
		got, err := list(reader, query.Query{})
		if partial, ok := errors.AsType[*scan.PartialError](err); !ok || len(got) != 1 || partial.Holes[0].From.Name != "a" || len(w.Reported) > 0 {
			t.Errorf("%v lists %v (%v); reports: %v", reader, got, err, w.Reported)
		}
	}
}

func TestAFailedLeaveDoesNotTurnHostingOn(t *testing.T) {
	t.Parallel()
	w := grown(t, Config{Seed: 1, Replicas: 3, BucketSize: smallBuckets}, 5)
	scatter(t, w, 20)
	p := w.Peers[0]
	p.Index.SetHosting(false)
	if w.Do(p, w.Net.Delay, p.Leave) == nil {
		t.Fatal("it left before its replicas could be elsewhere")
	}
	if w.Run(time.Minute); p.Index.Stats().Hosted > 0 {
		t.Errorf("a peer that cannot be dialled hosts %d records", p.Index.Stats().Hosted)
	}
}

func TestAPlacementThatFailsHoldsUpOnlySplits(t *testing.T) {
	t.Parallel()
	w := grown(t, Config{Seed: 1, Replicas: 3, BucketSize: smallBuckets}, 3)
	for _, p := range w.Peers {
		p.placement.err = ErrDisk
	}
	put(t, w.Peers[0], "v", randomNames(w, 200)...)
	wantCount(t, w.Peers[1], 200)
	for _, p := range w.Peers {
		p.placement.err = nil
	}
	if settle(t, w); bucketCount(w) < 200/smallBuckets {
		t.Errorf("there are %d buckets", bucketCount(w))
	}
}

func TestAHostHandsOverMoreTombstonesThanTheQuota(t *testing.T) {
	t.Parallel()
	w := grown(t, Config{Seed: 1, Replicas: 3, BucketSize: smallBuckets, MaxPerPublisher: 5}, 3)
	for range 3 {
		names := randomNames(w, 5)
		put(t, w.Peers[1], "v", names...)
		remove(t, w.Peers[1], names...)
	}
	succeed(t, w.Grow(1))
	succeed(t, w.Do(w.Peers[0], time.Minute, w.Peers[0].Leave))
}
