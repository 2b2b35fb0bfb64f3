package descriptor

import (
	"fmt"
	"math/bits"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/protocol"
)

func votersOf(count int) (voters Voters) {
	for i := range count {
		voters = append(voters, Voter{ring.PeerOf(fmt.Sprint("p", i)), StoreID(i + 1)})
	}
	return voters
}

// someVersion draws from few values, so that ties are common.
func someVersion(random *rand.Rand) Version {
	return Version{Generation{random.Uint64N(2), random.Int64N(3) - 1, random.Uint64N(2), random.Uint64N(2)}, random.Uint64N(3)}
}

// somePieces cuts a span, if it can, at names that extend its first.
func somePieces(random *rand.Rand, span ring.Span) []Piece {
	pieces := []Piece{{span.From, votersOf(1 + random.IntN(MaxVoters))}}
	for _, letter := range "abcd" {
		if from := (ring.Key{Name: span.From.Name + string(letter)}); random.IntN(2) == 0 && span.Contains(from) {
			pieces = append(pieces, Piece{from, votersOf(1 + random.IntN(MaxVoters))})
		}
	}
	return pieces
}

func altered(d *Descriptor, alter func(*Descriptor)) *Descriptor {
	other := *d
	other.Voters, other.Sources = slices.Clone(d.Voters), slices.Clone(d.Sources)
	alter(&other)
	return New(other)
}

// Two quorums could miss each other only if one lay within the other's complement. So it is
// enough that a quorum stays one as it grows, and that its complement is none.
func TestAnyTwoQuorumsMeet(t *testing.T) {
	for count := 1; count <= MaxVoters; count++ {
		voters, all := votersOf(count), uint(1)<<count-1
		quorum := make([]bool, all+1)
		for set := range all + 1 {
			quorum[set] = voters.Quorum(func(i int) bool { return set>>i&1 == 1 })
		}
		for set := range all + 1 {
			if quorum[set] == quorum[all&^set] {
				t.Fatalf("of %d voters, %b and the rest are both quorums, or neither is", count, set)
			}
			if 2*bits.OnesCount(set) > count && !quorum[set] {
				t.Fatalf("of %d voters, the majority %b is no quorum", count, set)
			}
			for i := range count {
				if quorum[set] && !quorum[set|1<<i] {
					t.Fatalf("of %d voters, %b ceases to be a quorum with voter %d", count, set, i)
				}
			}
		}
	}
}

func TestTheFirstVoterBreaksATie(t *testing.T) {
	if !votersOf(2).Quorum(func(i int) bool { return i == 0 }) {
		t.Error("the first of two is no quorum")
	}
	if Voters(nil).Quorum(func(int) bool { return true }) {
		t.Error("nobody is a quorum")
	}
}

func TestTheOrderIsTotal(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 0))
	all := make([]*Descriptor, 400)
	for i := range all {
		all[i] = New(Descriptor{Span: ring.AllNames, Version: someVersion(random), Voters: votersOf(1 + random.IntN(2))})
	}
	slices.SortFunc(all, (*Descriptor).Compare)
	for i, low := range all {
		for _, high := range all[i:] {
			want := -1
			if low.ID() == high.ID() {
				want = 0
			}
			if low.Compare(high) != want || high.Compare(low) != -want {
				t.Fatalf("%v and %v compare as %d, and back as %d", low, high, low.Compare(high), high.Compare(low))
			}
			if order := low.Version.Compare(high.Version); order > 0 || (order == 0) != (low.Version == high.Version) {
				t.Fatalf("the versions %+v and %+v compare as %d", low.Version, high.Version, order)
			}
		}
	}
}

func TestWhichVersionIsHigher(t *testing.T) {
	old := Generation{Number: 1, Born: 1000, Nonce: 9}
	for why, pair := range map[string][2]Version{
		"a later epoch":                         {{old, 1}, {old, 2}},
		"the next generation, whatever epoch":   {{old, 99}, {old.Next(time.UnixMilli(2000), 0), 1}},
		"the older of two that were founded":    {{Generation{Number: 1, Born: 2000, Nonce: 99}, 99}, {old, 1}},
		"any generation, against the zero one":  {{Epoch: 99}, {old, 1}},
		"the next generation, by a wrong clock": {{old, 1}, {old.Next(time.UnixMilli(0), 0), 1}},
	} {
		if pair[0].Compare(pair[1]) >= 0 {
			t.Errorf("%s is not higher", why)
		}
	}
}

