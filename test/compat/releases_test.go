// Package compat_test holds the working tree to every release: it opens their folders
// and backups, tells their peers to upgrade, and keeps the latest one's Go API.
// It knows the programs only by their command line, so it outlives their insides.
package compat_test

// releases has a line for each release, the latest last. None is ever removed.
var releases = []release{
	{commit: "191dfe148be4f5761d5930aeff0aba4ad91f1805", placements: []placement{owner, hybrid}},
	{commit: "b7c1b06cf6e41970d8667798bea3707c4e30bda1", placements: []placement{owner, hybrid, buckets}},
}

// placement is a kind of network, and the flags with which a release founds one.
type placement struct {
	name     string
	founding []string
	// As the current program reports them, once it has opened such a folder:
	replicas, bucketSize int
}

var (
	owner   = placement{"owner", []string{"--network", "compat"}, 0, 0}
	hybrid  = placement{"hybrid", []string{"--network", "compat", "--hybrid"}, 3, 256}
	buckets = placement{"buckets", []string{"--network", "compat", "--bucket-size", "64"}, 3, 64}
)

// acceptedBreaks are the changes to the latest release's Go API that are meant.
var acceptedBreaks = []apiBreak{
	{named: "Config.NoBuckets", changes: []string{"./bootstrap.Config.NoBuckets: removed"}},
	{named: "protocol.Version", changes: []string{
		`./protocol.GraphPrefix: value changed from "/skipgraph/1.0.0/graph/" to "/skipgraph/2.0.0/graph/"`,
		`./protocol.HelloID: value changed from "/skipgraph/1.0.0/hello" to "/skipgraph/2.0.0/hello"`,
		`./protocol.Version: value changed from "1.0.0" to "2.0.0"`,
	}},
	{named: "protocol/pb", changes: []string{
		"./protocol/pb.(*Frame).GetOffer: removed",
		"./protocol/pb.(*Frame).GetRelease: removed",
		"./protocol/pb.(*Holdings).GetRemarks: removed",
		"./protocol/pb.(*Holdings).GetStandings: removed",
		"./protocol/pb.(*Holdings).GetTakesRelease: removed",
		"./protocol/pb.(*Inspected).GetTombstones: removed",
		"./protocol/pb.(*Network).GetBucketSuccessors: removed",
		"./protocol/pb.(*Scan).GetLenient: removed",
		"./protocol/pb.(*Scanned).GetStrays: removed",
		"./protocol/pb.(*Survey).GetSeqs: removed",
		"./protocol/pb.Frame_Offer: removed",
		"./protocol/pb.Frame_Release: removed",
		"./protocol/pb.Holdings.Remarks: removed",
		"./protocol/pb.Holdings.Standings: removed",
		"./protocol/pb.Holdings.TakesRelease: removed",
		"./protocol/pb.Inspected.Tombstones: removed",
		"./protocol/pb.Network.BucketSuccessors: removed",
		"./protocol/pb.Offer: removed",
		"./protocol/pb.Release: removed",
		"./protocol/pb.Scan.Lenient: removed",
		"./protocol/pb.Scanned.Strays: removed",
		"./protocol/pb.Standing_STANDING_LINKED: removed",
		"./protocol/pb.Standing_STANDING_MISPLACED: value changed from 4 to 3",
		"./protocol/pb.Standing_STANDING_REFUSED: value changed from 5 to 4",
		"./protocol/pb.Standing_STANDING_SUPERSEDED: value changed from 3 to 2",
		"./protocol/pb.State_STATE_RETURNING: removed",
		"./protocol/pb.Survey.Seqs: removed",
	}},
}

// unreachable are types that apidiff compares although no other module can name or make
// one. It finds these through the parameter of a QueryOption.
var unreachable = []string{"./overlay.query.", "./internal/records.Query."}
