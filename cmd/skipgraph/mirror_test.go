package main

import (
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/skipgraph/skipgraph/internal/program/api"
	"github.com/skipgraph/skipgraph/internal/program/importer"
	"github.com/skipgraph/skipgraph/internal/program/row"
	"github.com/skipgraph/skipgraph/overlay"
)

func TestSinceTakesACursorOrAnyFormOfATime(t *testing.T) {
	rome := time.FixedZone("Rome", 3600)
	midnight := time.Date(2026, 3, 1, 0, 0, 0, 0, rome)
	want := overlay.CursorAt(midnight)
	for _, since := range []string{
		want, want + "\r\n", "36h", "2026-03-01", "2026-03-01 00:00", "2026-02-28T23:00:00Z", "2026-03-01 00:00:00+01:00", "2026-03-01t00:00:00+0100",
	} {
		if got, err := cursorOf(since, midnight.Add(36*time.Hour)); got != want || err != nil {
			t.Errorf("%q gave %q and %v, want %q", since, got, err, want)
		}
	}
}

func TestStatusSaysWhatAilsAMirror(t *testing.T) {
	got := strings.Join(describeMirrors([]api.Mirror{{Behind: new(90.2), Kept: 3}, {Prefix: "b/", Short: 2000, Fault: "disk full"}}), "\n")
	for _, want := range []string{"(everything): in step 1m30s ago", "keeps 3 records", "b/: not yet whole", "does not fit, by 2.0 kB", "disk full"} {
		if !strings.Contains(got, want) {
			t.Errorf("%q lacks %q", got, want)
		}
	}
}

func TestAListingThatBreaksOffSaysSoToAnImport(t *testing.T) {
	var out strings.Builder
	p := console{results: row.NewWriter(&out)}
	p.markPartial(api.Trailer{}, api.ErrLost)
	err := p.results.Flush()
	for _, fault := range importer.FromReader(strings.NewReader(out.String()), importer.Input{}) {
		err = errors.Join(err, fault)
	}
	if err == nil || !strings.Contains(err.Error(), "incomplete") {
		t.Errorf("%q gave %v", out.String(), err)
	}
}
