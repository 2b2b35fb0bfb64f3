package wire

import (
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

// Read asks for the near end of a window from the replica at Start.
type Read struct {
	Start   ring.Key
	Window  ring.Span
	Intent  Intent
	Reverse bool
	// Want is the most records to return. With zero and Tally, the whole window is counted.
	Want int
	// Tally leaves the records out of the reply. Brief leaves out their values.
	Tally, Brief bool
	// Tombstones includes those, and records that have expired.
	Tombstones bool
	// Publishers, if any, picks out their records.
	Publishers []ring.Peer
}

// Intent is what a Read does besides reading.
type Intent uint8

// The intents. All but Query read all that the host has in the window, also past End.
const (
	// Query does nothing more.
	Query Intent = iota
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
// Linked means that the record is on disk, and Misplaced that it lies past End.
type Receipt struct {
	Replica
	Verdicts []Verdict
}

func (*Fetch) Kind() string     { return "fetch" }
func (*Fetched) Kind() string   { return "fetched" }
func (*Deliver) Kind() string   { return "deliver" }
func (*Delivered) Kind() string { return "delivered" }
