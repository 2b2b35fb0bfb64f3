package graph

import (
	"math/bits"

	"github.com/skipgraph/skipgraph/internal/core/ring"
)

// MaxSuccessors is the largest Config.Successors.
const MaxSuccessors = 8

// levels decides which lists two peers share, and so which nodes link.
type levels struct {
	network    uint64
	digitBits  int
	successors int
}

func newLevels(network string, alphabet, successors int) levels {
	return levels{ring.Hash(network), bits.TrailingZeros(uint(alphabet)), successors}
}

// Vector returns the membership vector that all of a peer's nodes share. Its
// first digit is in the highest bits.
func Vector(network string, p ring.Peer) uint64 { return levels{network: ring.Hash(network)}.vector(p) }

func (l levels) vector(p ring.Peer) uint64 { return mix(p.Hash() ^ l.network) }

// shared returns the highest level at which p is in one list with vector.
func (l levels) shared(vector uint64, p ring.Peer) int {
	return bits.LeadingZeros64(vector^l.vector(p)) / l.digitBits
}

// mix is the SplitMix64 finaliser, a bijection that spreads every bit.
func mix(x uint64) uint64 {
	x = (x ^ x>>30) * 0xbf58476d1ce4e5b9
	x = (x ^ x>>27) * 0x94d049bb133111eb
	return x ^ x>>31
}

// linkPicker picks a node's links out of the foreign nodes on one side of it,
// which it must be shown nearest first.
//
// A host is a link if fewer than k nearer hosts share as many digits with the
// node as it does. So it is enough to remember the k hosts that share most.
type linkPicker struct {
	levels
	vector uint64
	filled int
	best   [MaxSuccessors]pickedHost // highest level first
}

type pickedHost struct {
	host  ring.Peer
	level int
}

func (l levels) linkPicker(from ring.Peer) linkPicker {
	return linkPicker{levels: l, vector: l.vector(from)}
}

// role is what a foreign node is to an own one. A walk visits those that have any.
type role uint8

const (
	asLink role = 1 << iota
	// onPath is a node that shares as many digits as any nearer one. Each knows the
	// next, and between them they know every link.
	onPath
)

// see returns the role of the next node.
func (o *linkPicker) see(host ring.Peer) (r role) {
	level := o.shared(o.vector, host)
	if level < o.best[o.successors-1].level {
		return 0 // as most are
	}
	for _, s := range o.best[:o.filled] {
		if s.host == host {
			return 0
		}
	}
	if level >= o.best[0].level {
		r = onPath
	}
	if o.filled < o.successors {
		o.filled++
	} else if level <= o.best[o.filled-1].level {
		return r
	}
	i := o.filled - 1
	for ; i > 0 && o.best[i-1].level < level; i-- {
		o.best[i] = o.best[i-1]
	}
	o.best[i] = pickedHost{host, level}
	return r | asLink
}

// ends says which of a gap's two nodes something concerns.
type ends uint8

const (
	leftEnd ends = 1 << iota
	rightEnd
	bothEnds = leftEnd | rightEnd
)

// classify shows the count nodes of a gap, in order, to a linkPicker at each of the
// given ends, and calls found for those that have a role.
func (l levels) classify(from ring.Peer, at ends, count int, hostAt func(int) ring.Peer, found func(i int, end ends, r role)) {
	left := l.linkPicker(from)
	right := left
	for i := range count {
		if at&leftEnd != 0 {
			if r := left.see(hostAt(i)); r != 0 {
				found(i, leftEnd, r)
			}
		}
		if at&rightEnd != 0 {
			if r := right.see(hostAt(count - 1 - i)); r != 0 {
				found(count-1-i, rightEnd, r)
			}
		}
	}
}
