package wire

import (
	"time"

	"github.com/skipgraph/skipgraph/internal/core/query"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/protocol"
)

// MaxSiblings is the most other replicas that a replica knows of: enough for all to move at once.
const MaxSiblings = 32

// Replica is what a host says of its replica of a bucket, in every reply about it.
type Replica struct {
	State ReplicaState
	// End is the boundary below which it takes writes.
	End      ring.Key
	Siblings []ring.Peer
}

// ReplicaState is where a replica of a bucket stands. Only a Ready one counts in a majority.
type ReplicaState uint8

// The states of a replica.
const (
	// Absent: the host has no replica of the bucket.
	Absent ReplicaState = iota
	// Fresh: it is open, and has not been filled yet.
	Fresh
	// Returning: it was filled, but its host has restarted or been declared dead since.
	Returning
	// Ready: it is filled and current.
	Ready
	// HandingOver: it answers with what it has, and takes nothing more.
	HandingOver
	// Unreadable: the host cannot read its disk. This counts as silence.
	Unreadable
)

func (s ReplicaState) String() string {
	return [...]string{"absent", "fresh", "returning", "ready", "leaving", "unreadable"}[s]
}

// Filled reports whether the replica has ever had its bucket's records.
func (s ReplicaState) Filled() bool { return s == Returning || s == Ready || s == HandingOver }

// Fetch asks a host about windows of its buckets.
type Fetch struct{ Reads []Read }

// Read asks the replica at Start for the near end of a query's window.
type Read struct {
	// Query is as [query.Query.ForHosts] returns it. With no Limit, a Read gets no records.
	query.Query
	Start  ring.Key
	Intent Intent
	// Tally leaves the records out of the reply. With no Limit, it counts the whole window.
	Tally bool
}

// Intent is what a Read does besides reading.
type Intent uint8

// The intents. All but Lookup read all that the host has in the window, also past End.
const (
	// Lookup does nothing more.
	Lookup Intent = iota
	// Open asks for a replica. One that exists looks at the graph again.
	Open
	// Announce says that the sender has a replica too, which ends where the window does.
	Announce
	// Fence says that the sender has a bucket at the window's start, so the replica ends there.
	Fence
	// Retire says that the sender's replica has gone. An empty one goes too.
	Retire
	// Copy does nothing more.
	Copy
)

// Fetched answers Fetch, read by read. It may answer only the first.
type Fetched struct {
	// Epoch is as in Holdings.
	Epoch  uint64
	Slices []Slice
}

// Slice is a replica's records in the near part of a window.
type Slice struct {
	Replica
	Window ring.Span
	// Records are in the order asked for. Count and Digest sum them up, sent or not.
	Records []protocol.Record
	Count   int
	Digest  Digest
}

// Digest is the start of a SHA-256 over the keys and sequence numbers of some records.
type Digest [16]byte

// Deliver asks a host to keep records in its buckets.
type Deliver struct{ Parcels []Parcel }

// Parcel is for the replica at Start. It has records, or else the heads of records, to
// learn which are worth sending.
type Parcel struct {
	Start   ring.Key
	Records []protocol.Record
	Heads   []Head
}

// Delivered answers Deliver, parcel by parcel. It may answer only the first.
type Delivered struct {
	Epoch    uint64
	Receipts []Receipt
}

// Receipt has a verdict for each item of a parcel, unless the replica takes nothing.
type Receipt struct {
	Replica
	Verdicts []Verdict
}

// Head names one version of a record. Its key has no host.
type Head struct {
	Key ring.Key
	Seq uint64
}

// Verdict is where one version of a record stands at a host.
type Verdict struct {
	Standing Standing
	// Newer is the host's own version, when a record is Superseded.
	Newer *protocol.Record
	// Reason says why a record is Refused.
	Reason string
}

// Standing is the kind of a Verdict.
type Standing uint8

// The standings of a record at a host.
const (
	// Missing: the host has no version of it, or an older one.
	Missing Standing = iota
	// Stored: it is on disk.
	Stored
	// Superseded: the host has a newer version.
	Superseded
	// Misplaced: it lies past the replica's End.
	Misplaced
	// Refused: it breaks one of the host's rules.
	Refused
)

// Survey asks a host about itself.
type Survey struct{}

// Holdings answers Survey.
type Holdings struct {
	// Epoch changes whenever the host may have let go of a record. It is zero while
	// the peer hosts no replicas.
	Epoch uint64
	// Horizon is the time before which the host no longer remembers deletions.
	Horizon time.Time
	// Hosted is how many records it has, and Unconverted about how many it has yet to
	// sort into buckets.
	Hosted, Unconverted int
}

func (*Survey) Kind() string    { return "survey" }
func (*Holdings) Kind() string  { return "holdings" }
func (*Fetch) Kind() string     { return "fetch" }
func (*Fetched) Kind() string   { return "fetched" }
func (*Deliver) Kind() string   { return "deliver" }
func (*Delivered) Kind() string { return "delivered" }
