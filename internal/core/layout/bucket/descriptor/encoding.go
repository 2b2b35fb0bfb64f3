package descriptor

import (
	"encoding/binary"
	"errors"

	"github.com/skipgraph/skipgraph/internal/core/ring"
)

// This encoding is stored, and IDs are hashed from it, so it must never change. Numbers are
// unsigned varints, and bytes and lists come after their lengths.

// Append appends the encoding of d.
func (d *Descriptor) Append(b []byte) []byte {
	b = AppendKey(AppendKey(b, d.From), d.To)
	b = d.Cut.append(d.append(b))
	b = binary.AppendUvarint(b, uint64(len(d.Voters)))
	for _, v := range d.Voters {
		b = binary.AppendUvarint(AppendText(b, v.Host.ID()), uint64(v.Store))
	}
	b = binary.AppendUvarint(b, uint64(len(d.Sources)))
	for _, id := range d.Sources {
		b = append(b, id[:]...)
	}
	return b
}

// Append appends the encoding of c: its successors, and then what it annexes, as two lists.
func (c *Change) Append(b []byte) []byte {
	b = binary.AppendUvarint(b, uint64(len(c.Successors)))
	for _, d := range c.Successors {
		b = d.Append(b)
	}
	if c.Annexed == nil {
		return append(b, 0)
	}
	return c.Annexed.Append(append(b, 1))
}

// AppendText appends bytes after their length.
func AppendText(b []byte, text string) []byte {
	return append(binary.AppendUvarint(b, uint64(len(text))), text...)
}

// AppendKey appends a key without its host.
func AppendKey(b []byte, k ring.Key) []byte {
	if k == ring.End {
		k = ring.Key{} // no bucket ends there, and it saves a kilobyte
	}
	return AppendText(AppendText(b, k.Name), k.Publisher.ID())
}

func (g Generation) append(b []byte) []byte {
	for _, n := range [...]uint64{g.Number, uint64(g.Born), g.Nonce, g.Origin} {
		b = binary.AppendUvarint(b, n)
	}
	return b
}

func (v Version) append(b []byte) []byte {
	return binary.AppendUvarint(v.Generation.append(b), v.Epoch)
}

var errMalformed = errors.New("it is cut short, or too long")

// Decoder reads encoded values in order. After an error it returns zeros.
type Decoder struct {
	rest []byte
	err  error
}

// NewDecoder returns a decoder of b.
func NewDecoder(b []byte) *Decoder { return &Decoder{rest: b} }

// Close returns the first error. Bytes that are left over are one.
func (r *Decoder) Close() error {
	if r.err == nil && len(r.rest) > 0 {
		return errMalformed
	}
	return r.err
}

func (r *Decoder) fail(err error) {
	if r.err == nil {
		r.rest, r.err = nil, err
	}
}

// Number reads a varint.
func (r *Decoder) Number() uint64 {
	n, size := binary.Uvarint(r.rest)
	if size <= 0 {
		r.fail(errMalformed)
		return 0
	}
	r.rest = r.rest[size:]
	return n
}

// length reads the length of a list, each of whose items takes at least a byte.
func (r *Decoder) length() int {
	n := r.Number()
	if n > uint64(len(r.rest)) {
		r.fail(errMalformed)
		return 0
	}
	return int(n)
}

// Text reads what AppendText wrote.
func (r *Decoder) Text() string {
	n := r.length()
	text := string(r.rest[:n])
	r.rest = r.rest[n:]
	return text
}

// Key reads what AppendKey wrote.
func (r *Decoder) Key() ring.Key {
	k := ring.Key{Name: r.Text(), Publisher: ring.PeerOf(r.Text())}
	if k == (ring.Key{}) {
		return ring.End
	}
	return k
}

func (r *Decoder) version() Version {
	return Version{Generation{Number: r.Number(), Born: int64(r.Number()), Nonce: r.Number(), Origin: r.Number()}, r.Number()}
}

// Descriptor reads a descriptor, and checks it.
func (r *Decoder) Descriptor() *Descriptor {
	d := Descriptor{Span: ring.Span{From: r.Key(), To: r.Key()}, Version: r.version(), Cut: r.version()}
	for range r.length() {
		d.Voters = append(d.Voters, Voter{ring.PeerOf(r.Text()), StoreID(r.Number())})
	}
	for range r.length() {
		var id ID
		if copy(id[:], r.rest) < len(id) {
			r.fail(errMalformed)
			break
		}
		d.Sources, r.rest = append(d.Sources, id), r.rest[len(id):]
	}
	if err := d.Check(); err != nil {
		r.fail(err)
	}
	return New(d)
}

// Change reads a change.
func (r *Decoder) Change() *Change {
	c := &Change{}
	for range r.length() {
		c.Successors = append(c.Successors, r.Descriptor())
	}
	if r.Number() > 0 {
		c.Annexed = r.Descriptor()
	}
	return c
}
