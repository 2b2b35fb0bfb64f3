package descriptor

import (
	"cmp"
	"fmt"
	"math"
	"time"
)

// Generation is a line of buckets, each agreed on by the one before. A new one begins when a
// network is founded or a range is recovered. The zero Generation comes before all.
type Generation struct {
	// Number is the highest that its founder had seen, plus one.
	Number uint64 `json:"number"`
	// Born is when its first records were last in step with an earlier generation, or else
	// when it began, in Unix milliseconds.
	Born  int64  `json:"born"`
	Nonce uint64 `json:"nonce"`
	// Origin is shared by all generations that go back to one founding.
	Origin uint64 `json:"origin"`
}

// Compare orders generations by number. Of two with one number the older is the higher, so
// that a network does not give way to one that has only just been founded.
func (g Generation) Compare(other Generation) int {
	return cmp.Or(cmp.Compare(g.Number, other.Number), cmp.Compare(other.Born, g.Born), cmp.Compare(g.Nonce, other.Nonce), cmp.Compare(g.Origin, other.Origin))
}

// Next returns a generation that follows g.
func (g Generation) Next(born time.Time, nonce uint64) Generation {
	return Generation{Number: min(g.Number, math.MaxUint64-1) + 1, Born: born.UnixMilli(), Nonce: nonce, Origin: g.Origin}
}

// Highest returns the higher of two generations.
func Highest(a, b Generation) Generation {
	if a.Compare(b) < 0 {
		return b
	}
	return a
}

// Version places a descriptor among those that overlap it. The epoch rises with each change.
type Version struct {
	Generation
	Epoch uint64
}

// Compare orders versions by generation, and then by epoch.
func (v Version) Compare(other Version) int {
	return cmp.Or(v.Generation.Compare(other.Generation), cmp.Compare(v.Epoch, other.Epoch))
}

func (v Version) String() string {
	return fmt.Sprintf("%d/%04x.%d", v.Number, uint16(v.Nonce), v.Epoch)
}

// Copy is the provenance of some rows: a replica, a backup, or a publisher's own records.
type Copy struct {
	Generation Generation `json:"generation"`
	// InStep is when the rows last had every write of that generation.
	InStep time.Time `json:"in_step"`
	// Unshared is set for the rows of a peer that has always been alone. No other bucket has had them.
	Unshared bool `json:"-"`
}

// StaleFor reports whether the copy may have a record that a bucket has deleted and
// forgotten. The bucket has forgotten no deletion that was made after its horizon.
func (c Copy) StaleFor(bucket Generation, horizon time.Time) bool {
	if c.Unshared || horizon.IsZero() {
		return false // the bucket never had these records, or has forgotten nothing
	}
	// A copy from another founding may be from before the two networks became one.
	if c.Generation == bucket || c.Generation.Origin != bucket.Origin {
		return c.InStep.Before(horizon)
	}
	// Two generations were last in step when the later of them began.
	parted := min(c.Generation.Born, bucket.Born)
	if c.Generation.Number != bucket.Number {
		parted = Highest(c.Generation, bucket).Born
	}
	return c.InStep.Before(horizon) || parted < horizon.UnixMilli()
}
