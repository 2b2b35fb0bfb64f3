package overlay

import (
	"encoding/base64"
	"encoding/binary"
	"fmt"
	"hash/crc32"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipgraph/skipgraph/protocol"
)

// A cursor is, in unpadded URL-safe base64: a format byte, the publisher's
// length in one byte, the publisher (none for a folder), the name, and a CRC-32.
// The format byte keeps it from starting with a dash, as a flag would. The CRC
// keeps one that was cut short in pasting from resuming at the wrong name.
const cursorFormat = 1

var errBadCursor = fmt.Errorf("%w: the cursor is damaged; pass it exactly as the last page gave it", ErrInvalidQuery)

// Cursor returns a token with which the option [Cursor] resumes a listing just
// past r. It needs no quoting in a URL or a shell, works on any peer, and does
// not expire, even if r is deleted.
func (r Record) Cursor() string {
	b := []byte{cursorFormat, byte(len(r.Publisher))}
	b = append(append(b, r.Publisher...), r.Name...)
	b = binary.BigEndian.AppendUint32(b, crc32.ChecksumIEEE(b))
	return base64.RawURLEncoding.EncodeToString(b)
}

// parseCursor returns as much of the record as its cursor holds.
func parseCursor(cursor string) (Record, error) {
	b, err := base64.RawURLEncoding.DecodeString(cursor)
	if err != nil || len(b) < 2+crc32.Size {
		return Record{}, errBadCursor
	}
	length, rest := int(b[1]), b[2:len(b)-crc32.Size]
	if length > len(rest) {
		return Record{}, errBadCursor
	}
	r := Record{Publisher: peer.ID(rest[:length]), Name: string(rest[length:]), Folder: length == 0}
	// Encoding it again checks the format and the CRC.
	if r.Cursor() != cursor || protocol.CheckName(r.Name) != nil || !r.Folder && !isPeerID(r.Publisher) {
		return Record{}, errBadCursor
	}
	return r, nil
}

func isPeerID(id peer.ID) bool {
	_, err := peer.IDFromBytes([]byte(id))
	return err == nil
}
