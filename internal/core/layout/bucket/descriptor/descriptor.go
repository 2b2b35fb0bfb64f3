// Package descriptor says what a bucket is: a range of keys, a version, and the voters that
// hold it. It has the rules for quorums, for the order of descriptors and for what may
// succeed one. It does no I/O.
package descriptor

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"

	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/protocol"
)

const (
	// MaxVoters bounds the replicas of one bucket.
	MaxVoters = 16
	// maxPublisher fits every peer ID, and leaves room in a message for the bound after it.
	maxPublisher = 48
)

// ID is a hash of a descriptor. Every request about a bucket names one.
type ID [16]byte

// Descriptor is one bucket. It never changes: a change makes new ones.
type Descriptor struct {
	ring.Span
	Version
	Voters Voters
	// Cut is the version of the bucket whose split made this one's end. A bucket on the right
	// that is no newer than that is from before the split, and must not be annexed.
	Cut Version
	// Sources are the buckets that it succeeds: one, or two after a merge, the left one first.
	// A bucket that begins a generation by founding or recovery has none.
	Sources []ID

	id ID
}

// New returns d with its ID worked out. Nothing in it may be changed afterwards.
func New(d Descriptor) *Descriptor {
	d.From, d.To = d.From.Clone(), d.To.Clone()
	d.id = hash(d.Append(nil))
	return &d
}

func hash(b []byte) ID {
	sum := sha256.Sum256(b)
	return ID(sum[:len(ID{})])
}

// ID identifies d.
func (d *Descriptor) ID() ID { return d.id }

// Lineage is the same for all descriptors of one generation that begin at one key. Each of
// those has succeeded the ones with lower epochs.
func (d *Descriptor) Lineage() ID { return hash(d.Generation.append(AppendKey(nil, d.From))) }

// Compare orders descriptors by version. Two of one version that overlap come only from a
// lying voter, and their IDs decide.
func (d *Descriptor) Compare(other *Descriptor) int {
	return cmp.Or(d.Version.Compare(other.Version), bytes.Compare(d.id[:], other.id[:]))
}

// Succeeds reports whether d was made from other by one change.
func (d *Descriptor) Succeeds(other *Descriptor) bool { return slices.Contains(d.Sources, other.id) }

// Weight is an upper estimate of the bytes that d adds to a message. It is generous, since
// a frame's fields are bounded too.
func (d *Descriptor) Weight() int {
	return max(d.From.Weight()+d.To.Weight()+len(d.Voters)*ring.Key{}.Weight(), 1024)
}

func (d *Descriptor) String() string {
	from, to := d.Names()
	return fmt.Sprintf("[%q, %q) %v at %v", from, to, d.Version, d.Voters.Hosts())
}

// IsBoundary reports whether a bucket may begin at a key.
func IsBoundary(k ring.Key) bool {
	return !k.IsNode() && protocol.CheckName(k.Name) == nil && len(k.Publisher.ID()) <= maxPublisher
}

// Check returns an error for a descriptor that no honest peer makes.
func (d *Descriptor) Check() error {
	switch {
	case !IsBoundary(d.From) || d.To.IsNode() || d.IsEmpty() || ring.End.Less(d.To):
		return errors.New("a bucket's range is malformed")
	case len(d.Voters) == 0 || len(d.Voters) > MaxVoters:
		return errors.New("a bucket has no voters, or too many")
	case len(d.Sources) > 2:
		return errors.New("a bucket has too many sources")
	}
	for i, v := range d.Voters {
		if v.Host.IsZero() || d.Voters.IndexOf(v.Host) != i {
			return errors.New("a bucket's voters are not on different hosts")
		}
	}
	return nil
}
