package check

import (
	"testing"

	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

func TestPlantedFaultsInBucketsAreCaught(t *testing.T) {
	hosts := []ring.Peer{ring.PeerOf("p"), ring.PeerOf("q")}
	sound := func() []BucketRead {
		nodes := []wire.NodeLinks{{Key: ring.Anchor(hosts[0])}}
		for _, name := range []string{ring.FirstName.Name, "m"} {
			nodes = append(nodes, wire.NodeLinks{Key: ring.Key{Name: name, Host: hosts[0]}}, wire.NodeLinks{Key: ring.Key{Name: name, Host: hosts[1]}})
		}
		reads := BucketReads(nodes)
		for i, r := range reads {
			reads[i].Answer = &wire.Slice{Replica: wire.Replica{State: wire.Ready, End: r.Read.Window.To, Siblings: hosts}, Window: r.Read.Window}
		}
		return reads
	}
	if violations := Buckets(sound()); len(violations) > 0 {
		t.Fatal(violations)
	}
	if violations := Buckets(sound()[2:]); len(violations) != 1 || violations[0].Rule != BucketsTile {
		t.Errorf("without the first bucket: %v", violations)
	}
	for fault, test := range map[string]struct {
		plant func(*BucketRead)
		rule  string
	}{
		"silent":          {func(r *BucketRead) { r.Answer = nil }, BucketsReady},
		"fresh":           {func(r *BucketRead) { r.Answer.State = wire.Fresh }, BucketsReady},
		"never fenced":    {func(r *BucketRead) { r.Answer.End = ring.End }, BucketsTile},
		"no siblings":     {func(r *BucketRead) { r.Answer.Siblings = nil }, BucketsAgree},
		"another version": {func(r *BucketRead) { r.Answer.Digest[0]++ }, BucketsAgree},
	} {
		reads := sound()
		test.plant(&reads[1])
		if violations := Buckets(reads); len(violations) != 1 || violations[0].Rule != test.rule {
			t.Errorf("%s: %v", fault, violations)
		}
	}
}
