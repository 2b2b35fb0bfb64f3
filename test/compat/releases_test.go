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
		"./protocol/pb.(*Delivered).GetEpoch: removed",
		"./protocol/pb.(*Fetched).GetEpoch: removed",
		"./protocol/pb.(*Frame).GetHoldings: removed",
		"./protocol/pb.(*Frame).GetOffer: removed",
		"./protocol/pb.(*Frame).GetRelease: removed",
		"./protocol/pb.(*Frame).GetSubscribed: removed",
		"./protocol/pb.(*Inspected).GetTombstones: removed",
		"./protocol/pb.(*Network).GetBucketSuccessors: removed",
		"./protocol/pb.(*Parcel).GetBodies: removed",
		"./protocol/pb.(*Read).GetBrief: removed",
		"./protocol/pb.(*Read).GetIntent: removed",
		"./protocol/pb.(*Read).GetPublishers: removed",
		"./protocol/pb.(*Read).GetReverse: removed",
		"./protocol/pb.(*Read).GetTombstones: removed",
		"./protocol/pb.(*Read).GetWant: removed",
		"./protocol/pb.(*Replica).GetSiblings: removed",
		"./protocol/pb.(*Scan).GetBrief: removed",
		"./protocol/pb.(*Scan).GetLenient: removed",
		"./protocol/pb.(*Scan).GetMaxBytes: removed",
		"./protocol/pb.(*Scan).GetNames: removed",
		"./protocol/pb.(*Scan).GetPublishers: removed",
		"./protocol/pb.(*Scan).GetReverse: removed",
		"./protocol/pb.(*Scan).GetWant: removed",
		"./protocol/pb.(*Scanned).GetStrays: removed",
		"./protocol/pb.(*Slice).GetBodies: removed",
		"./protocol/pb.(*Subscribe).GetPending: removed",
		"./protocol/pb.(*Survey).GetSeqs: removed",
		"./protocol/pb.Delivered.Epoch: removed",
		"./protocol/pb.Fetched.Epoch: removed",
		"./protocol/pb.Frame_Holdings: removed",
		"./protocol/pb.Frame_Offer: removed",
		"./protocol/pb.Frame_Release: removed",
		"./protocol/pb.Frame_Subscribed: removed",
		"./protocol/pb.Holdings: removed",
		"./protocol/pb.Inspected.Tombstones: removed",
		"./protocol/pb.Intent: removed",
		"./protocol/pb.Intent_INTENT_ANNOUNCE: removed",
		"./protocol/pb.Intent_INTENT_COPY: removed",
		"./protocol/pb.Intent_INTENT_FENCE: removed",
		"./protocol/pb.Intent_INTENT_OPEN: removed",
		"./protocol/pb.Intent_INTENT_QUERY: removed",
		"./protocol/pb.Intent_INTENT_RETIRE: removed",
		"./protocol/pb.Intent_name: removed",
		"./protocol/pb.Intent_value: removed",
		"./protocol/pb.Network.BucketSuccessors: removed",
		"./protocol/pb.Offer: removed",
		"./protocol/pb.Parcel.Bodies: removed",
		"./protocol/pb.Read.Brief: removed",
		"./protocol/pb.Read.Intent: removed",
		"./protocol/pb.Read.Publishers: removed",
		"./protocol/pb.Read.Reverse: removed",
		"./protocol/pb.Read.Tombstones: removed",
		"./protocol/pb.Read.Want: removed",
		"./protocol/pb.Release: removed",
		"./protocol/pb.Replica.Siblings: removed",
		"./protocol/pb.ReplicaState_REPLICA_STATE_FRESH: removed",
		"./protocol/pb.ReplicaState_REPLICA_STATE_LEAVING: removed",
		"./protocol/pb.ReplicaState_REPLICA_STATE_READY: removed",
		"./protocol/pb.ReplicaState_REPLICA_STATE_RETURNING: removed",
		"./protocol/pb.ReplicaState_REPLICA_STATE_UNREADABLE: removed",
		"./protocol/pb.Scan.Brief: removed",
		"./protocol/pb.Scan.Lenient: removed",
		"./protocol/pb.Scan.MaxBytes: removed",
		"./protocol/pb.Scan.Names: removed",
		"./protocol/pb.Scan.Publishers: removed",
		"./protocol/pb.Scan.Reverse: removed",
		"./protocol/pb.Scan.Want: removed",
		"./protocol/pb.Scanned.Strays: removed",
		"./protocol/pb.Slice.Bodies: removed",
		"./protocol/pb.Standing_STANDING_LINKED: removed",
		"./protocol/pb.Standing_STANDING_MISPLACED: removed",
		"./protocol/pb.Standing_STANDING_REFUSED: value changed from 5 to 3",
		"./protocol/pb.Standing_STANDING_SUPERSEDED: value changed from 3 to 2",
		"./protocol/pb.State_STATE_RETURNING: removed",
		"./protocol/pb.Subscribe.Pending: removed",
		"./protocol/pb.Subscribed: removed",
		"./protocol/pb.Survey.Seqs: removed",
		"./protocol/pb.Time: removed",
	}},
}

// unreachable are types that apidiff compares although no other module can name or make
// one. It finds these through the parameter of a QueryOption.
var unreachable = []string{"./overlay.query.", "./internal/records.Query.", "./overlay.QueryOption: changed from func(*query) to func(*"}
