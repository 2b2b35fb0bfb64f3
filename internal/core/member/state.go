// Package member knows which peers are alive, suspect, dead or have left.
//
// [Table] is the state machine, and tells its subscribers of each transition.
// [Local] sends this peer's requests and reports the outcomes to the table.
// [Detector] counts the ticks and probes.
package member

import (
	"cmp"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/timing"
)

// State is what the table believes about a peer. docs/architecture.md draws the transitions.
type State uint8

const (
	// Unknown is a peer that is not in the table.
	Unknown State = iota
	// Alive is a member that has not missed a reply since its last one.
	Alive
	// Suspect is a member that has missed a reply, or that was down and has sent a
	// request since. It is probed every tick until it answers or its suspicion expires.
	Suspect
	// Stopping is a member that has said that it is stopping. The message may be a late
	// one from an earlier run, so one probe decides.
	Stopping
	// Unconfirmed is a peer that only others have named, and that has not answered in time.
	// It is probed as a suspect is.
	Unconfirmed
	// Dead is a member that has stopped, or stayed silent. Nobody waits for it, but it
	// may return, so it is probed with back-off.
	Dead
	// Left is as Dead for a peer that is not expected back: it left for good, is
	// excluded, or never was a member. It is soon forgotten.
	Left
)

func (s State) String() string {
	return [...]string{"unknown", "alive", "suspect", "stopping", "unconfirmed", "dead", "left"}[s]
}

// IsUp reports whether the peer is a member that has not been declared dead.
func (s State) IsUp() bool { return s == Alive || s == Suspect || s == Stopping }

// IsDown reports whether the peer is to be treated as if it had no nodes.
func (s State) IsDown() bool { return s == Dead || s == Left }

// Reason is why a peer changed state, in words for the log.
type Reason string

const (
	answered         Reason = "it answered"
	requested        Reason = "it sent a request"
	missedReply      Reason = "it missed a reply"
	overdueReply     Reason = "its reply is overdue"
	suspicionExpired Reason = "it stayed silent"
	silentAtStart    Reason = "it was silent when this peer started"
	saidStopping     Reason = "it said that it is stopping"
	saidLeaving      Reason = "it said that it is leaving"
	saidGone         Reason = "it said that it hosts nothing"
	excluded         Reason = "it is excluded"
	namedAgain       Reason = "others still name it"
	givenUp          Reason = "the operator has given it up"
	forgotten        Reason = "it is no longer needed"
)

// Event is one transition.
type Event struct {
	Peer     ring.Peer
	From, To State
	Reason   Reason
}

// Died reports whether the peer has just been declared dead, or has left.
func (e Event) Died() bool { return !e.From.IsDown() && e.To.IsDown() }

// Announced reports whether the peer went down by its own word, and not by silence.
func (e Event) Announced() bool {
	return e.Reason == saidStopping || e.Reason == saidLeaving || e.Reason == saidGone
}

// LeftForGood reports whether the peer has just gone, and has said that it will not be back.
func (e Event) LeftForGood() bool { return e.To == Left && e.Reason == saidLeaving }

// Revived reports whether the peer was down and is back.
func (e Event) Revived() bool { return e.From.IsDown() && e.To.IsUp() }

// Status is what a caller needs to know before it relies on a peer.
type Status struct {
	State State
	// Departed is set for a peer that has said that it leaves for good. Others that are Left may return.
	Departed bool
	// Excluded is set for a peer that the application's filter rejects, or that is banned.
	Excluded bool
	// Failing is set for a peer that is down or has missed two replies in a row.
	// Only probes wait for such a peer.
	Failing bool
	// Late is set for a peer that has let a request and a probe go unanswered for several
	// of its round trips. Hedged waves do not wait for it until it answers.
	Late bool
	// RoundTrip is that of its probes, or zero if it has answered none.
	RoundTrip time.Duration
	// Revived is set for timing.RevivedTicks after a peer that was down came back.
	// It may have run in a graph of its own, which may not have merged with ours yet.
	Revived bool
}

// Established reports whether the peer is up, and has been for a while.
func (s Status) Established() bool { return s.State.IsUp() && !s.Revived && !s.Excluded }

// Doubtful reports whether the peer may well not answer in time.
func (s Status) Doubtful() bool {
	return s.Late || s.Failing || s.Excluded || s.State == Suspect || s.State.IsDown()
}

// Wait is how long a reply is expected to take. A peer that has not been timed may have to be dialled.
func (s Status) Wait() time.Duration {
	if s.Doubtful() {
		return timing.Request
	}
	return cmp.Or(s.RoundTrip, timing.MinHedge)
}
