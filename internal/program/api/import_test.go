package api

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/skipgraph/skipgraph/internal/core/query"
	"github.com/skipgraph/skipgraph/internal/program/importer"
	"github.com/skipgraph/skipgraph/internal/program/routing"
	"github.com/skipgraph/skipgraph/internal/program/row"
	"github.com/skipgraph/skipgraph/overlay"
)

// printed returns a listing as `list --json` prints it: the rows, and no trailer.
func (f fixture) printed(options ...overlay.QueryOption) (text string, trailer Trailer) {
	f.Helper()
	trailer, err := f.client.List(f.Context(), queryOf(options...), func(r row.Row) error {
		text += string(r.AppendJSON(nil)) + "\n"
		return nil
	})
	f.must(err)
	return text, trailer
}

func TestASyncRefusesOnePageOfAListing(t *testing.T) {
	withFixture(t, Config{}, func(f fixture) {
		all := []string{"a", "b", "c"}
		for _, name := range all {
			f.must(f.Peers[0].Put(f.Context(), name, nil))
		}
		first, trailer := f.printed(overlay.Limit(2))
		last, _ := f.printed(overlay.Limit(2), overlay.Cursor(*trailer.Cursor))
		whole, _ := f.printed(overlay.Limit(3))
		overHTTP := f.do("GET /v1/records?cursor="+*trailer.Cursor, "", "Authorization: Bearer "+testToken).body
		for _, c := range []struct {
			listing string
			in      importer.Input
			refused bool
		}{
			{first, importer.Input{Strict: true}, true},
			{first, importer.Input{Strict: true, Columns: importer.Columns{NoValues: true}}, true},
			{last, importer.Input{Strict: true}, true},
			{overHTTP, importer.Input{Strict: true}, true},
			{whole, importer.Input{Strict: true}, false},
			{first, importer.Input{}, false},
		} {
			c.in.Note = func(note string) { f.Errorf("%s gave the note %q", c.listing, note) }
			_, err := importer.Run(f.Context(), f.client, importer.FromReader(strings.NewReader(c.listing), c.in), importer.Options{Sync: c.in.Strict})
			if (err != nil) != c.refused || c.refused && !strings.Contains(err.Error(), "one page") {
				f.Errorf("%s gave %v", c.listing, err)
			}
			if left, _, err := f.names(query.All()); err != nil || !slices.Equal(left, all) {
				f.Fatalf("%s left %q, %v", c.listing, left, err)
			}
		}
		if put := f.do("POST /v1/records/put", first, "Authorization: Bearer "+testToken); !strings.Contains(put.body, `"stored":2`) {
			f.Errorf("a bulk put of a page gave %s", put.body)
		}
	})
}

func TestDeletingAPrefixWithdrawsTheAnnouncementsOfItsFiles(t *testing.T) {
	folder := t.TempDir()
	for name, content := range map[string]string{"x-own": "1", "x-shared": "2", "y-shared": "2", "y-own": "3"} {
		if err := os.WriteFile(filepath.Join(folder, name), []byte(content), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	// The folder has three CIDs, and each import announces all of them.
	imports := []string{"", "p/one/", "p/two/"}
	for _, c := range []struct {
		prefix, token string
		want          string
		left          int
	}{
		{"p/one/", testToken, `{"deleted":4,"unannounced":3}`, 6},
		{"p/", testToken, `{"deleted":8,"unannounced":6}`, 3},
		{"p/one/x", testToken, `{"deleted":2,"unannounced":1}`, 8},
		{"x", testToken, `{"deleted":2}`, 9}, // that content is still under the import's prefix, which is empty
		{"q/", testToken, `{"deleted":0}`, 9},
		{"", testToken, `{"deleted":21}`, 0},
		{"p/", PrefixToken(testToken, "p/"), `{"deleted":8}`, 9},
	} {
		withFixture(t, Config{}, func(f fixture) {
			for _, prefix := range imports {
				files := importer.FromFolder(folder, importer.Input{Prefix: prefix, CID: true})
				_, err := importer.Run(f.Context(), f.client, files, importer.Options{Prefix: prefix, Folder: true, Providers: []string{"address"}})
				f.must(err)
			}
			got := strings.TrimSpace(f.do("DELETE /v1/records?prefix="+c.prefix, "", "Authorization: Bearer "+c.token).body)
			left, _, err := f.names(queryOf(overlay.Prefix(routing.ProvidersPrefix)))
			if got != c.want || len(left) != c.left || err != nil {
				f.Errorf("%q gave %s and left %d announcements, %v; want %s and %d", c.prefix, got, len(left), err, c.want, c.left)
			}
		})
	}
}
