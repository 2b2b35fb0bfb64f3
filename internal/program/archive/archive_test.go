package archive

import (
	"bytes"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"

	"github.com/skipgraph/skipgraph/protocol"
)

const network = "photos"

// sample has each kind of row. The last publisher's ID does not embed its key.
func sample(t *testing.T) []protocol.Record {
	t.Helper()
	all := []protocol.Record{
		{Name: "a", Value: []byte("one")},
		{Name: "b\xff\n", Value: []byte("\x00\xfe"), Expires: time.Now().Add(time.Hour).Truncate(time.Millisecond)},
		{Name: "empty"},
		{Name: "gone", Deleted: true},
		{Name: "expired", Value: []byte("old"), Expires: time.UnixMilli(5000)},
		{Name: "z", Value: []byte("other key")},
	}
	for i := range all {
		kind := crypto.Ed25519
		if all[i].Name == "z" {
			kind = crypto.ECDSA
		}
		key, _, err := crypto.GenerateKeyPair(kind, 0)
		if err == nil {
			all[i].Seq = 1<<62 + uint64(i)
			err = all[i].Sign(network, key)
		}
		if err != nil {
			t.Fatal(err)
		}
	}
	all[4] = all[4].Brief()
	return all
}

func check(text string) (read []protocol.Record, summary Summary, err error) {
	summary, err = Read(strings.NewReader(text), network, func(b Batch) error {
		read = append(read, b.Records...)
		return b.Verify(network)
	})
	return read, summary, err
}

var exported = time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)

func TestAnExportReadsBackHoweverItWasSaved(t *testing.T) {
	want := sample(t)
	clean := string(Of(network, exported, want))
	for name, text := range map[string]string{
		"clean": clean, "BOM": "\xef\xbb\xbf" + clean, "CRLF": strings.ReplaceAll(clean, "\n", "\r\n"),
		"no last line feed": strings.TrimSpace(clean), "blank lines": strings.ReplaceAll(clean, "\n", "\n\n"),
		"UTF-16": "\xff\xfe" + strings.Join(strings.Split(clean, ""), "\x00") + "\x00",
	} {
		got, summary, err := check(text)
		if err != nil || summary != (Summary{Records: 5, Tombstones: 1, Complete: true, AsOf: exported}) {
			t.Fatalf("%s: %+v, %v", name, summary, err)
		}
		for i, r := range got {
			if r.Name != want[i].Name || r.Publisher != want[i].Publisher || !bytes.Equal(r.AppendBody(nil), want[i].AppendBody(nil)) {
				t.Errorf("%s: read %+v, want %+v", name, r, want[i])
			}
		}
	}
}

func TestAFaultyExportIsRefusedWithItsLine(t *testing.T) {
	clean := string(Of(network, exported, sample(t)))
	lines := strings.SplitAfter(clean, "\n")
	edit := func(from, to string) string { return strings.Replace(clean, from, to, 1) }
	for _, c := range []struct{ text, want string }{
		{"", "empty"},
		{strings.Join(lines[1:], ""), "line 1: not the first line of an export"},
		{edit("export/1", "export/2"), "line 1: the format"},
		{edit(network, "films"), `line 1: the export is of the network "films"`},
		{edit("one", "two"), `line 2: "a" is not as its publisher signed it`},
		{edit(`"deleted":true,`, ""), `line 5: "gone" is not as`},
		{edit(`"name":"a"`, `"name":"a","ttl":"1s"`), "line 2: unknown field"},
		{edit(`"name":"expired"`, `"name":"expired","value":"new"`), "line 6: both"},
		{edit(lines[3], ""), "line 7: the last line counts 6 rows, and there are 5"},
		{strings.Join(lines[:4], ""), "line 4: the export is cut off"},
		{clean + clean, "line 9: more follows"},
		{strings.Join(lines[:2], "") + clean, "line 3: neither"},
	} {
		if _, _, err := check(c.text); !strings.Contains(fmt.Sprint(err), c.want) {
			t.Errorf("got %v, want %q", err, c.want)
		}
	}
	for end := range len(clean) - len("\n") {
		if _, _, err := check(clean[:end]); err == nil {
			t.Fatalf("the first %d of %d bytes pass for an export", end, len(clean))
		}
	}
}
