package check

import (
	"fmt"
	"slices"

	"github.com/skipgraph/skipgraph/internal/core/query"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

// The rules of buckets.
const (
	BucketsReady = "every replica of a bucket is ready"
	BucketsTile  = "the buckets cover all names, and each ends at the next"
	BucketsAgree = "the replicas of a bucket know each other, and hold the same"
	Converted    = "every member has sorted its records into buckets"
)

// BucketRead is the question for one replica of a bucket, and its answer or nil.
type BucketRead struct {
	Host   ring.Peer
	Read   wire.Read
	Answer *wire.Slice
}

// BucketReads returns what to ask the hosts of nodes that are sorted. Tombstones are left
// out, since each host forgets those in its own time.
func BucketReads(nodes []wire.NodeLinks) (reads []BucketRead) {
	start, end := ring.End, ring.End
	for _, n := range slices.Backward(nodes) {
		if n.Key.Name == "" {
			break
		}
		if n.Key.Before() != start {
			start, end = n.Key.Before(), start
		}
		reads = append(reads, BucketRead{Host: n.Key.Host, Read: wire.Read{Start: start, Query: query.Query{Window: ring.Span{From: start, To: end}}, Tally: true}})
	}
	slices.Reverse(reads)
	return reads
}

// Buckets checks the answers.
func Buckets(reads []BucketRead) (violations []Violation) {
	fail := func(rule string, r BucketRead, format string, args ...any) {
		node := ring.Key{Name: r.Read.Start.Name, Publisher: r.Read.Start.Publisher, Host: r.Host}
		violations = append(violations, Violation{Rule: rule, Node: node, Detail: fmt.Sprintf(format, args...)})
	}
	if len(reads) > 0 && reads[0].Read.Start != ring.FirstName {
		fail(BucketsTile, reads[0], "no bucket comes before it")
	}
	for first, next := 0, 0; first < len(reads); first = next {
		for next < len(reads) && reads[next].Read.Start == reads[first].Read.Start {
			next++
		}
		var model *BucketRead
		for _, r := range reads[first:next] {
			unknown := func(other BucketRead) bool {
				return other.Host != r.Host && !slices.Contains(r.Answer.Siblings, other.Host)
			}
			switch a := r.Answer; {
			case a == nil:
				fail(BucketsReady, r, "its host is silent")
			case a.State != wire.Ready:
				fail(BucketsReady, r, "it is %v", a.State)
			case a.End != r.Read.Window.To:
				fail(BucketsTile, r, "it ends at %s, but the next bucket begins at %s", nameOf(a.End), nameOf(r.Read.Window.To))
			case slices.ContainsFunc(reads[first:next], unknown):
				fail(BucketsAgree, r, "it does not know of all its siblings")
			case a.Window != r.Read.Window: // its host was too busy to read it all
			case model == nil:
				model = &r
			case a.Digest != model.Answer.Digest:
				fail(BucketsAgree, r, "its %d records differ from the %d at %v", a.Count, model.Answer.Count, model.Host)
			}
		}
	}
	return violations
}

func nameOf(boundary ring.Key) string {
	if boundary == ring.End {
		return "the end"
	}
	return fmt.Sprintf("%q", boundary.Name)
}
