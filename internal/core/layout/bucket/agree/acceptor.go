// Package agree is single-decree Paxos, by which a bucket's voters choose its one change. It
// does no I/O: the caller carries the requests, and stores an acceptor before it replies.
//
// The transcripts in testdata show it at work.
package agree

import (
	"cmp"
	"encoding/binary"

	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/descriptor"
	"github.com/skipgraph/skipgraph/internal/core/ring"
)

// Ballot numbers one attempt at agreeing. The zero Ballot is lower than any that is used.
type Ballot struct {
	Round uint64
	Host  ring.Peer
}

// Compare orders ballots by round, and then by host.
func (b Ballot) Compare(other Ballot) int {
	return cmp.Or(cmp.Compare(b.Round, other.Round), b.Host.Compare(other.Host))
}

// Step is a phase of the protocol.
type Step uint8

// The steps, in order.
const (
	// Prepare asks for a promise to accept no lower ballot, and for what has been accepted.
	Prepare Step = iota
	// Accept asks a voter to accept a change, which seals its replica for good.
	Accept
	// Decide says that a quorum has accepted a change.
	Decide
)

func (s Step) String() string { return [...]string{"prepare", "accept", "decide"}[s] }

// Request is one step, put to each voter. Change is nil for Prepare, and only then.
type Request struct {
	Step   Step
	Ballot Ballot
	Change *descriptor.Change
}

// Acceptor is what one voter has promised and accepted.
type Acceptor struct {
	Promised Ballot
	// Change is what it accepted last, at the ballot Accepted, or what it knows to be Decided.
	Accepted Ballot
	Change   *descriptor.Change
	Decided  bool
}

// Reply is an acceptor as a request has left it. It lacks the Change if the asker needs none.
type Reply struct {
	Granted bool
	Acceptor
}

// Sealed reports whether a change may have been chosen with this voter's help. Its replica
// must then serve no more: a write that it took might not reach the successors.
func (a *Acceptor) Sealed() bool { return a.Change != nil }

// Handle applies a request. The acceptor must be on disk before the reply is sent.
func (a *Acceptor) Handle(request Request) Reply {
	switch {
	case a.Decided && request.Step != Decide:
		return Reply{Acceptor: *a}
	case a.Decided:
	case request.Step == Decide:
		a.Change, a.Decided = request.Change, true
	// A ballot is promised only once. A proposer that has restarted may use it again, for another change.
	case request.Step == Prepare && request.Ballot.Compare(a.Promised) > 0:
		a.Promised = request.Ballot
		return Reply{Granted: true, Acceptor: *a}
	case request.Step == Accept && request.Ballot.Compare(a.Promised) >= 0:
		a.Promised, a.Accepted, a.Change = request.Ballot, request.Ballot, request.Change
	default:
		return Reply{Acceptor: Acceptor{Promised: a.Promised}}
	}
	return Reply{Granted: true, Acceptor: Acceptor{Promised: a.Promised}}
}

// What an encoded acceptor has after its ballots.
const (
	storedNothing = iota
	storedAccepted
	storedDecided
)

// Append appends the form in which a is stored.
func (a *Acceptor) Append(b []byte) []byte {
	for _, ballot := range [...]Ballot{a.Promised, a.Accepted} {
		b = descriptor.AppendText(binary.AppendUvarint(b, ballot.Round), ballot.Host.ID())
	}
	switch {
	case a.Decided:
		return a.Change.Append(append(b, storedDecided))
	case a.Sealed():
		return a.Change.Append(append(b, storedAccepted))
	}
	return append(b, storedNothing)
}

// ReadAcceptor is the inverse of Append.
func ReadAcceptor(r *descriptor.Decoder) Acceptor {
	ballot := func() Ballot { return Ballot{r.Number(), ring.PeerOf(r.Text())} }
	a := Acceptor{Promised: ballot(), Accepted: ballot()}
	if stored := r.Number(); stored != storedNothing {
		a.Change, a.Decided = r.Change(), stored == storedDecided
	}
	return a
}
