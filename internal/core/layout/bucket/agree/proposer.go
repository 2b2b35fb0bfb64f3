package agree

import "github.com/skipgraph/skipgraph/internal/core/layout/bucket/descriptor"

// Proposer makes one attempt at getting a change decided. Its caller puts Request to the
// voters, and gives their replies to Advance, for as long as that returns Continue.
type Proposer struct {
	voters  descriptor.Voters
	wish    *descriptor.Change
	request Request
	// Highest is the highest promise that it has heard of, which the next attempt must pass.
	Highest Ballot
}

// Outcome is where an attempt stands.
type Outcome uint8

// The outcomes.
const (
	// Continue: there is a new Request.
	Continue Outcome = iota
	// Done: a quorum knows that the Request's change is decided.
	Done
	// Idle: a quorum has accepted nothing, and the proposer wished for nothing.
	Idle
	// Stalled: no quorum granted the request.
	Stalled
)

func (o Outcome) String() string { return [...]string{"continue", "done", "idle", "stalled"}[o] }

// NewProposer begins an attempt. It proposes wish, unless some change may have been chosen
// already. With a nil wish it only finishes what another has begun.
func NewProposer(voters descriptor.Voters, ballot Ballot, wish *descriptor.Change) *Proposer {
	return &Proposer{voters: voters, wish: wish, request: Request{Step: Prepare, Ballot: ballot}, Highest: ballot}
}

// Request returns what to ask the voters now.
func (p *Proposer) Request() Request { return p.request }

// Granted reports whether a quorum has granted the request. Reply i is that of voter i, or nil.
func (p *Proposer) Granted(replies []*Reply) bool {
	return p.voters.Quorum(func(i int) bool { return replies[i] != nil && replies[i].Granted })
}

// Advance takes the replies to Request.
func (p *Proposer) Advance(replies []*Reply) Outcome {
	// latest is the acceptor whose change has to be proposed in place of the wish, if any.
	var latest Acceptor
	for _, reply := range replies {
		if reply == nil {
			continue
		}
		if reply.Promised.Compare(p.Highest) > 0 {
			p.Highest = reply.Promised
		}
		if reply.Sealed() && !latest.Decided && (reply.Decided || reply.Accepted.Compare(latest.Accepted) > 0) {
			latest = reply.Acceptor
		}
	}
	switch {
	case latest.Decided && p.request.Step != Decide:
		return p.next(Decide, latest.Change)
	case !p.Granted(replies):
		return Stalled
	case p.request.Step == Decide:
		return Done
	case p.request.Step == Accept:
		return p.next(Decide, p.request.Change)
	case latest.Sealed():
		return p.next(Accept, latest.Change)
	case p.wish != nil:
		return p.next(Accept, p.wish)
	}
	return Idle
}

func (p *Proposer) next(step Step, change *descriptor.Change) Outcome {
	p.request.Step, p.request.Change = step, change
	return Continue
}
