package ring

import (
	"math/rand/v2"
	"slices"
	"testing"
)

const letters = 12

func letter(i int) Key { return Key{Name: string(rune('a' + i))} }

func randomSpan(r *rand.Rand) Span {
	from := r.IntN(letters)
	return Span{From: letter(from), To: letter(from + 1 + r.IntN(letters-from))}
}

func TestWithoutLeavesJustTheUncoveredKeys(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 0))
	for range 2000 {
		whole, others := randomSpan(r), make([]Span, r.IntN(4))
		for i := range others {
			others[i] = randomSpan(r)
		}
		left := whole.Without(others)
		for i := range letters {
			holds := func(s Span) bool { return s.Contains(letter(i)) }
			if want := holds(whole) && !slices.ContainsFunc(others, holds); slices.ContainsFunc(left, holds) != want {
				t.Fatalf("%v without %v is %v", whole, others, left)
			}
		}
	}
}

func TestASpanIndexAgreesWithAList(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 0))
	var index SpanIndex[*Span]
	var list []*Span
	for range 2000 {
		if i := r.IntN(8); i < len(list) {
			index.Remove(*list[i], list[i])
			list = slices.Delete(list, i, i+1)
		} else {
			span := new(randomSpan(r))
			index.Add(*span, span)
			list = append(list, span)
		}
		window := randomSpan(r)
		want := slices.DeleteFunc(slices.Clone(list), func(s *Span) bool { return !s.Overlaps(window) })
		if all, want := index.All(), index.Overlapping(Span{From: Start, To: End}); !slices.Equal(all, want) {
			t.Fatalf("All gives %v, want %v", all, want)
		}
		got := index.Overlapping(window)
		if len(got) != len(want) || index.Len() != len(list) || slices.ContainsFunc(want, func(s *Span) bool { return !slices.Contains(got, s) }) {
			t.Fatalf("%d of %d overlap %v, want %d of %d", len(got), index.Len(), window, len(want), len(list))
		}
		last := index.First(window, true, 1)
		if len(last) != min(len(want), 1) || slices.ContainsFunc(want, func(s *Span) bool { return last[0].To.Less(s.To) }) {
			t.Fatalf("the last in %v is not %v", window, last)
		}
		holding := 0
		index.At(window.From, func(*Span) { holding++ })
		if holding != len(slices.DeleteFunc(want, func(s *Span) bool { return !s.Contains(window.From) })) {
			t.Fatalf("%d hold %v", holding, window.From)
		}
	}
}
