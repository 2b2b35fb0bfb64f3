package wire

import (
	"time"

	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/descriptor"
	"github.com/skipgraph/skipgraph/internal/core/query"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/protocol"
)

// This file has the messages by which any peer reads, writes and examines buckets. Each is
// a batch, and a reply may answer only its first items.

// MaxLeads is the most descriptors in one answer.
const MaxLeads = descriptor.MaxSuccessors

// Replica is what a host says of a bucket, in every answer about it.
type Replica struct {
	State ReplicaState
	// Leads are other buckets that it knows of there, unless it is Serving.
	Leads []*descriptor.Descriptor
}

// ReplicaState is where one host's replica of a bucket stands.
type ReplicaState uint8

// The states of a replica. Only a Serving one answers reads and takes writes.
const (
	// Absent: the host has no replica of the bucket.
	Absent ReplicaState = iota
	// Filling: it is copying the bucket's records.
	Filling
	// Serving: it is filled, and has accepted no change.
	Serving
	// Sealed: it has accepted a change, which may have been chosen.
	Sealed
	// Decided: it has the chosen change on disk. Its leads are the successors.
	Decided
	// Yielded: it has on disk that the bucket goes to the one on its left.
	Yielded
	// Closed: another bucket has taken its place at this host. It still votes.
	Closed
	// Relic: it is from a backup, or from format 1. It has rows, and no vote.
	Relic
)

func (s ReplicaState) String() string {
	return [...]string{"absent", "filling", "serving", "sealed", "decided", "yielded", "closed", "relic"}[s]
}

// Filled reports whether the replica is a voter's, and has the bucket's records.
func (s ReplicaState) Filled() bool { return s >= Serving && s <= Closed }

// Changing reports whether the replica is on its way in or out, by a change of the bucket.
func (s ReplicaState) Changing() bool { return s == Filling || s >= Sealed && s <= Yielded }

// Rows are records with their ages. Only a tombstone has one: for how much running time it has been stored.
type Rows struct {
	Records []protocol.Record
	// Ages is nil if all are zero.
	Ages []time.Duration
}

// Add appends a row.
func (r *Rows) Add(record protocol.Record, age time.Duration) {
	if age > 0 && r.Ages == nil {
		r.Ages = make([]time.Duration, len(r.Records), cap(r.Records))
	}
	if r.Ages != nil {
		r.Ages = append(r.Ages, age)
	}
	r.Records = append(r.Records, record)
}

// Age returns that of row i.
func (r Rows) Age(i int) time.Duration {
	if r.Ages == nil {
		return 0
	}
	return r.Ages[i]
}

// Slice returns the rows from one position up to another.
func (r Rows) Slice(from, to int) Rows {
	if r.Ages == nil {
		return Rows{Records: r.Records[from:to]}
	}
	return Rows{r.Records[from:to], r.Ages[from:to]}
}

// WeightOf estimates the bytes that a record adds to a message.
func WeightOf(r *protocol.Record) int {
	return ring.Key{Name: r.Name}.Weight() + len(r.Value) + len(r.Signature) + len(r.PublicKey)
}

// Weight estimates the bytes that the rows add to a message.
func (r Rows) Weight() (weight int) {
	for i := range r.Records {
		weight += WeightOf(&r.Records[i])
	}
	return weight
}

// WeightOfAll estimates the bytes that some descriptors add to a message.
func WeightOfAll(buckets []*descriptor.Descriptor) (weight int) {
	for _, b := range buckets {
		weight += b.Weight()
	}
	return weight
}

// Digest is the start of a SHA-256 over the keys and sequence numbers of some records. That
// of none is zero.
type Digest [16]byte

// Fetch reads windows of buckets.
type Fetch struct{ Reads []Read }

// Read asks for the near end of a query's window, which lies within the bucket.
type Read struct {
	// Query is as [query.Query.ForHosts] returns it.
	query.Query
	// Bucket is zero to ask for whatever the host has there. That is for a partial answer.
	Bucket descriptor.ID
	// Tally leaves the records out of the reply. With no Limit, it counts the whole window.
	Tally bool
	// Have leaves out the records with these short fingerprints, which are made with Salt.
	Salt uint64
	Have []uint32
}

