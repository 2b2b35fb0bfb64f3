package check

import (
	"slices"
	"testing"

	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/descriptor"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

// bucketWorld is what a check has gathered from three hosts.
type bucketWorld struct {
	Hosts
	voters descriptor.Voters
	nodes  []wire.NodeLinks
}

// soundBuckets has three buckets. Replica 3*i+j is that of bucket i at host j, and so is the node.
func soundBuckets() *bucketWorld {
	w := &bucketWorld{}
	for _, name := range []string{"p", "q", "r"} {
		w.voters = append(w.voters, descriptor.Voter{Host: ring.PeerOf(name), Store: 1})
		w.Profiles = append(w.Profiles, Profile{ring.PeerOf(name), wire.Profile{Store: 1, Durable: true, Membership: wire.Settled}})
	}
	w.add(ring.FirstName, ring.Key{Name: "g"}, w.voters)
	w.add(ring.Key{Name: "g"}, ring.Key{Name: "m"}, w.voters)
	w.add(ring.Key{Name: "m"}, ring.End, w.voters)
	w.nodes = append(w.nodes, wire.NodeLinks{Key: ring.Anchor(w.voters[0].Host)})
	return w
}

func (w *bucketWorld) add(from, to ring.Key, voters descriptor.Voters) {
	d := descriptor.New(descriptor.Descriptor{Span: ring.Span{From: from, To: to}, Voters: voters})
	for _, v := range voters {
		r := Replica{v.Host, d, &wire.Report{Replica: wire.Replica{State: wire.Serving}, Summed: true, Digest: wire.Digest{1}}}
		w.Replicas, w.nodes = append(w.Replicas, r), append(w.nodes, wire.NodeLinks{Key: r.node()})
	}
}

func (w *bucketWorld) drop(from, to int) {
	w.Replicas, w.nodes = slices.Delete(w.Replicas, from, to), slices.Delete(w.nodes, from, to)
}

// thin leaves the last bucket two voters.
func (w *bucketWorld) thin() {
	w.drop(6, 9)
	w.add(ring.Key{Name: "m"}, ring.End, w.voters[:2])
}

func TestPlantedFaultsInBucketsAreCaught(t *testing.T) {
	for _, test := range []struct {
		fault string
		plant func(*bucketWorld)
		rules []string
	}{
		{"none", func(*bucketWorld) {}, nil},
		{"a silent host", func(w *bucketWorld) { w.Replicas[1].Report = nil }, []string{BucketsServe, Replicated}},
		{"a sealed replica", func(w *bucketWorld) { w.Replicas[1].Report.State = wire.Sealed }, []string{BucketsServe, Replicated}},
		{"no first bucket", func(w *bucketWorld) { w.drop(0, 3) }, []string{BucketsTile}},
		{"a gap", func(w *bucketWorld) { w.drop(3, 6) }, []string{BucketsTile}},
		{"no last bucket", func(w *bucketWorld) { w.drop(6, 9) }, []string{BucketsTile}},
		{"no bucket at all", func(w *bucketWorld) { w.drop(0, 9) }, []string{BucketsTile}},
		{"an overlap", func(w *bucketWorld) { w.add(ring.Key{Name: "h"}, ring.Key{Name: "i"}, w.voters) }, []string{BucketsTile}},
		{"another version", func(w *bucketWorld) { w.Replicas[5].Report.Digest[0]++ }, []string{BucketsAgree}},
		{"no node", func(w *bucketWorld) { w.nodes = w.nodes[1:] }, []string{BucketsLink}},
		{"a stray node", func(w *bucketWorld) { w.nodes[9].Key.Name = "x" }, []string{BucketsLink}},
		{"two voters of three gone", func(w *bucketWorld) { w.drop(4, 6) }, []string{HasQuorum}},
		{"one gone", func(w *bucketWorld) { w.drop(4, 5) }, []string{Replicated}},
		{"too few voters", (*bucketWorld).thin, []string{Replicated}},

		{"none: a host had no time to sum", func(w *bucketWorld) { w.Replicas[0].Report = &wire.Report{Replica: w.Replicas[0].Report.Replica} }, nil},
		{"none: the third host has no disk", func(w *bucketWorld) { w.thin(); w.Profiles[2].Durable = false }, nil},
		{"none: it is leaving", func(w *bucketWorld) { w.thin(); w.Profiles[2].Mode = wire.Declining }, nil},
		{"none: a lone peer has written nothing", func(w *bucketWorld) { w.drop(0, 9); w.Profiles = []Profile{{}} }, nil},
	} {
		w := soundBuckets()
		test.plant(w)
		violations := Buckets(w.Hosts, 3, w.nodes)
		if !slices.EqualFunc(violations, test.rules, func(v Violation, rule string) bool { return v.Rule == rule }) {
			t.Errorf("%s: got %v, want %q", test.fault, violations, test.rules)
		}
	}
}

func TestOnlyWhatAChangeMayExplainIsUnderWay(t *testing.T) {
	decide := func(replicas []Replica) {
		for _, r := range replicas {
			r.Report.State = wire.Decided
		}
	}
	for _, test := range []struct {
		fault    string
		plant    func(*bucketWorld)
		underWay bool
	}{
		{"a bucket whose successors are being filled", func(w *bucketWorld) { decide(w.Replicas[3:6]) }, true},
		{"the last one", func(w *bucketWorld) { decide(w.Replicas[6:9]) }, true},
		{"a voter that has yet to fill", func(w *bucketWorld) { w.drop(4, 5) }, true},
		{"a write that one voter lacks", func(w *bucketWorld) { w.Replicas[5].Report.Digest[0]++ }, true},
		{"a node that has yet to be linked", func(w *bucketWorld) { w.nodes = w.nodes[1:] }, true},

		{"a silent host", func(w *bucketWorld) { w.Replicas[1].Report = nil }, false},
		{"an absent voter", func(w *bucketWorld) { w.drop(5, 6); w.Profiles = w.Profiles[:2] }, false},
		{"a wiped voter", func(w *bucketWorld) { w.drop(5, 6); w.Profiles[2].Store++ }, false},
		{"a gap beside a change", func(w *bucketWorld) { decide(w.Replicas[:1]); w.drop(3, 6) }, false},
	} {
		w := soundBuckets()
		test.plant(w)
		violations := Buckets(w.Hosts, 3, w.nodes)
		lasts := slices.ContainsFunc(violations, func(v Violation) bool { return !v.UnderWay })
		if len(violations) == 0 || lasts == test.underWay {
			t.Errorf("%s: got %#v", test.fault, violations)
		}
	}
}
