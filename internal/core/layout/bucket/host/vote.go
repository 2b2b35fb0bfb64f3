package host

import (
	"context"
	"errors"
	"slices"

	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/agree"
	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/client"
	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/descriptor"
	"github.com/skipgraph/skipgraph/internal/core/member"
	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/timing"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

var (
	errNoQuorum   = errors.New("no quorum of its voters has answered")
	errUnfillable = errors.New("too few of a successor's voters have answered")
)

// vote is the acceptor's side. All motions share one sync.
func (s server) vote(from ring.Peer, request *wire.Vote) wire.Message {
	motions := request.Motions[:min(len(request.Motions), client.MaxReads)]
	admissible := make([]bool, len(motions))
	for i, m := range motions {
		admissible[i] = s.admissible(from, m)
	}
	var replies []agree.Reply
	err := s.p.Base.DB.Update(context.Background(), func(batch *records.Batch) error {
		for budget := wire.MessageBudget; len(replies) < len(motions) && budget > 0; {
			var reply agree.Reply
			if i := len(replies); admissible[i] {
				reply = s.p.table.vote(batch, from, motions[i])
			}
			replies, budget = append(replies, reply), budget-reply.Change.Weight()
		}
		return nil
	}, func([]records.Change) {
		for i, reply := range replies {
			if reply.Decided || reply.Granted && motions[i].Step == agree.Decide {
				s.p.table.decide(motions[i].Bucket)
			}
		}
	})
	if err != nil {
		s.p.local.Log.Error("cannot store a vote", "err", err)
		replies = make([]agree.Reply, len(replies))
	}
	return &wire.Voted{Replies: replies}
}

// admissible reports whether a motion is from a voter, and for a change that the bucket may have.
func (s server) admissible(from ring.Peer, m wire.Motion) bool {
	r, held := s.p.table.get(m.Bucket)
	switch {
	case !held || r.Voters.IndexOf(from) < 0 || m.Step != agree.Decide && m.Ballot.Host != from:
		return false
	case m.Step == agree.Prepare:
		return true
	case r.CheckChange(m.Change) != nil:
		return false
	case m.Step == agree.Decide || from == s.p.local.Self || r.acceptor.Sealed() || s.p.roster.wouldChoose(r.Descriptor, m.Change):
		return true
	}
	// Its own view of the hosts may be the wrong one, and a change that some voter has accepted must get through.
	doubted := 0
	s.p.table.note(m.Bucket, func(r *replica) { doubted = since(&r.doubtedSince, s.p.now()) })
	return doubted >= timing.DoubtTicks
}

// agree is the proposer's side: one attempt at getting a change decided and opened. With no
// wish it only finishes what another has begun.
func (t tender) agree(ctx context.Context, r *replica, wish *descriptor.Change) error {
	p := t.p
	ballot := agree.Ballot{Round: max(r.acceptor.Promised.Round, r.round) + 1, Host: p.local.Self}
	proposer := agree.NewProposer(r.Voters, ballot, wish)
	defer p.table.note(r.ID(), func(r *replica) { r.round = max(r.round, proposer.Highest.Round) })
	for {
		request := proposer.Request()
		preparing := request.Step == agree.Prepare && wish != nil
		replies := t.put(ctx, r, request, func(replies []*agree.Reply) bool {
			return proposer.Granted(replies) && (!preparing || fillable(r.Descriptor, wish, replies))
		})
		switch proposer.Advance(replies) {
		case agree.Stalled:
			return errNoQuorum
		case agree.Idle:
			return nil
		case agree.Done:
			p.local.Log.Debug("changed a bucket", "bucket", r.String(), "successors", len(request.Change.Successors))
			t.promote(ctx, r.Descriptor, request.Change)
			return nil
		}
		// Nothing is sealed yet, so this is the last moment to think better of it.
		if preparing && proposer.Request().Change == wish && !fillable(r.Descriptor, wish, replies) {
			return errUnfillable
		}
	}
}

// put sends one request to all voters. A reply with a change that the bucket cannot have counts as silence.
func (t tender) put(ctx context.Context, r *replica, request agree.Request, enough func([]*agree.Reply) bool) []*agree.Reply {
	replies := t.p.calls.votes.Ask(ctx, member.ToEach(r.Voters.Hosts(), wire.Motion{Bucket: r.ID(), Request: request}), enough)
	for i, reply := range replies {
		if reply != nil && reply.Sealed() && r.CheckChange(reply.Change) != nil {
			replies[i] = nil
		}
	}
	return replies
}

// fillable reports whether each successor has a quorum among the old voters that have just
// answered, and the new ones, which have reserved room.
func fillable(d *descriptor.Descriptor, c *descriptor.Change, replies []*agree.Reply) bool {
	return !slices.ContainsFunc(c.Successors, func(s *descriptor.Descriptor) bool {
		return !s.Voters.Quorum(func(i int) bool {
			old := slices.Index(d.Voters, s.Voters[i])
			return old < 0 || replies[old] != nil && replies[old].Granted
		})
	})
}

// promote asks for the next step of a change that is decided: that its successors are filled,
// or that the bucket on the left annexes it.
func (t tender) promote(ctx context.Context, d *descriptor.Descriptor, c *descriptor.Change) {
	sources := []*descriptor.Descriptor{d}
	if c.Annexed != nil {
		sources = append(sources, c.Annexed)
	}
	for _, successor := range c.Successors {
		t.p.calls.open(wire.Opening{Bucket: successor, Sources: sources}, successor.Voters.Hosts())
	}
	if !c.Yields() {
		return
	}
	if left, serves := t.p.Client.Locate(ctx, ring.Span{From: ring.FirstName, To: d.From}, true, wire.Inquiry{}); serves && left.MayAnnex(d) {
		t.p.calls.introduce(left.Descriptor, left.Voters.Hosts(), d)
	}
}