// Fetched answers Fetch.
type Fetched struct{ Slices []Slice }

// Slice is a replica's records in the near part of a window.
type Slice struct {
	Replica
	Window ring.Span
	// Rows are in the order asked for. Count and Digest sum them up, sent or not.
	Rows
	Count  int
	Digest Digest
	// Hidden sums up the tombstones and expired records that were not asked for.
	Hidden Digest
	// Shared has bit i set if the record of fingerprint i was left out.
	Shared Bits
}

// Bits is a set of small numbers.
type Bits []byte

// NewBits returns an empty set with room for the numbers below n.
func NewBits(n int) Bits { return make(Bits, (n+7)/8) }

// Set adds a number that there is room for.
func (b Bits) Set(i int) { b[i/8] |= 1 << (i % 8) }

// Has reports whether a number is in the set.
func (b Bits) Has(i int) bool { return i/8 < len(b) && b[i/8]>>(i%8)&1 == 1 }

// Deliver writes records to buckets.
type Deliver struct{ Parcels []Parcel }

// Parcel has records, or else the heads of records, to learn which are worth sending.
type Parcel struct {
	Bucket descriptor.ID
	Rows
	Heads []Head
	// Copied is set if the records are no new writes: the sender has them from a replica.
	Copied bool
}

// Head names one version of a record. Its key has no host.
type Head struct {
	Key ring.Key
	Seq uint64
}

// Delivered answers Deliver.
type Delivered struct{ Receipts []Receipt }

// Receipt has a verdict for each item of a parcel, if the replica is Serving.
type Receipt struct {
	Replica
	Verdicts []Verdict
	// Horizon is as in Report. It is set for a parcel of heads.
	Horizon time.Duration
}

// Verdict is where one version of a record stands at a host.
type Verdict struct {
	Standing Standing
	// Newer is the host's own version, when a record is Superseded.
	Newer *protocol.Record
	// Reason says why a record is Refused or Unwritable.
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
	// Refused: it breaks one of the host's rules.
	Refused
	// Unwritable: the host's disk takes nothing for now.
	Unwritable
)

// Examine asks how replicas stand.
type Examine struct{ Inquiries []Inquiry }

// Inquiry is about one bucket.
type Inquiry struct {
	// Bucket is zero to ask only for the buckets of which the host has replicas in Window.
	Bucket descriptor.ID
	// Window is where leads are wanted, from its end if Reverse, and what Sum sums up. If
	// it is empty, it stands for the bucket's range.
	Window  ring.Span
	Reverse bool
	// Sum asks for the Digest and the Load.
	Sum bool
	// Own is the digest of the asker's own replica, if it compares the two.
	Own *Digest
}

// Examined answers Examine.
type Examined struct{ Reports []Report }

// Report is how a replica stands.
type Report struct {
	Replica
	// Linked is set once its node is in the graph.
	Linked bool
	// Absorbed is set if it was filled with all that the asker had.
	Absorbed bool
	// Warm is set if it is asked for too often to merge.
	Warm bool
	// Summed is set if the host had the time to work out Digest, which is of all rows, and Load.
	Summed bool
	// Same is set in place of Digest if that is the inquiry's Own.
	Same   bool
	Digest Digest
	Load   Load
	// Behind is how long ago it was last in step with a quorum.
	Behind time.Duration
	// Horizon is the age past which it may have forgotten deletions, or zero if it has forgotten none.
	Horizon time.Duration
}

// Load is what a bucket's size goes by. Tombstones count only among its bytes.
type Load struct{ Records, Bytes int }

func (*Fetch) Kind() string     { return "fetch" }
func (*Fetched) Kind() string   { return "fetched" }
func (*Deliver) Kind() string   { return "deliver" }
func (*Delivered) Kind() string { return "delivered" }
func (*Examine) Kind() string   { return "examine" }
func (*Examined) Kind() string  { return "examined" }
