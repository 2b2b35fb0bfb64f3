package descriptor

import (
	"errors"
	"slices"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/ring"
)

// MaxSuccessors bounds the pieces of one split.
const MaxSuccessors = 256

// Change is what a bucket's voters agree on, once. A split, a move and a repair all name
// successors that tile the bucket's range. With no successors, the bucket yields its range
// to the one on its left.
type Change struct {
	Successors []*Descriptor
	// Annexed is a bucket on the right that has yielded. The one successor then spans both.
	Annexed *Descriptor
}

// Yields reports whether the bucket gives its range up, to be annexed.
func (c *Change) Yields() bool { return len(c.Successors) == 0 }

// Weight is an upper estimate of the bytes that c adds to a message. c may be nil.
func (c *Change) Weight() (weight int) {
	if c == nil {
		return 0
	}
	for _, d := range c.Successors {
		weight += d.Weight()
	}
	if c.Annexed != nil {
		weight += c.Annexed.Weight()
	}
	return weight
}

// Piece is a bucket in the making. It ends where the next piece begins.
type Piece struct {
	From   ring.Key
	Voters Voters
}

// Found returns the buckets with which a generation begins, up to an end.
func Found(g Generation, pieces []Piece, end ring.Key) []*Descriptor {
	return tile(Descriptor{Span: ring.Span{To: end}, Version: Version{g, 1}}, Version{g, 0}, pieces)
}

// Split returns the change that succeeds d by some pieces. With one piece, only the voters change.
func (d *Descriptor) Split(pieces []Piece) *Change {
	whole := Descriptor{Span: d.Span, Version: Version{d.Generation, d.Epoch + 1}, Cut: d.Cut, Sources: []ID{d.id}}
	return &Change{Successors: tile(whole, d.Version, pieces)}
}

// tile cuts a bucket into pieces. The last keeps the end, and so its Cut.
func tile(whole Descriptor, cut Version, pieces []Piece) []*Descriptor {
	tiles := make([]*Descriptor, len(pieces))
	for i, p := range pieces {
		d := whole
		d.From, d.Voters = p.From, p.Voters
		if i+1 < len(pieces) {
			d.To, d.Cut = pieces[i+1].From, cut
		}
		tiles[i] = New(d)
	}
	return tiles
}

// MayAnnex reports whether right may yield to d, and d then annex it.
func (d *Descriptor) MayAnnex(right *Descriptor) bool {
	return right.From == d.To && right.Version.Compare(d.Cut) > 0
}

// Annex returns the change that succeeds d and its right neighbour by one bucket. If they
// are of two generations, it begins a third, for which it takes a time and a random number.
func (d *Descriptor) Annex(right *Descriptor, voters Voters, now time.Time, nonce uint64) *Change {
	generation := d.Generation
	if right.Generation != generation {
		generation = Highest(generation, right.Generation).Next(now, nonce)
	}
	merged := New(Descriptor{
		Span: d.Hull(right.Span), Version: Version{generation, max(d.Epoch, right.Epoch) + 1},
		Voters: voters, Cut: right.Cut, Sources: []ID{d.id, right.id},
	})
	return &Change{Successors: []*Descriptor{merged}, Annexed: right}
}

// CheckChange returns an error unless c is one that Split or Annex makes of d, or a yield
// that has a bucket to go to. Each descriptor in c must have passed Check.
func (d *Descriptor) CheckChange(c *Change) error {
	var want *Change
	switch {
	case c.Yields() && (d.From == ring.FirstName || c.Annexed != nil):
		return errors.New("this bucket cannot yield")
	case c.Yields():
		return nil
	case len(c.Successors) > MaxSuccessors || c.Successors[0].From != d.From:
		return errors.New("the successors are too many, or begin elsewhere")
	case c.Annexed != nil && !d.MayAnnex(c.Annexed):
		return errors.New("that bucket may not be annexed")
	case c.Annexed != nil:
		merged := c.Successors[0]
		want = d.Annex(c.Annexed, merged.Voters, time.UnixMilli(merged.Born), merged.Nonce)
	default:
		pieces := make([]Piece, len(c.Successors))
		for i, s := range c.Successors {
			pieces[i] = Piece{s.From, s.Voters}
		}
		want = d.Split(pieces)
	}
	if !slices.EqualFunc(c.Successors, want.Successors, func(a, b *Descriptor) bool { return a.id == b.id }) {
		return errors.New("the successors do not tile the range, or do not follow from the bucket")
	}
	return nil
}
