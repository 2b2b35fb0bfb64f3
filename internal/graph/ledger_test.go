package graph

import (
	"fmt"
	"strings"
	"testing"

	"github.com/skipgraph/skipgraph/internal/ring"
	"github.com/skipgraph/skipgraph/internal/wire"
)

func TestAnAnswerIsCompleteOnlyWhereIntervalsCoverIt(t *testing.T) {
	window := ring.Span{From: ring.Key{Name: "c"}, To: ring.Key{Name: "p"}}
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
			item := wire.Item{Key: nodeAt(interval[:1], first), Right: nodeAt(interval[1:], first)}
			if window.Contains(item.Key) {
				l.record(&wire.Scanned{Window: window, Items: []wire.Item{item}}, 0)
			} else {
				l.record(&wire.Scanned{Window: window, Before: item}, 0)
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
	window, hidden := ring.Span{From: ring.Key{Name: "c"}, To: ring.Key{Name: "p"}}, nodeAt("g", second)
	var l ledger
	l.record(&wire.Scanned{Window: window, Before: wire.Item{Key: nodeAt("a", first), Right: hidden}}, 0)
	l.record(&wire.Scanned{Window: window, Items: []wire.Item{{Key: nodeAt("d", self), Right: nodeAt("z", self)}}}, 0)
	l.noteSilence([]ring.Peer{second}, 0)
	if gaps := l.uncovered(window); len(gaps) != 1 || gaps[0] != (ring.Span{From: hidden, To: window.To}) {
		t.Errorf("the gaps are %v", gaps)
	}
}
