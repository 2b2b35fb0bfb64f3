package host

import (
	"context"
	"fmt"
	"slices"

	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/descriptor"
	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/timing"
	"github.com/skipgraph/skipgraph/internal/core/wire"
)

// Leave returns once this host has no replica left, and flush has delivered its own records. If
// either fails, the peer hosts on. With force it waits for neither, and the replicas that it
// cannot be rid of soon stay in its store.
func (h *Host) Leave(ctx context.Context, force bool, flush func(context.Context) error) (err error) {
	p, emptied := h.parts, false
	if !p.local.Client {
		p.roster.setOwn(leaving, true)
		defer func() {
			if err != nil {
				p.table.reopen()
			}
			p.roster.setOwn(leaving, err == nil)
		}()
		emptied, err = h.shed(ctx, force)
	}
	if err == nil && !force {
		err = flush(ctx)
	}
	if err == nil && emptied && !force {
		emptied, err = h.shedLatecomers(ctx)
	}
	if err == nil && emptied {
		err = h.membership.reset(ctx)
	}
	return err
}

// shed waits for the replicas to move away, and reports whether all have.
func (h *Host) shed(ctx context.Context, force bool) (emptied bool, err error) {
	p := h.parts
	for began, pauses := p.now(), 0; ; pauses++ {
		replicas := h.hurry()
		if replicas+p.copiers.load() == 0 {
			return true, nil
		}
		hosted, _, _ := p.Base.DB.Totals(ring.Peer{})
		nowhere := replicas > 0 && !h.hasHeir()
		switch {
		case nowhere && (force || hosted == 0), force && p.now() > began+timing.Ticks(timing.StepDown):
			return false, nil
		case nowhere:
			return false, fmt.Errorf("%w, which have %d records", records.ErrNowhereToGo, hosted)
		}
		if err := p.local.Env.Sleep(ctx, timing.ChangePoll.After(pauses)); err != nil {
			return false, fmt.Errorf("handing replicas over: %w", err)
		}
	}
}

// shedLatecomers is for the changes that chose this host just before it began to leave. Their
// buckets count on it, so it fills those and hands them on. After that it takes no more.
func (h *Host) shedLatecomers(ctx context.Context) (emptied bool, err error) {
	p := h.parts
	for pauses := 0; ; pauses++ {
		if emptied, err = h.shed(ctx, false); err != nil || !emptied {
			return emptied, err
		}
		replies := h.census.ask(ctx, p.local.Members.Snapshot().Up, &wire.Survey{Asker: h.census.profile(), CatchingUp: true})
		if !slices.ContainsFunc(replies, func(r *wire.Surveyed) bool { return r != nil && r.Owed > 0 }) && p.table.closeIfIdle() {
			return true, nil
		}
		if err := p.local.Env.Sleep(ctx, timing.CatchUpPoll.After(pauses)); err != nil {
			return false, fmt.Errorf("waiting for buckets that have chosen this host: %w", err)
		}
	}
}

// hasHeir reports whether any member that has not been declared dead would take a replica.
// One with no disk is no heir to one that has a disk.
func (h *Host) hasHeir() bool {
	v := h.parts.roster.view()
	durable := h.parts.Base.DB.Store.Durable()
	return slices.ContainsFunc(h.parts.local.Members.Snapshot().Up, func(m ring.Peer) bool {
		return v.of(m).mode == wire.Hosting && (v.of(m).durable || !durable)
	})
}

// hurry has each replica that has been succeeded look at its heirs now, and returns how many replicas there are.
func (h *Host) hurry() (replicas int) {
	h.parts.table.each(func(r *replica) {
		if replicas++; r.retiring() {
			h.parts.agenda.urge(r.ID(), advance)
		}
	})
	return replicas
}

// StepDown comes before a clean stop. The host gives up its vote where the rest would lack a
// quorum, and stays until the changes under way have been filled. One with no disk hands over
// what it can. It takes at most timing.StepDown.
func (h *Host) StepDown(ctx context.Context) {
	p := h.parts
	if p.local.Client {
		return
	}
	why := stopping
	if !p.Base.DB.Store.Durable() {
		why = leaving
	}
	if !h.needed(why) {
		return
	}
	p.roster.setOwn(why, true)
	for began, pauses := p.local.Env.Now(), 0; h.needed(why) && p.local.Env.Now().Sub(began).Abs() < timing.StepDown; pauses++ {
		if p.local.Env.Sleep(ctx, timing.Poll.After(pauses+2)) != nil {
			return
		}
		h.hurry()
	}
}

// needed reports whether some bucket would be the worse for this host's going now, and something can be done about it.
func (h *Host) needed(why reason) (needed bool) {
	p, v, now := h.parts, h.parts.roster.view(), h.parts.now()
	other := func(voter descriptor.Voter) bool { return voter != p.self && v.voter(voter).active() }
	heir := slices.ContainsFunc(p.local.Members.Snapshot().Up, func(m ring.Peer) bool { return v.of(m).active() })
	p.table.each(func(r *replica) {
		switch {
		case r.givenUp() || r.superseded || r.succeeded || !v.hasQuorum(r.Voters) || !heir:
		case r.acceptor.Sealed():
			needed = needed || now <= r.sealedAt+timing.SuspectTicks
		case why == leaving:
			needed = true
		default:
			restHaveQuorum := r.Voters.Quorum(func(i int) bool { return other(r.Voters[i]) })
			needed = needed || !restHaveQuorum && slices.ContainsFunc(r.Voters, other)
		}
	})
	return needed
}
