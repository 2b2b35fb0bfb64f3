package records

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"encoding/binary"
	"hash"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/wire"
	"github.com/skipgraph/skipgraph/protocol"
)

// Digester sums up a list of versions of records. A sum that could be kept up to date by XOR
// would let a replica hide a record behind others of its own making.
type Digester struct {
	Count   int
	hash    hash.Hash
	scratch []byte
}

// usualVersion is room for a version with an Ed25519 signature and a name of a hundred bytes.
const usualVersion = 224

// AppendVersion appends what tells one version of a record from all others.
func AppendVersion(b []byte, r *protocol.Record) []byte {
	b = append(binary.AppendUvarint(b, uint64(len(r.Name))), r.Name...)
	b = append(binary.AppendUvarint(b, uint64(len(r.Publisher))), r.Publisher...)
	return append(binary.BigEndian.AppendUint64(b, r.Seq), r.Signature...)
}

// CompareVersions orders two versions of one record. Devices that share a signing key can give
// two the same number. The signatures then decide, which are hashes of all that was signed.
func CompareVersions(a, b *protocol.Record) int {
	if a.Seq != b.Seq {
		return cmp.Compare(a.Seq, b.Seq)
	}
	return bytes.Compare(a.Signature, b.Signature)
}

// Add takes the next record.
func (d *Digester) Add(r *protocol.Record) {
	if d.hash == nil {
		d.hash, d.scratch = sha256.New(), make([]byte, 0, usualVersion)
	}
	d.Count++
	d.scratch = AppendVersion(d.scratch[:0], r)
	d.hash.Write(d.scratch)
}

// Digest returns the sum so far.
func (d *Digester) Digest() (sum wire.Digest) {
	if d.Count > 0 {
		copy(sum[:], d.hash.Sum(d.scratch[:0]))
	}
	return sum
}

// Fingerprinter tells rows apart. It is salted anew for each request, so that nobody can make two collide.
type Fingerprinter struct {
	Salt    uint64
	Now     time.Time
	scratch []byte
}

// Of returns the fingerprint of a row.
func (f *Fingerprinter) Of(r *protocol.Record) uint64 {
	f.scratch = AppendVersion(binary.BigEndian.AppendUint64(f.scratch[:0], f.Salt), r)
	if Robbed(r, f.Now) {
		f.scratch = append(f.scratch, 1)
	}
	sum := sha256.Sum256(f.scratch)
	return binary.BigEndian.Uint64(sum[:])
}

// Short returns its first half. That is for a read, whose digest shows up a collision.
func (f *Fingerprinter) Short(r *protocol.Record) uint32 { return uint32(f.Of(r) >> 32) }
