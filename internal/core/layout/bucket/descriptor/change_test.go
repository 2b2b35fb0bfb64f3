package descriptor

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/ring"
)

// step is one change, with the bucket that it is of.
type step struct {
	of *Descriptor
	*Change
}

// history founds some buckets and changes them at random. It fails the test unless they tile
// all names after each change. Now and then a range is recovered, so generations are mixed.
func history(t *testing.T, seed uint64) (steps []step) {
	t.Helper()
	random := rand.New(rand.NewPCG(seed, 0))
	highest := Generation{Origin: seed}.Next(time.UnixMilli(1), random.Uint64())
	buckets := Found(highest, somePieces(random, ring.AllNames), ring.End)
	for now := range int64(30) {
		i := random.IntN(len(buckets))
		d := buckets[i]
		switch choice := random.IntN(8); {
		case choice == 0:
			highest = highest.Next(time.UnixMilli(now), random.Uint64())
			buckets = slices.Replace(buckets, i, i+1, Found(highest, somePieces(random, d.Span), d.To)...)
		case choice < 4 && i+1 < len(buckets) && d.MayAnnex(buckets[i+1]):
			c := d.Annex(buckets[i+1], votersOf(3), time.UnixMilli(now), random.Uint64())
			buckets, steps = slices.Replace(buckets, i, i+2, c.Successors...), append(steps, step{d, c})
			highest = Highest(highest, c.Successors[0].Generation)
		default:
			c := d.Split(somePieces(random, d.Span))
			buckets, steps = slices.Replace(buckets, i, i+1, c.Successors...), append(steps, step{d, c})
		}
		covered := ring.FirstName
		for _, b := range buckets {
			if err := b.Check(); err != nil || b.From != covered {
				t.Fatalf("seed %d: %v follows %v: %v", seed, b, covered, err)
			}
			covered = b.To
		}
		if covered != ring.End {
			t.Fatalf("seed %d: the buckets end at %v", seed, covered)
		}
	}
	return steps
}

func TestChangesTileAndRiseAboveWhatTheySucceed(t *testing.T) {
	thirdGenerations := 0
	for seed := range uint64(100) {
		for _, s := range history(t, seed) {
			if err := s.of.CheckChange(s.Change); err != nil {
				t.Fatalf("seed %d: the change of %v to %v: %v", seed, s.of, s.Successors, err)
			}
			for _, successor := range s.Successors {
				for _, source := range []*Descriptor{s.of, s.Annexed} {
					if source != nil && (!successor.Succeeds(source) || successor.Version.Compare(source.Version) <= 0) {
						t.Fatalf("seed %d: %v does not succeed %v", seed, successor, source)
					}
				}
			}
			merged, mixed := s.Successors[0], s.Annexed != nil && s.Annexed.Generation != s.of.Generation
			if third := merged.Number > s.of.Number && merged.Number > s.Annexed.Number; third != mixed || !mixed && merged.Lineage() != s.of.Lineage() {
				t.Fatalf("seed %d: %v and %v make %v", seed, s.of, s.Annexed, merged)
			}
			if mixed {
				thirdGenerations++
			}
		}
	}
	if thirdGenerations == 0 {
		t.Error("no merge was of two generations")
	}
}

func TestATamperedChangeIsRefused(t *testing.T) {
	tamperings := map[string]func(*Descriptor){
		"start":      func(d *Descriptor) { d.From = d.From.After() },
		"end":        func(d *Descriptor) { d.To = d.From.After() },
		"epoch":      func(d *Descriptor) { d.Epoch++ },
		"generation": func(d *Descriptor) { d.Number++ },
		"origin":     func(d *Descriptor) { d.Origin++ },
		"cut":        func(d *Descriptor) { d.Cut.Epoch++ },
		"source":     func(d *Descriptor) { d.Sources[0][0]++ },
		"sources":    func(d *Descriptor) { d.Sources = d.Sources[1:] },
	}
	for seed := range uint64(10) {
		for _, s := range history(t, seed) {
			refuse := func(what string, c Change) {
				if s.of.CheckChange(&c) == nil {
					t.Fatalf("seed %d: %v accepts %v, despite %s", seed, s.of, c.Successors, what)
				}
			}
			for i, successor := range s.Successors {
				for field, tamper := range tamperings {
					refuse("its "+field, Change{slices.Replace(slices.Clone(s.Successors), i, i+1, altered(successor, tamper)), s.Annexed})
				}
				refuse("a repeated piece", Change{slices.Insert(slices.Clone(s.Successors), i, successor), s.Annexed})
				if len(s.Successors) > 1 || s.Annexed != nil {
					refuse("a missing piece", Change{slices.Delete(slices.Clone(s.Successors), i, i+1), s.Annexed})
				}
			}
			if s.Annexed != nil {
				refuse("annexing nothing", Change{Successors: s.Successors})
			}
		}
	}
}

func halves() (whole, left, right *Descriptor) {
	whole = Found(Generation{Number: 1}, []Piece{{ring.FirstName, votersOf(3)}}, ring.End)[0]
	left, right = halve(whole)
	return whole, left, right
}

func halve(d *Descriptor) (left, right *Descriptor) {
	successors := d.Split([]Piece{{d.From, d.Voters}, {ring.Key{Name: "m"}, d.Voters}}).Successors
	return successors[0], successors[1]
}

func TestOnlyWhatIsNewerThanTheCutIsAnnexed(t *testing.T) {
	annex := func(d, right *Descriptor) *Change { return d.Annex(right, d.Voters, time.Time{}, 0) }
	_, firstLeft, firstRight := halves()
	left, right := halve(annex(firstLeft, firstRight).Successors[0])
	moved := left.Split([]Piece{{left.From, votersOf(5)}}).Successors[0]
	for why, test := range map[string]struct {
		left, right *Descriptor
		may         bool
	}{
		"its other half":                      {left, right, true},
		"that, after changing its own voters": {moved, right, true},
		"a bucket that it has annexed before": {left, firstRight, false},
		"that, after a change too":            {moved, firstRight, false},
		"one as old as the cut":               {left, altered(right, func(d *Descriptor) { d.Version = left.Cut }), false},
		"one that is not next to it":          {left, altered(right, func(d *Descriptor) { d.From.Name = "n" }), false},
	} {
		err := test.left.CheckChange(annex(test.left, test.right))
		if may := test.left.MayAnnex(test.right); may != test.may || (err == nil) != test.may {
			t.Errorf("%s: MayAnnex is %t, and CheckChange says %v", why, may, err)
		}
	}
}

func TestOnlyABucketWithALeftNeighbourYields(t *testing.T) {
	_, left, right := halves()
	if first, second := left.CheckChange(&Change{}), right.CheckChange(&Change{}); first == nil || second != nil {
		t.Errorf("the first bucket: %v; the second: %v", first, second)
	}
}

func TestASplitIsBounded(t *testing.T) {
	whole, _, _ := halves()
	pieces := []Piece{{whole.From, whole.Voters}}
	for i := range MaxSuccessors {
		pieces = append(pieces, Piece{ring.Key{Name: fmt.Sprintf("%04d", i)}, whole.Voters})
	}
	if most, more := whole.CheckChange(whole.Split(pieces[:MaxSuccessors])), whole.CheckChange(whole.Split(pieces)); most != nil || more == nil {
		t.Errorf("the most pieces: %v; one more: %v", most, more)
	}
}
