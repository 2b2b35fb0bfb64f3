package descriptor

import (
	"slices"

	"github.com/skipgraph/skipgraph/internal/core/ring"
)

// StoreID tells one of a host's stores from another. A store that is wiped or restored gets
// a new one, because it has forgotten what it promised and acknowledged. It is never zero.
type StoreID uint64

// Voter is a host, with the store that holds its replica.
type Voter struct {
	Host  ring.Peer
	Store StoreID
}

// Voters are those of one bucket. The first breaks ties.
type Voters []Voter

// Quorum reports whether the voters at the positions that count are more than half, or half
// with the first among them. Any two quorums share a voter.
func (vs Voters) Quorum(counts func(position int) bool) bool {
	counted := 0
	for i := range vs {
		if counts(i) {
			counted++
		}
	}
	return 2*counted > len(vs) || counted > 0 && 2*counted == len(vs) && counts(0)
}

// QuorumOf is Quorum for the positions whose bits are set.
func (vs Voters) QuorumOf(positions uint32) bool {
	return vs.Quorum(func(i int) bool { return positions>>i&1 == 1 })
}

// IndexOf returns the position of a host, or -1.
func (vs Voters) IndexOf(host ring.Peer) int {
	return slices.IndexFunc(vs, func(v Voter) bool { return v.Host == host })
}

// Hosts returns the voters' hosts, in order.
func (vs Voters) Hosts() []ring.Peer {
	hosts := make([]ring.Peer, len(vs))
	for i, v := range vs {
		hosts[i] = v.Host
	}
	return hosts
}
