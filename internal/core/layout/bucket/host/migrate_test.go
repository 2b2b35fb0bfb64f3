package host

import (
	"slices"
	"strings"
	"testing"

	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/store"
	"github.com/skipgraph/skipgraph/protocol"
)

// Each letter is a name, and a capital is a row that is not hosted. A span is shown by its first and last name.
func TestRelicsCoverTheHostedRows(t *testing.T) {
	for _, test := range []struct {
		why, rows, boundaries, want string
		size                        int
	}{
		{"no rows", "", "a", "", 2},
		{"with no boundaries, rows are cut by size", "abcde", "", "ab cd ee", 2},
		{"a publisher's own copies are left out", "AbCdE", "", "bd", 2},
		{"a span begins at its boundary", "bcnop", "am", "ac mp", 2},
		{"a boundary with no rows has none", "bx", "agmz", "ab mx", 2},
		{"rows before the first boundary are kept", "abn", "m", "ab mn", 2},
		{"a bucket is cut only far past its size", "bcdefg", "a", "ae fg", 1},
	} {
		db, err := store.Open(t.Context(), nil, "test")
		if err != nil {
			t.Fatal(err)
		}
		var entries []store.Entry
		for _, letter := range test.rows {
			entries = append(entries, store.Entry{Record: protocol.Record{Name: strings.ToLower(string(letter)), Publisher: "p"}, Hosted: letter >= 'a'})
		}
		if err := db.Write(t.Context(), entries, nil); err != nil {
			t.Fatal(err)
		}
		var boundaries []store.Note
		for _, letter := range test.boundaries {
			boundaries = append(boundaries, store.Note{Key: ring.Key{Name: string(letter)}})
		}
		spans, err := relicSpans(t.Context(), db, boundaries, test.size)
		var got []string
		for _, span := range spans {
			got = append(got, span.From.Name+span.To.Name)
		}
		if err != nil || strings.Join(got, " ") != test.want {
			t.Errorf("%s: got %v, %v; want %s", test.why, got, err, test.want)
		}
		for _, e := range entries {
			key := ring.Key{Name: e.Name, Publisher: ring.PeerOf("p")}
			if e.Hosted && !slices.ContainsFunc(spans, func(s ring.Span) bool { return s.Contains(key) }) {
				t.Errorf("%s: %v is in none of %v", test.why, key, spans)
			}
		}
	}
}
