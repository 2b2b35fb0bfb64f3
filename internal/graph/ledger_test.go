package graph

import (
	"fmt"
	"strings"
	"testing"
)

func TestAnAnswerIsCompleteOnlyWhereIntervalsCoverIt(t *testing.T) {
	window := Span{Key{Name: "c"}, Key{Name: "p"}}
	for _, test := range []struct{ why, intervals, gaps string }{
		{"an unbroken chain", "ad dg gz", ""},
		{"nobody owns the start", "dg gz", "cd"},
		{"a host was not heard", "ad gz", "dg"},
		{"the chain stops short", "ad dg", "gp"},
		{"the last node owns the start, round the ring", "zd dz", ""},
		{"a lone node owns everything", "aa", ""},
		{"an interval counts only up to a node that it hides", "az dg", "gp"},
	} {
		var l ledger
		for _, interval := range strings.Fields(test.intervals) {
			item := Item{Key: nodeAt(interval[:1], first), Right: nodeAt(interval[1:], first)}
			if window.Contains(item.Key) {
				l.record(&Scanned{Window: window, Items: []Item{item}}, 0)
			} else {
				l.record(&Scanned{Window: window, Before: item}, 0)
			}
		}
		got := ""
		for _, gap := range l.uncovered(window) {
			got += fmt.Sprint(gap.From.Name, gap.To.Name)
		}
		if got != test.gaps {
			t.Errorf("%s: the gaps are %q, want %q", test.why, got, test.gaps)
		}
	}
}

func TestAnIntervalDoesNotHideASilentPeerThatAnotherPointsAt(t *testing.T) {
	window, hidden := Span{Key{Name: "c"}, Key{Name: "p"}}, nodeAt("g", second)
	var l ledger
	l.record(&Scanned{Window: window, Before: Item{Key: nodeAt("a", first), Right: hidden}}, 0)
	l.record(&Scanned{Window: window, Items: []Item{{Key: nodeAt("d", self), Right: nodeAt("z", self)}}}, 0)
	l.noteSilence([]Peer{second}, 0)
	if gaps := l.uncovered(window); len(gaps) != 1 || gaps[0] != (Span{hidden, window.To}) {
		t.Errorf("the gaps are %v", gaps)
	}
}
