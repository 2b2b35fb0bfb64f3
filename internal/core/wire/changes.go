package wire

import (
	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/agree"
	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/descriptor"
	"github.com/skipgraph/skipgraph/internal/core/ring"
)

// This file has the messages by which buckets change. Each is a batch, and a reply may
// answer only its first items.

const (
	// MaxFingerprints is the most rows that one Want lists.
	MaxFingerprints = 1024
	// MaxSurvivors is the most replicas that one bucket is recovered from.
	MaxSurvivors = 1024
)

// Vote is a step of Paxos for each of some buckets. Only their voters may send it.
type Vote struct{ Motions []Motion }

// Motion is the request for one bucket.
type Motion struct {
	Bucket descriptor.ID
	agree.Request
}

// Voted answers Vote. A host that has no vote in a bucket grants nothing.
type Voted struct{ Replies []agree.Reply }

// Pull copies rows from replicas.
type Pull struct{ Wants []Want }

// Want asks for the rows of a window that the asker lacks.
type Want struct {
	Bucket descriptor.ID
	Window ring.Span
	// Have are the fingerprints of the asker's rows there, made with Salt.
	Salt uint64
	Have []uint64
}

// Pulled answers Pull.
type Pulled struct{ Differences []Difference }

// Difference answers a Want.
type Difference struct {
	// Window is the first part of the window. It is empty if the host has no such replica.
	Window ring.Span
	// Rows are those whose fingerprints the asker lacks, in order.
	Rows
	// Shared has bit i set if the host has the row of fingerprint i.
	Shared Bits
}

// Reserve asks a host to copy ranges of buckets from the sender, and to keep them for the
// successors that the sender is about to propose.
type Reserve struct{ Reservations []Reservation }

// Reservation is for one successor.
type Reservation struct {
	Source *descriptor.Descriptor
	Span   ring.Span
	// Store is the one that the successor will name.
	Store descriptor.StoreID
	// Empty is set if there is nothing to copy.
	Empty bool
}

// Open asks voters to fill their replicas.
type Open struct{ Openings []Opening }

// Opening says where a bucket's records may be had. Its siblings are always worth asking.
type Opening struct {
	Bucket *descriptor.Descriptor
	// Sources are the descriptors that Bucket names as such, if the sender has them.
	Sources []*descriptor.Descriptor
	// Recovery is set by the founder of a generation. Survivors are then all that is left of the range.
	Recovery  bool
	Survivors []Survivor
}

// Survivor is one host's replica of a bucket that has lost its quorum.
type Survivor struct {
	Host   ring.Peer
	Bucket descriptor.ID
	// Generation is that of the bucket.
	Generation descriptor.Generation
}

// Split asks for buckets to be cut, ahead of a bulk write.
type Split struct{ Cuts []Cuts }

// Cuts are boundaries inside one bucket, in order.
type Cuts struct {
	Bucket descriptor.ID
	At     []ring.Key
}

// Introduce tells replicas of other buckets that concern them: a rival for their keys, a
// neighbour that is small, or one that has yielded. They find out for themselves which.
type Introduce struct{ Introductions []Introduction }

// Introduction is for one replica.
type Introduction struct {
	Bucket descriptor.ID
	Other  *descriptor.Descriptor
}

// Acknowledged answers Reserve, Open, Split and Introduce.
type Acknowledged struct{ Progress []Progress }

// Progress is how far a host has got with what it was asked.
type Progress uint8

// The kinds of progress.
const (
	Declined Progress = iota
	Working
	Done
)

func (*Vote) Kind() string         { return "vote" }
func (*Voted) Kind() string        { return "voted" }
func (*Pull) Kind() string         { return "pull" }
func (*Pulled) Kind() string       { return "pulled" }
func (*Reserve) Kind() string      { return "reserve" }
func (*Open) Kind() string         { return "open" }
func (*Split) Kind() string        { return "split" }
func (*Introduce) Kind() string    { return "introduce" }
func (*Acknowledged) Kind() string { return "acknowledged" }
