package agree

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/descriptor"
)

// handler is Acceptor.Handle, or that with a fault.
type handler func(*Acceptor, Request) Reply

// duel is one bucket whose voters all propose, over a network that loses, delays and repeats.
type duel struct {
	random    *rand.Rand
	handle    handler
	voters    descriptor.Voters
	acceptors []Acceptor
	// attempts has each voter's current step, or nil.
	attempts []*attempt
	inFlight []message
	// accepted has the voters that have ever accepted each proposal.
	accepted map[Request][]int
	// decided has each change that a quorum has accepted at one ballot, or that was announced.
	decided map[*descriptor.Change]bool
}

// attempt is a proposer at one step. A reply to an earlier step finds nobody waiting.
type attempt struct {
	*Proposer
	replies []*Reply
}

type message struct {
	Request
	from *attempt
	to   int
}

func newDuel(seed uint64, handle handler) *duel {
	random := rand.New(rand.NewPCG(seed, 0))
	count := 1 + random.IntN(5)
	return &duel{
		random: random, handle: handle, voters: votersOf("a", "b", "c", "d", "e")[:count],
		acceptors: make([]Acceptor, count), attempts: make([]*attempt, count),
		accepted: map[Request][]int{}, decided: map[*descriptor.Change]bool{},
	}
}

// restart begins an attempt with a new wish. The proposer has forgotten which rounds it has used.
func (d *duel) restart(voter int) {
	ballot := Ballot{max(d.acceptors[voter].Promised.Round+d.random.Uint64N(2), 1), d.voters[voter].Host}
	d.send(voter, NewProposer(d.voters, ballot, &descriptor.Change{}))
}

func (d *duel) send(voter int, p *Proposer) {
	d.attempts[voter] = &attempt{p, make([]*Reply, len(d.voters))}
	if p.Request().Step == Decide {
		d.decided[p.Request().Change] = true
	}
	for to := range d.voters {
		d.inFlight = append(d.inFlight, message{p.Request(), d.attempts[voter], to})
	}
}

// deliver has a voter handle a message. Its proposer moves on once a quorum has granted, or
// else at any time.
func (d *duel) deliver(m message, replyLost bool) {
	reply := d.handle(&d.acceptors[m.to], m.Request)
	if m.Step == Accept && reply.Granted {
		d.accepted[m.Request] = append(d.accepted[m.Request], m.to)
		if d.voters.Quorum(func(i int) bool { return slices.Contains(d.accepted[m.Request], i) }) {
			d.decided[m.Change] = true
		}
	}
	proposer := slices.Index(d.attempts, m.from)
	if replyLost || proposer < 0 {
		return
	}
	m.from.replies[m.to] = &reply
	if m.from.Granted(m.from.replies) || d.random.IntN(10) == 0 {
		d.attempts[proposer] = nil
		if m.from.Advance(m.from.replies) == Continue {
			d.send(proposer, m.from.Proposer)
		}
	}
}

func (d *duel) step() {
	if len(d.inFlight) == 0 || d.random.IntN(8) == 0 {
		d.restart(d.random.IntN(len(d.voters)))
		return
	}
	// Mostly a recent message, so that attempts get somewhere.
	i := len(d.inFlight) - 1 - min(int(3*d.random.ExpFloat64()), len(d.inFlight)-1)
	if d.random.IntN(5) == 0 {
		i = d.random.IntN(len(d.inFlight))
	}
	m := d.inFlight[i]
	if repeated := d.random.IntN(5) == 0; !repeated {
		d.inFlight = slices.Delete(d.inFlight, i, i+1)
	}
	if lost := d.random.IntN(5) == 0; !lost {
		d.deliver(m, d.random.IntN(10) == 0)
	}
}

// finish makes one attempt that all voters hear, and returns how it ended.
func (d *duel) finish() Outcome {
	p, outcome := NewProposer(d.voters, Ballot{1 << 32, d.voters[0].Host}, &descriptor.Change{}), Continue
	for outcome == Continue {
		replies := make([]*Reply, len(d.voters))
		for i := range replies {
			replies[i] = new(d.handle(&d.acceptors[i], p.Request()))
		}
		outcome = p.Advance(replies)
	}
	for _, a := range d.acceptors {
		d.decided[a.Change] = true
	}
	return outcome
}

// firstFailure runs duels until one ends with anything but a single decision.
func firstFailure(handle handler) error {
	for seed := range uint64(10_000) {
		d := newDuel(seed, handle)
		for range 80 {
			d.step()
		}
		if outcome := d.finish(); outcome != Done || len(d.decided) != 1 {
			return fmt.Errorf("seed %d: %d voters decided %d changes, and ended %v", seed, len(d.voters), len(d.decided), outcome)
		}
	}
	return nil
}

func TestOnlyOneChangeIsEverDecided(t *testing.T) {
	if err := firstFailure((*Acceptor).Handle); err != nil {
		t.Fatal(err)
	}
}

func TestPlantedFaultsDecideTwoChanges(t *testing.T) {
	// forgetting returns an acceptor that forgets its promise before some requests.
	forgetting := func(before func(*Acceptor, Request) bool) handler {
		return func(a *Acceptor, r Request) Reply {
			if before(a, r) {
				a.Promised = Ballot{}
			}
			return a.Handle(r)
		}
	}
	for fault, handle := range map[string]handler{
		"accepting below a promise": forgetting(func(_ *Acceptor, r Request) bool { return r.Step == Accept }),
		"promising a ballot twice":  forgetting(func(a *Acceptor, r Request) bool { return r.Step == Prepare && r.Ballot == a.Promised }),
		"hiding what it accepted": func(a *Acceptor, r Request) Reply {
			reply := a.Handle(r)
			if !reply.Decided {
				reply.Change = nil
			}
			return reply
		},
	} {
		if firstFailure(handle) == nil {
			t.Errorf("%s goes unnoticed", fault)
		}
	}
}
