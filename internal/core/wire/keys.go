package wire

import (
	"strings"

	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/descriptor"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/protocol"
	"github.com/skipgraph/skipgraph/protocol/pb"
)

// endOfNames is the suffix length that stands for the name of ring.End.
const endOfNames = -1

// encoder gathers the keys of one message into columns. It is reused.
type encoder struct {
	inspection
	columns    pb.Keys
	references map[ring.Peer]uint32
	peerIDs    []byte // backs columns.Peers
	bodies     []byte // backs those of the records
	previous   string
	nameBytes  int
	generation descriptor.Generation // the last that a descriptor named
}

func newEncoder() *encoder { return &encoder{references: map[ring.Peer]uint32{}} }

func (e *encoder) reset() {
	c := &e.columns
	c.Peers, c.Shared, c.SuffixLengths = c.Peers[:0], c.Shared[:0], c.SuffixLengths[:0]
	c.Suffixes, c.Publishers, c.Hosts = c.Suffixes[:0], c.Publishers[:0], c.Hosts[:0]
	clear(e.references)
	e.bodies, e.generation = e.bodies[:0], descriptor.Generation{}
	e.err, e.peerIDs, e.previous, e.nameBytes = nil, e.peerIDs[:0], "", 0
}

// finish returns the columns, or nil if they are empty. It refuses whatever the
// receiver would, so that a bug here is logged here.
func (e *encoder) finish() *pb.Keys {
	e.require(len(e.columns.Shared) <= maxKeys, "it has too many keys")
	e.require(e.nameBytes <= maxNameBytes, "its names are too long together")
	if len(e.columns.Shared)+len(e.columns.Peers) == 0 {
		return nil
	}
	return &e.columns
}

func (e *encoder) peer(p ring.Peer) uint32 {
	if p.IsZero() {
		return 0
	}
	reference, known := e.references[p]
	if !known {
		start := len(e.peerIDs)
		e.peerIDs = append(e.peerIDs, p.ID()...)
		e.require(len(e.peerIDs)-start <= maxPeerID, "a peer ID is too long")
		e.columns.Peers = append(e.columns.Peers, e.peerIDs[start:])
		reference = uint32(len(e.columns.Peers))
		e.references[p] = reference
	}
	return reference
}

func (e *encoder) key(k ring.Key) {
	c := &e.columns
	e.require(fits(len(k.Name), k.IsNode()), "a name is too long")
	shared, suffix := 0, 0
	switch k.Name {
	case "":
	case ring.End.Name:
		suffix = endOfNames
	default:
		shared = commonPrefix(e.previous, k.Name)
		suffix = len(k.Name) - shared
		c.Suffixes = append(c.Suffixes, k.Name[shared:]...)
		e.previous = k.Name
		e.nameBytes += len(k.Name)
	}
	c.Shared = append(c.Shared, uint32(shared))
	c.SuffixLengths = append(c.SuffixLengths, int32(suffix))

	publisher := e.peer(k.Publisher)
	host := publisher
	if k.Host != k.Publisher {
		host = e.peer(k.Host)
	}
	c.Publishers = append(c.Publishers, publisher)
	c.Hosts = append(c.Hosts, host)
}

// keys adds a list and returns its length.
func (e *encoder) keys(list []ring.Key) uint32 {
	for _, k := range list {
		e.key(k)
	}
	return uint32(len(list))
}

func (e *encoder) pair(a, b ring.Key) {
	e.key(a)
	e.key(b)
}

func (e *encoder) span(s ring.Span) { e.pair(s.From, s.To) }

func fits(nameLength int, isNode bool) bool {
	return nameLength <= protocol.MaxName || !isNode && nameLength <= maxBoundName
}

func commonPrefix(a, b string) int {
	n, i := min(len(a), len(b)), 0
	for i+8 <= n && a[i:i+8] == b[i:i+8] {
		i += 8
	}
	for i < n && a[i] == b[i] {
		i++
	}
	return i
}

// decoder hands out the keys of one frame in order. Once something is wrong it
// hands out zeros.
type decoder struct {
	inspection
	peers []ring.Peer // by reference
	rest  []ring.Key
	// generation is the last that a descriptor named.
	generation descriptor.Generation
}