func TestCheckRefusesWhatNoHonestPeerMakes(t *testing.T) {
	sound := New(Descriptor{Span: ring.Span{From: ring.Key{Name: "b"}, To: ring.Key{Name: "m"}}, Voters: votersOf(3)})
	if err := sound.Check(); err != nil {
		t.Fatal(err)
	}
	for fault, plant := range map[string]func(*Descriptor){
		"a start among the anchors": func(d *Descriptor) { d.From = ring.Start },
		"a start at a node":         func(d *Descriptor) { d.From.Host = ring.PeerOf("p") },
		"a long name":               func(d *Descriptor) { d.From.Name = strings.Repeat("b", protocol.MaxName+1) },
		"a long publisher":          func(d *Descriptor) { d.From.Publisher = ring.PeerOf(strings.Repeat("p", maxPublisher+1)) },
		"an end at a node":          func(d *Descriptor) { d.To.Host = ring.PeerOf("p") },
		"an end past the end":       func(d *Descriptor) { d.To = ring.End.After() },
		"an empty range":            func(d *Descriptor) { d.To = d.From },
		"no voters":                 func(d *Descriptor) { d.Voters = nil },
		"too many voters":           func(d *Descriptor) { d.Voters = votersOf(MaxVoters + 1) },
		"a voter with no host":      func(d *Descriptor) { d.Voters[1].Host = ring.Peer{} },
		"two stores of one host":    func(d *Descriptor) { d.Voters[2].Host = d.Voters[0].Host },
		"three sources":             func(d *Descriptor) { d.Sources = make([]ID, 3) },
	} {
		if altered(sound, plant).Check() == nil {
			t.Errorf("%s passes", fault)
		}
	}
}

func TestWhichCopiesAreStale(t *testing.T) {
	day := func(n int) time.Time { return time.Date(2030, 1, n, 0, 0, 0, 0, time.UTC) }
	first := Generation{Number: 1, Born: day(1).UnixMilli(), Origin: 7}
	early, late, foreign := first.Next(day(5), 1), first.Next(day(15), 2), Generation{Number: 1, Born: first.Born, Origin: 8}
	for _, test := range []struct {
		why     string
		copy    Copy
		bucket  Generation
		horizon time.Time
		stale   bool
	}{
		{"out of step since before the horizon", Copy{Generation: first, InStep: day(9)}, first, day(10), true},
		{"in step at the horizon", Copy{Generation: first, InStep: day(10)}, first, day(10), false},
		{"nothing has been forgotten", Copy{Generation: first, InStep: day(2)}, first, time.Time{}, false},
		{"from a network that began apart, and runs", Copy{Generation: foreign, InStep: day(20)}, first, day(10), false},
		{"from one that may since have become part of this", Copy{Generation: foreign, InStep: day(2)}, first, day(10), true},
		{"from a peer that has always been alone", Copy{Generation: foreign, InStep: day(2), Unshared: true}, first, day(10), false},
		{"in step only with a generation that was given up before the horizon", Copy{Generation: first, InStep: day(20)}, early, day(10), true},
		{"given up after the horizon", Copy{Generation: first, InStep: day(20)}, late, day(10), false},
		{"given up after the horizon, and out of step before", Copy{Generation: first, InStep: day(9)}, late, day(10), true},
		{"recovered elsewhere before the horizon", Copy{Generation: early, InStep: day(20)}, first, day(10), true},
		{"recovered elsewhere after it", Copy{Generation: late, InStep: day(20)}, first, day(10), false},
		{"of two recoveries, the earlier counts", Copy{Generation: late, InStep: day(20)}, early, day(10), true},
		{"whichever of them has the copy", Copy{Generation: early, InStep: day(20)}, late, day(10), true},
	} {
		if got := test.copy.StaleFor(test.bucket, test.horizon); got != test.stale {
			t.Errorf("%s: stale is %t", test.why, got)
		}
	}
}
