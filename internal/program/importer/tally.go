package importer

import (
	"cmp"
	"hash/maphash"

	"github.com/skipgraph/skipgraph/internal/program/row"
)

// Report counts what was done, or in a dry run what would be.
type Report struct {
	// Stored and Unchanged count names, however many records of the input have each.
	Stored    int `json:"stored"`
	Unchanged int `json:"unchanged"`
	Withdrawn int `json:"withdrawn"`
	Expired   int `json:"expired"` // before they were read
	// Replaced counts the records that gave way to a later one of the same name.
	Replaced      int    `json:"replaced,omitzero"`
	FirstReplaced string `json:"-"`
	// Merged counts, in place of that, those of a listing that replaced another publisher's.
	Merged      int    `json:"merged,omitzero"`
	FirstMerged string `json:"-"`
	// Announced and Unannounced count the announcements that were written and withdrawn.
	Announced   int `json:"announced,omitzero"`
	Unannounced int `json:"unannounced,omitzero"`
}

// maxTallied bounds the memory that it takes to find repeated names, to some 40 MB.
const maxTallied = 1_500_000

// tally counts each name of the input once.
type tally struct {
	seed     maphash.Seed
	changed  map[uint64]bool // by a name's hash: whether it was counted as stored
	previous row.Row
}

func newTally() *tally { return &tally{seed: maphash.MakeSeed(), changed: map[uint64]bool{}} }

func (t *tally) count(report *Report, r row.Row, changes bool) {
	hash := maphash.String(t.seed, r.Name)
	changedBefore, repeated := t.changed[hash]
	if repeated || len(t.changed) < maxTallied {
		t.changed[hash] = changedBefore || changes
	}
	switch {
	case r.Name == t.previous.Name && r.Publisher != t.previous.Publisher: // a listing has them side by side
		report.Merged++
		report.FirstMerged = cmp.Or(report.FirstMerged, r.Name)
	case repeated:
		report.Replaced++
		report.FirstReplaced = cmp.Or(report.FirstReplaced, r.Name)
	case changes:
		report.Stored++
	default:
		report.Unchanged++
	}
	if repeated && changes && !changedBefore {
		report.Unchanged--
		report.Stored++
	}
	t.previous = r
}
