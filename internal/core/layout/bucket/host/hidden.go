package host

import (
	"crypto/sha256"
	"hash"
	"slices"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/wire"
	"github.com/skipgraph/skipgraph/protocol"
)

// A read passes over hidden rows, which are tombstones and expired records, and sums them up so
// that the reader can tell whether two voters hide the same. The sum is a hash of the hashes of
// chunks. Each row says by itself whether it begins a chunk, so all voters cut alike, and one
// that has kept a chunk's hash need not read its rows.

// chunkRows is the mean length of a chunk.
const chunkRows = 128

func beginsChunk(r *protocol.Record) bool { return xxhash.Sum64(r.Signature)%chunkRows == 0 }

// hiddenSum sums up hidden rows, which it is given in the order of reading.
type hiddenSum struct {
	reverse bool
	chunk   records.Digester
	chunks  hash.Hash
}

func (s *hiddenSum) add(r *protocol.Record) {
	begins := beginsChunk(r)
	if begins && !s.reverse {
		s.endChunk()
	}
	if s.chunk.Add(r); begins && s.reverse {
		s.endChunk()
	}
}

// skip takes the place of adding each row of a chunk.
func (s *hiddenSum) skip(c *deadChunk) {
	if s.endChunk(); s.reverse {
		s.addChunk(c.backward)
	} else {
		s.addChunk(c.forward)
	}
}

func (s *hiddenSum) endChunk() {
	if s.chunk.Count > 0 {
		s.addChunk(s.chunk.Digest())
		s.chunk = records.Digester{}
	}
}

func (s *hiddenSum) addChunk(d wire.Digest) {
	if s.chunks == nil {
		s.chunks = sha256.New()
	}
	s.chunks.Write(d[:])
}

func (s *hiddenSum) digest() (sum wire.Digest) {
	if s.endChunk(); s.chunks != nil {
		copy(sum[:], s.chunks.Sum(nil))
	}
	return sum
}

// deadChunk is a chunk that has no live row among its own.
type deadChunk struct {
	ring.Span
	rows int
	// forward and backward are its hashes, for each order of reading.
	forward, backward wire.Digest
}

// deadChunks are those of a replica, in order.
type deadChunks struct {
	list []deadChunk
	// asOf is the wall time that said which rows had expired.
	asOf time.Time
}

// within returns those that lie wholly in a window.
func (d deadChunks) within(window ring.Span, now time.Time) []deadChunk {
	from, to := d.firstFrom(window.From), d.firstFrom(window.To)
	if to > 0 && window.To.Less(d.list[to-1].To) {
		to--
	}
	if from >= to || now.Round(0).Before(d.asOf) {
		return nil
	}
	return d.list[from:to]
}

func (d deadChunks) firstFrom(key ring.Key) int {
	i, _ := slices.BinarySearchFunc(d.list, key, func(c deadChunk, k ring.Key) int { return c.From.Compare(k) })
	return i
}

// forget drops the chunk that a changed row is in, and the one that it ends.
func (d *deadChunks) forget(key ring.Key) {
	to := d.firstFrom(key.After())
	from := to
	for from > 0 && !d.list[from-1].To.Less(key) {
		from--
	}
	if from < to {
		d.list = slices.Concat(d.list[:from], d.list[to:])
	}
}

// chunker finds the dead chunks of a span, whose rows it is given in order.
type chunker struct {
	found []deadChunk
	// The chunk in hand begins at from. It has the hidden rows, unless it has met a live one.
	from    ring.Key
	hidden  []protocol.Record
	hasLive bool
}

func (c *chunker) addLive() { c.hidden, c.hasLive = c.hidden[:0], true }

func (c *chunker) addHidden(key ring.Key, r *protocol.Record) {
	if beginsChunk(r) {
		c.endAt(key.Clone())
	}
	if !c.hasLive {
		c.hidden = append(c.hidden, protocol.Record{Name: r.Name, Publisher: r.Publisher, Seq: r.Seq, Signature: r.Signature})
	}
}

func (c *chunker) endAt(key ring.Key) {
	if n := len(c.hidden); n > 0 {
		var forward, backward records.Digester
		for i := range n {
			forward.Add(&c.hidden[i])
			backward.Add(&c.hidden[n-1-i])
		}
		c.found = append(c.found, deadChunk{ring.Span{From: c.from, To: key}, n, forward.Digest(), backward.Digest()})
	}
	c.from, c.hidden, c.hasLive = key, c.hidden[:0], false
}
