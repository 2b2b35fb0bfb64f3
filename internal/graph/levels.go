package graph

import "math/bits"

// MaxSuccessors is the largest Config.Successors.
const MaxSuccessors = 8

// levels decides which lists two peers share, and so which nodes link.
type levels struct {
	network    uint64
	digitBits  int
	successors int
}

func newLevels(network string, alphabet, successors int) levels {
	return levels{hashOf(network), bits.TrailingZeros(uint(alphabet)), successors}
}

// Vector returns the membership vector that all of a peer's nodes share. Its
// first digit is in the highest bits.
func Vector(network string, p Peer) uint64 { return levels{network: hashOf(network)}.vector(p) }

func (l levels) vector(p Peer) uint64 { return mix(p.hash() ^ l.network) }

// shared returns the highest level at which p is in one list with vector.
func (l levels) shared(vector uint64, p Peer) int {
	return bits.LeadingZeros64(vector^l.vector(p)) / l.digitBits
}

// mix is the SplitMix64 finaliser, a bijection that spreads every bit.
func mix(x uint64) uint64 {
	x = (x ^ x>>30) * 0xbf58476d1ce4e5b9
	x = (x ^ x>>27) * 0x94d049bb133111eb
	return x ^ x>>31
}

// lookout picks a node's links out of the foreign nodes on one side of it,
// which it must be shown nearest first.
//
// A host is a link if fewer than k nearer hosts share as many digits with the
// node as it does. So it is enough to remember the k hosts that share most.
type lookout struct {
	levels
	vector uint64
	filled int
	best   [MaxSuccessors]sighting // highest level first
}

type sighting struct {
	host  Peer
	level int
}

func (l levels) lookout(from Peer) lookout { return lookout{levels: l, vector: l.vector(from)} }

// see reports whether the next node is a link, and whether a walk must visit
// it: as a link, or on the way to the first link of the next level.
func (o *lookout) see(host Peer) (link, visit bool) {
	for _, s := range o.best[:o.filled] {
		if s.host == host {
			return false, false
		}
	}
	level := o.shared(o.vector, host)
	if o.filled < o.successors {
		o.filled++
	} else if level <= o.best[o.filled-1].level {
		return false, level == o.best[0].level
	}
	i := o.filled - 1
	for ; i > 0 && o.best[i-1].level < level; i-- {
		o.best[i] = o.best[i-1]
	}
	o.best[i] = sighting{host, level}
	return true, true
}

// ends says which of a gap's two nodes something concerns.
type ends uint8

const (
	leftEnd ends = 1 << iota
	rightEnd
	bothEnds = leftEnd | rightEnd
)

// survey shows the count nodes of a gap, in order, to a lookout at each end of
// it, and calls found for those that the lookout would visit.
func (l levels) survey(from Peer, count int, hostAt func(int) Peer, found func(i int, end ends, link bool)) {
	left := l.lookout(from)
	right := left
	for i := range count {
		if link, visit := left.see(hostAt(i)); visit {
			found(i, leftEnd, link)
		}
		if link, visit := right.see(hostAt(count - 1 - i)); visit {
			found(count-1-i, rightEnd, link)
		}
	}
}
