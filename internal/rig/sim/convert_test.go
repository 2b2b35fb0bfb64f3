package sim

import (
	"context"
	"slices"
	"testing"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/check"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/store"
	"github.com/skipgraph/skipgraph/protocol"
)

// storeOutsideBuckets leaves a peer that is down with a disk that has some records, and
// nothing of buckets.
func storeOutsideBuckets(t *testing.T, p *Peer, hosted []protocol.Record) {
	p.Wipe()
	entries := make([]store.Entry, len(hosted))
	for i, r := range hosted {
		entries[i] = store.Entry{Record: r, Hosted: true}
	}
	succeed(t, p.store.Write(t.Context(), entries, nil))
}

func TestRecordsOutsideBucketsAreConvertedWithTheirPublisherGone(t *testing.T) {
	t.Parallel()
	const live, deleted = 500, 100
	w := grown(t, Config{Seed: 1, Replicas: 3, BucketSize: smallBuckets}, 6)
	members, shares := w.Live(), map[ring.Peer][]protocol.Record{}
	for i, name := range randomNames(w, live+deleted) {
		r := protocol.Record{Name: name, Publisher: "gone", Seq: 1, Deleted: i >= live}
		succeed(t, sign(&r))
		for _, host := range members[0].placement.Known(name, w.Replicas, nobody) {
			shares[host] = append(shares[host], r)
		}
	}
	for _, p := range members {
		p.Crash(false)
		storeOutsideBuckets(t, p, shares[p.ID])
	}
	for _, p := range members {
		p.Restart()
		wantConverting(t, p)
		w.Run(3 * time.Second)
	}
	w.Run(time.Minute)
	settle(t, w)
	wantCount(t, members[0], live)
	hosted, unconverted := 0, 0
	for _, p := range members {
		hosted, unconverted = hosted+p.Index.Stats().Hosted, unconverted+p.Index.Stats().Unconverted
	}
	if hosted != w.Replicas*live || unconverted > 0 {
		t.Errorf("the hosts have %d records, and %d to convert", hosted, unconverted)
	}
}

func wantConverting(t *testing.T, p *Peer) {
	t.Helper()
	if p.Index.Stats().Unconverted == 0 {
		t.Error("the status shows no conversion")
	}
	succeed(t, p.world.Do(p, time.Minute, func(ctx context.Context) error {
		report, err := p.Index.Check(ctx)
		if !slices.ContainsFunc(report.Violations, func(v check.Violation) bool { return v.Rule == check.Converted && v.Node.Host == p.ID }) {
			t.Errorf("the check does not say that %v has %d records left", p, p.Index.Stats().Unconverted)
		}
		return err
	}))
}
