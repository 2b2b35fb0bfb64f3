package sim

import (
	"context"
	"slices"
	"testing"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/records"
)

// forgetful returns a member that wrote "old" under "k" while its clock was fast,
// and has just started again with the right time and an empty disk.
func forgetful(t *testing.T) (*World, *Peer) {
	w := grown(t, Config{Seed: 1, Replicas: 3, BucketSize: smallBuckets}, 3)
	p := w.Peers[0]
	p.Skew = time.Hour
	put(t, p, "old", "k")
	settle(t, w)
	p.Crash(false)
	p.Wipe()
	p.Skew = 0
	p.Restart()
	return w, p
}

// untilRepair returns how long a forgetful member waits to be given a record back.
func untilRepair(t *testing.T) time.Duration {
	w, p := forgetful(t)
	began := w.Now()
	if !w.RunUntil(time.Minute, func() bool { return slices.Contains(hostsOf(w, "k"), p) }) {
		t.Fatal("repair never gave the record back")
	}
	return w.Now() - began
}

// duringRepair has a forgetful member write at each moment just before it gets "k" back.
func duringRepair(t *testing.T, writes []records.Write, want ...string) {
	t.Parallel()
	repair := untilRepair(t)
	for lead := time.Millisecond; lead < 30*time.Millisecond; lead += 2 * time.Millisecond {
		w, p := forgetful(t)
		w.Run(repair - lead)
		succeed(t, w.Do(p, time.Minute, func(ctx context.Context) error { return p.Index.Put(ctx, writes) }))
		settle(t, w)
		wantListing(t, w.Peers[1], want...)
	}
}

// The version that repair gives back has the higher number, as a concurrent write's would.
func TestAWriteWinsOverTheVersionThatRepairGivesBack(t *testing.T) {
	duringRepair(t, writesOf("new", []string{"k"}), "k=new")
}

func TestTheLastValueInABatchWinsDuringRepair(t *testing.T) {
	duringRepair(t, []records.Write{{Name: "j", Value: []byte("first")}, {Name: "j", Value: []byte("last")}}, "j=last", "k=old")
}
