// Package ring defines the key space: peers, keys, and ranges of keys on the ring
// that the nodes of the graph form.
package ring

import (
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"
	"unique"

	"github.com/cespare/xxhash/v2"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/mr-tron/base58"

	"github.com/skipgraph/skipgraph/protocol"
)

// Peer is an interned peer ID: one word, comparable with ==. The zero Peer
// has the empty ID and sorts first.
type Peer struct{ handle unique.Handle[identity] }

type identity struct {
	id   string
	hash uint64
}

// PeerOf interns the bytes of a peer ID.
func PeerOf(id string) Peer {
	if id == "" {
		return Peer{}
	}
	slot := &recent[xxhash.Sum64String(id)%uint64(len(recent))]
	if p := slot.Load(); p != nil && p.ID() == id {
		return *p
	}
	// Hashing the copy lets a caller's conversion of id stay on its stack.
	own := strings.Clone(id)
	p := Peer{unique.Make(identity{own, Hash(own)})}
	slot.Store(&p)
	return p
}

// recent spares most calls of PeerOf a SHA-256: every message names its peers anew.
var recent [1 << 13]atomic.Pointer[Peer]

// ID returns the bytes that p was made from.
func (p Peer) ID() string {
	if p.IsZero() {
		return ""
	}
	return p.handle.Value().id
}

// PeerID returns p as libp2p's type.
func (p Peer) PeerID() peer.ID { return peer.ID(p.ID()) }

// IsZero reports whether p stands for no peer.
func (p Peer) IsZero() bool { return p == Peer{} }

// Compare orders peers by the bytes of their IDs.
func (p Peer) Compare(q Peer) int {
	if p == q {
		return 0
	}
	return strings.Compare(p.ID(), q.ID())
}

// String returns the ID as libp2p prints it, unless it is plain text already.
func (p Peer) String() string {
	if id := p.ID(); strings.ContainsFunc(id, func(r rune) bool { return r <= ' ' || r > '~' }) {
		return base58.Encode([]byte(id))
	}
	return p.ID()
}

func (p Peer) Hash() uint64 {
	if p.IsZero() {
		return 0
	}
	return p.handle.Value().hash
}

func Hash(s string) uint64 {
	sum := sha256.Sum256([]byte(s))
	return binary.BigEndian.Uint64(sum[:])
}

// Key is a position in the graph's order. A key with a Host names a node;
// one without is a bound that falls between nodes.
type Key struct {
	Name      string
	Publisher Peer
	Host      Peer
}

// The bounds of the key space. Anchors lie in [Start, FirstName), and the
// nodes of records in [FirstName, End).
var (
	Start     = Key{}
	FirstName = Key{Name: "\x00"}
	End       = Key{Name: strings.Repeat("\xff", protocol.MaxName+1)}
)

// Anchor returns the node that keeps a member in the graph whether or not it
// hosts any record.
func Anchor(p Peer) Key { return Key{Publisher: p, Host: p} }

// Compare orders keys by name, then publisher, then host.
func (k Key) Compare(other Key) int {
	if c := strings.Compare(k.Name, other.Name); c != 0 {
		return c
	}
	if c := k.Publisher.Compare(other.Publisher); c != 0 {
		return c
	}
	return k.Host.Compare(other.Host)
}

// Less reports whether k sorts before other.
func (k Key) Less(other Key) bool { return k.Compare(other) < 0 }

// IsNode reports whether k names a node, and not a bound.
func (k Key) IsNode() bool { return !k.Host.IsZero() }

// Before returns the bound just before every node with k's name and publisher.
func (k Key) Before() Key { return Key{Name: k.Name, Publisher: k.Publisher} }

// After returns the bound just after every node with k's name and publisher.
func (k Key) After() Key {
	return Key{Name: k.Name, Publisher: PeerOf(k.Publisher.ID() + "\x00")}
}

