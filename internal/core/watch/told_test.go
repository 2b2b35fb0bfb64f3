package watch

import (
	"testing"

	"github.com/skipgraph/skipgraph/internal/core/ring"
)

func TestASecondDeleteIsNewsOnlyAfterAListing(t *testing.T) {
	var told Told
	deleted := func(seq uint64) bool {
		return told.Note(Deletion(ring.Key{Name: "a"}, seq, Withdrawn), Version{Seq: seq})
	}
	if !deleted(1) || deleted(2) {
		t.Error("want the first delete alone")
	}
	if told.Listed(); !deleted(4) || deleted(4) {
		t.Error("a listing may have shown the version 3, so want its delete, once")
	}
}