// start decodes all the keys, and returns the distinct hosts among them. The
// body makes so many references to peers besides those of the keys.
func (d *decoder) start(c *pb.Keys, references int) (hosts []ring.Peer) {
	if c == nil {
		return nil
	}
	n := len(c.Shared)
	d.require(n <= maxKeys, "it has too many keys")
	d.require(len(c.SuffixLengths) == n && len(c.Publishers) == n && len(c.Hosts) == n, "its key columns differ in length")
	// Interning is the dearest step, so a peer must have a use.
	if !d.require(len(c.Peers) <= 2*n+references, "it has more peers than uses for them") {
		return nil
	}
	nameBytes := d.measureNames(c)
	if d.internPeers(c.Peers); d.err != nil {
		return nil
	}
	d.rest = make([]ring.Key, n)
	expandNames(d.rest, c, nameBytes)
	isHost := make([]bool, len(d.peers))
	hosts = make([]ring.Peer, 0, len(c.Peers))
	for i := range d.rest {
		k := &d.rest[i]
		k.Publisher, k.Host = d.peer(c.Publishers[i]), d.peer(c.Hosts[i])
		if k.IsNode() && !isHost[c.Hosts[i]] {
			isHost[c.Hosts[i]] = true
			hosts = append(hosts, k.Host)
		}
	}
	return hosts
}

func (d *decoder) internPeers(ids [][]byte) {
	d.peers = make([]ring.Peer, 1, 1+len(ids))
	for _, id := range ids {
		if !d.require(len(id) > 0 && len(id) <= maxPeerID, "a peer ID is empty or too long") {
			return
		}
		d.peers = append(d.peers, ring.PeerOf(string(id)))
	}
}

// measureNames checks the front coding, and returns the room that expandNames
// needs. Four bytes can stand for a name of a thousand, so this comes first.
func (d *decoder) measureNames(c *pb.Keys) (room int) {
	var previous, suffixes, total int
	for i, suffix := range c.SuffixLengths {
		if suffix == endOfNames {
			d.require(c.Shared[i] == 0 && c.Hosts[i] == 0, "the end of the key space is a bound and shares no prefix")
			continue
		}
		if !d.require(suffix >= 0 && suffix <= maxBoundName && c.Shared[i] <= uint32(previous), "a name's front coding is out of range") {
			return 0
		}
		length := int(c.Shared[i]) + int(suffix)
		d.require(fits(length, c.Hosts[i] != 0), "a name is too long")
		if length > 0 {
			previous = length
		}
		if suffix > 0 {
			room += length
		}
		suffixes += int(suffix)
		total += length
	}
	d.require(suffixes == len(c.Suffixes), "the suffixes do not add up")
	d.require(total <= maxNameBytes, "its names are too long together")
	return room
}

func expandNames(keys []ring.Key, c *pb.Keys, room int) {
	var names strings.Builder
	names.Grow(room)
	previous, suffixes := "", c.Suffixes
	for i, suffix := range c.SuffixLengths {
		if suffix == endOfNames {
			keys[i].Name = ring.End.Name
			continue
		}
		name := previous[:c.Shared[i]]
		if suffix > 0 {
			start := names.Len()
			names.WriteString(name)
			names.Write(suffixes[:suffix])
			name, suffixes = names.String()[start:], suffixes[suffix:]
		}
		if name != "" {
			keys[i].Name, previous = name, name
		}
	}
}

func (d *decoder) peer(reference uint32) ring.Peer {
	if reference == 0 || !d.require(uint64(reference) < uint64(len(d.peers)), "it refers to a peer that it does not list") {
		return ring.Peer{}
	}
	return d.peers[reference]
}

func (d *decoder) key() ring.Key {
	if list := d.keys(1); list != nil {
		return list[0]
	}
	return ring.Key{}
}

func (d *decoder) keys(n uint32) []ring.Key {
	if n == 0 || !d.require(uint64(n) <= uint64(len(d.rest)), "it has too few keys") {
		return nil
	}
	list := d.rest[:n:n]
	d.rest = d.rest[n:]
	return list
}

func (d *decoder) remainingKeys() []ring.Key { return d.keys(uint32(len(d.rest))) }

func (d *decoder) span() ring.Span { return ring.Span{From: d.key(), To: d.key()} }

// rows makes one item for each element of some parallel columns, given by length.
func rows[T any](d *decoder, item func(i int) T, n int, others ...int) []T {
	d.require(n <= maxKeys, "it has too many items")
	for _, other := range others {
		d.require(other == n, "its columns differ in length")
	}
	if n == 0 || d.err != nil {
		return nil
	}
	items := make([]T, n)
	for i := range items {
		items[i] = item(i)
	}
	return items
}
