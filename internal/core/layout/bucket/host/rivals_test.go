package host

import (
	"testing"

	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/descriptor"
	"github.com/skipgraph/skipgraph/internal/core/ring"
)

func TestWhichOfTwoBucketsGivesWay(t *testing.T) {
	bucket := func(generation uint64, voters string) *descriptor.Descriptor {
		pieces := []descriptor.Piece{{From: ring.FirstName, Voters: votersOf(candidates(t, voters))}}
		return descriptor.Found(descriptor.Generation{Number: generation}, pieces, ring.End)[0]
	}
	low, high, thin := bucket(1, "a b c"), bucket(2, "d e f"), bucket(2, "d")
	successor := low.Split([]descriptor.Piece{{From: low.From, Voters: low.Voters[:1]}}).Successors[0]
	for _, test := range []struct {
		why string
		contest
		rival *descriptor.Descriptor
		want  bool
	}{
		{"the lower gives way at once", contest{own: low, serves: true, hosts: 6}, high, true},
		{"the higher never does while it serves", contest{own: high, serves: true, overdue: true, hosts: 6}, low, false},
		{"nor soon after it has lost its quorum", contest{own: high, hosts: 6}, low, false},
		{"but in the end", contest{own: high, overdue: true, hosts: 6}, low, true},
		{"one with no claim gives way to any", contest{own: high, givenUp: true, hosts: 6}, low, true},
		{"a higher one with too few voters is not believed", contest{own: low, serves: true, overdue: true, hosts: 6}, thin, false},
		{"unless there are no more hosts", contest{own: low, serves: true, hosts: 1}, thin, true},
		{"or it is the bucket's own successor", contest{own: low, serves: true, hosts: 6}, successor, true},
		{"the one that is not believed holds out", contest{own: thin, serves: true, hosts: 6}, low, false},
		{"and then gives way, so that one of the two does", contest{own: thin, serves: true, overdue: true, hosts: 6}, low, true},
		{"unless it has all the voters that it could", contest{own: thin, serves: true, overdue: true, hosts: 1}, low, false},
	} {
		if got := test.givesWayTo(test.rival); got != test.want {
			t.Errorf("%s: givesWayTo is %t", test.why, got)
		}
	}
}
