package overlay

import (
	"regexp"
	"testing"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipgraph/skipgraph/protocol"
)

// somePublisher is the shortest peer ID: an identity multihash of one byte.
const somePublisher = peer.ID("\x00\x01x")

var needsNoQuoting = regexp.MustCompile(`^[A-Za-z0-9][-_A-Za-z0-9]*$`)

func FuzzCursor(f *testing.F) {
	for _, seed := range []string{"", "a/b", "\xff\x00", "AQ", "Af8AAAAA", Record{Name: "a/", Folder: true}.Cursor()} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if r, err := parseCursor(text); err == nil && r.Cursor() != text {
			t.Errorf("%q was taken for %+v", text, r)
		}
		if protocol.CheckName(text) != nil {
			return
		}
		for _, r := range []Record{{Name: text, Publisher: somePublisher}, {Name: text, Folder: true}} {
			cursor := r.Cursor()
			if back, err := parseCursor(cursor); err != nil || back.span() != r.span() || !needsNoQuoting.MatchString(cursor) {
				t.Errorf("%+v came back from %q as %+v, %v", r, cursor, back, err)
			}
		}
	})
}

func TestCursorCutShortIsRefused(t *testing.T) {
	cursor := Record{Name: "2026/rome/001.jpg", Publisher: somePublisher}.Cursor()
	for length := range len(cursor) {
		if r, err := parseCursor(cursor[:length]); err == nil {
			t.Errorf("%d characters were taken for %+v", length, r)
		}
	}
}
