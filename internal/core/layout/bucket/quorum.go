package bucket

import (
	"slices"

	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

// maxVoters bounds the replicas that one operation asks, whatever their siblings claim.
const maxVoters = 2 * wire.MaxSiblings

// electorate is what the quorum rule needs to know besides the answers.
type electorate struct {
	replicas int
	// down reports whether a peer has been declared dead, or is excluded.
	down func(ring.Peer) bool
	// hosts returns how many hosts a bucket can have, which is replicas but in a small network.
	hosts func(start ring.Key) int
}

func (e *electorate) majority() int { return e.replicas/2 + 1 }
func (e *electorate) minority() int { return e.replicas - e.majority() }

// need is the majority of the hosts that a bucket can have.
func (e *electorate) need(start ring.Key) int { return e.hosts(start)/2 + 1 }

// voter is a replica that the directory or an answer has named.
type voter[A any] struct {
	host  ring.Peer
	asked bool
	// hearsay is set if only an answer has named it.
	hearsay bool
	// answer is nil until it has answered, and Replica is zero.
	answer *A
	wire.Replica
}

func (v *voter[A]) present() bool { return v.answer != nil && v.State != wire.Absent }

// ballot is one question to the replicas of one bucket.
type ballot[A any] struct {
	rule   *electorate
	start  ring.Key
	voters []*voter[A]
}

func newBallot[A any](rule *electorate, b bucket) *ballot[A] {
	vote := &ballot[A]{rule: rule, start: b.start, voters: make([]*voter[A], 0, len(b.hosts))}
	vote.name(b.hosts, false)
	return vote
}

func (b *ballot[A]) name(hosts []ring.Peer, hearsay bool) {
	for _, host := range hosts {
		if len(b.voters) < maxVoters && !slices.ContainsFunc(b.voters, func(v *voter[A]) bool { return v.host == host }) {
			b.voters = append(b.voters, &voter[A]{host: host, hearsay: hearsay})
		}
	}
}

func (b *ballot[A]) hear(v *voter[A], answer *A, replica wire.Replica) {
	if replica.State != wire.Unreadable {
		v.answer, v.Replica = answer, replica
		b.name(replica.Siblings, true)
	}
}

// missing returns the replicas that are unheard, or whose answers do not serve.
func (b *ballot[A]) missing(serves func(*voter[A]) bool) (hosts []ring.Peer) {
	for _, v := range b.voters {
		if v.answer == nil && !b.rule.down(v.host) || v.present() && !serves(v) {
			hosts = append(hosts, v.host)
		}
	}
	return hosts
}

func (b *ballot[A]) count(counts func(*voter[A]) bool) (votes int) {
	for _, v := range b.voters {
		if v.present() && counts(v) {
			votes++
		}
	}
	return votes
}

// carried is the quorum rule: a majority of ready replicas serve, and at most a minority
// of all that were named are missing. The second part makes two operations meet though
// the bucket has more replicas than usual, as it does while it moves.
func (b *ballot[A]) carried(serves func(*voter[A]) bool) bool {
	return b.carriedBy(isReady, serves)
}

// carriedBy is carried with another kind of replica in the majority. A network with
// too few hosts needs a majority of those, and then nobody may be missing.
func (b *ballot[A]) carriedBy(counts func(wire.ReplicaState) bool, serves func(*voter[A]) bool) bool {
	votes := func(v *voter[A]) bool { return counts(v.State) && serves(v) }
	inFavour, missing := b.count(votes), b.missing(serves)
	if inFavour < b.rule.majority() {
		return inFavour > 0 && len(missing) == 0 && inFavour >= b.rule.need(b.start)
	}
	// The rule may also hold with one replica taken for silent, and the siblings that only
	// it has named left out. So a liar costs no more than its silence would.
	return len(missing) <= b.rule.minority() || slices.ContainsFunc(b.voters, func(witness *voter[A]) bool {
		rest := 1
		for _, v := range b.voters {
			if v != witness && slices.Contains(missing, v.host) && !b.namedOnlyBy(witness, v) {
				rest++
			}
		}
		return witness.present() && rest <= b.rule.minority() && (!votes(witness) || inFavour > b.rule.majority())
	})
}

func (b *ballot[A]) namedOnlyBy(witness, v *voter[A]) bool {
	return v.hearsay && !slices.ContainsFunc(b.voters, func(other *voter[A]) bool { return other != witness && slices.Contains(other.Siblings, v.host) })
}

func isReady(s wire.ReplicaState) bool { return s == wire.Ready }
func anyAnswer[A any](*voter[A]) bool  { return true }

// reach returns the furthest edge for which the ballot is carried by the answers that
// go at least that far. So one replica that lies about its edge is outvoted. The edges of
// those that are not ready are tried too: they have no vote, but are missing past their edge.
func (b *ballot[A]) reach(edge func(*voter[A]) ring.Key, reverse bool) (best ring.Key, ok bool) {
	within := func(near, far ring.Key) bool { return near == far || near.Less(far) != reverse }
	for _, v := range b.voters {
		if !v.present() || ok && within(edge(v), best) {
			continue
		}
		if b.carried(func(other *voter[A]) bool { return within(edge(v), edge(other)) }) {
			best, ok = edge(v), true
		}
	}
	return best, ok
}

// hosts returns the replicas that exist, as far as the answers show.
func (b *ballot[A]) hosts() (hosts []ring.Peer) {
	for _, v := range b.voters {
		// One replica's word alone would let a liar's inventions into the cache.
		witnesses := b.count(func(other *voter[A]) bool { return slices.Contains(other.Siblings, v.host) })
		if v.present() || v.answer == nil && (witnesses > 1 || witnesses == 1 && !v.hearsay) && !b.rule.down(v.host) {
			hosts = append(hosts, v.host)
		}
	}
	return hosts
}
