package sim

import (
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/ipfs/go-datastore"

	"github.com/skipgraph/skipgraph/internal/core/query"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/store"
	"github.com/skipgraph/skipgraph/protocol"
)

// storeFormat1 leaves a peer that is down with a disk of format 1, which has rows and no descriptors.
func storeFormat1(t *testing.T, p *Peer, hosted []protocol.Record) {
	p.Wipe()
	entries := make([]store.Entry, len(hosted))
	for i, r := range hosted {
		entries[i] = store.Entry{Record: r, Hosted: true}
	}
	succeed(t, p.store.Write(t.Context(), entries, nil))
	const formatKey = "/skipgraph/nEDKMQ/format"
	if has := must(p.Disk.Has(t.Context(), datastore.RawKey(formatKey))); !has {
		t.Fatal("the store's format is kept elsewhere")
	}
	succeed(t, p.Disk.Put(t.Context(), datastore.RawKey(formatKey), []byte("1")))
	p.store, p.joiner = must(store.Open(t.Context(), p.Disk, Network)), false
}

const oldLive, oldDeleted = 500, 100

// toUpgrade returns six members that are down, with the only copies of a publisher's records.
func toUpgrade(t *testing.T) (*World, []*Peer) {
	t.Parallel()
	w := grown(t, Config{Seed: 1, Replicas: 3, BucketSize: smallBuckets, Disks: true}, 6)
	members, shares := w.Live(), map[ring.Peer][]protocol.Record{}
	for i, name := range randomNames(w, oldLive+oldDeleted) {
		r := protocol.Record{Name: name, Publisher: "gone", Seq: 1, Deleted: i >= oldLive}
		succeed(t, sign(&r))
		for _, host := range members[0].placement.Known(name, w.Replicas, func(ring.Peer) bool { return false }) {
			shares[host] = append(shares[host], r)
		}
	}
	for _, p := range members {
		p.Crash(false)
		storeFormat1(t, p, shares[p.ID])
	}
	return w, members
}

func TestAnUpgradeIsPartialUntilEveryMemberHasStarted(t *testing.T) {
	w, members := toUpgrade(t)
	for _, p := range members[:5] {
		p.Restart()
		w.Run(30 * time.Second)
		_, absent := wantPartial(t, members[0])
		if stats := p.Index.Stats(); !slices.Contains(absent, members[5].ID) || stats.Unconverted == 0 || !stats.CatchingUp {
			t.Fatalf("a read lacks %v, and %v has %+v", absent, p, stats.Progress)
		}
	}
	members[5].Restart()
	for rows, err := []string(nil), errors.ErrUnsupported; err != nil; w.Run(time.Second / 10) {
		if rows, err = list(members[0], query.Query{}); err == nil && len(rows) != oldLive || w.Now() > 10*time.Minute {
			t.Fatalf("a listing has %d records (%v)", len(rows), err)
		}
	}
	settle(t, w)
	hosted := 0
	for _, p := range members {
		hosted += p.Index.Stats().Hosted
	}
	if hosted != w.Replicas*oldLive {
		t.Errorf("the hosts have %d records", hosted)
	}
}

func TestAnUpgradeThatLacksAMemberCanBeRecovered(t *testing.T) {
	w, members := toUpgrade(t)
	restart(members[:3]...)
	w.Run(time.Minute)
	recoverAt(t, members[1])
	if rows, err := list(members[0], query.Query{}); err != nil || len(rows) >= oldLive || len(rows) < oldLive*9/10 {
		t.Fatalf("half of the hosts have %d records (%v)", len(rows), err)
	}
	restart(members[3:]...)
	settle(t, w)
	wantCount(t, members[0], oldLive)
}