func (k Key) String() string {
	if k == End {
		return "end"
	}
	return fmt.Sprintf("%q/%v@%v", k.Name, k.Publisher, k.Host)
}

// Clone returns k with a name of its own, so that keeping it does not keep the
// message that it came in.
func (k Key) Clone() Key {
	k.Name = strings.Clone(k.Name)
	return k
}

// Weight is an upper estimate of the bytes that k adds to a message.
func (k Key) Weight() int { return len(k.Name) + 96 }

// Span is the keys from From up to, but not including, To.
type Span struct{ From, To Key }

// AllNames holds every record, and no anchor.
var AllNames = Span{From: FirstName, To: End}

// SpanOfName returns the keys that have a name.
func SpanOfName(name string) Span { return Span{From: Key{Name: name}, To: Key{Name: name + "\x00"}} }

// Contains reports whether k lies in s.
func (s Span) Contains(k Key) bool { return !k.Less(s.From) && k.Less(s.To) }

// Names returns the first and last name that s may hold. An open end is empty.
func (s Span) Names() (from, to string) {
	if FirstName.Less(s.From) {
		from = s.From.Name
	}
	if s.To.Less(End) {
		to = s.To.Name
	}
	return from, to
}

// IsEmpty reports whether no key lies in s.
func (s Span) IsEmpty() bool { return !s.From.Less(s.To) }

// Intersect returns the keys that lie in both spans.
func (s Span) Intersect(other Span) Span {
	if s.From.Less(other.From) {
		s.From = other.From
	}
	if other.To.Less(s.To) {
		s.To = other.To
	}
	return s
}

// Hull returns the least span that holds both.
func (s Span) Hull(other Span) Span {
	if other.From.Less(s.From) {
		s.From = other.From
	}
	if s.To.Less(other.To) {
		s.To = other.To
	}
	return s
}

// Arc is the keys met strictly after from and before to, going right round
// the ring. With from == to, that is every other key.
type Arc struct {
	From, To Key
	Wraps    bool
}

func ArcOf(from, to Key) Arc { return Arc{from, to, !from.Less(to)} }

func (a Arc) Contains(k Key) bool {
	if a.Wraps {
		return a.From.Less(k) || k.Less(a.To)
	}
	return a.From.Less(k) && k.Less(a.To)
}

// ContainsOrEndsAt reports whether k lies in the arc or is its far end.
func (a Arc) ContainsOrEndsAt(k Key) bool { return k == a.To || a.Contains(k) }

// Compare orders the keys of the arc, and its far end, as they are met.
func (a Arc) Compare(x, y Key) int {
	if a.Wraps {
		switch xPast, yPast := !a.From.Less(x), !a.From.Less(y); {
		case xPast && !yPast:
			return 1
		case yPast && !xPast:
			return -1
		}
	}
	return x.Compare(y)
}

// NearerLeft orders keys as they are met going left round the ring from
// target, which itself comes last.
func NearerLeft(target, x, y Key) int {
	switch xNear, yNear := x.Less(target), y.Less(target); {
	case xNear && !yNear:
		return -1
	case yNear && !xNear:
		return 1
	}
	return y.Compare(x)
}

// SpansOf returns the keys from one node up to the next, which may lie round
// the end of the ring. The second span is empty unless it does.
func SpansOf(node, right Key) [2]Span {
	if node.Less(right) {
		return [2]Span{{node, right}}
	}
	return [2]Span{{node, End}, {Start, right}}
}

// IsValidNode reports whether k could be a node of an honest peer.
func (k Key) IsValidNode() bool {
	return k.IsNode() && len(k.Name) <= protocol.MaxName && (k.Name != "" || k.Publisher == k.Host)
}

// Union appends to peers those of more that it lacks.
func Union(peers []Peer, more ...Peer) []Peer {
	for _, p := range more {
		if !slices.Contains(peers, p) {
			peers = append(peers, p)
		}
	}
	return peers
}
