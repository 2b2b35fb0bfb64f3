package host

import (
	"context"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/store"
	"github.com/skipgraph/skipgraph/internal/core/timing"
	"github.com/skipgraph/skipgraph/internal/core/wire"
	"github.com/skipgraph/skipgraph/protocol"
)

// This file logs what happens to rows without a commit. That takes reading them, so it is done
// only where somebody watches.

// announce logs the rows of a replica that have expired since it last did.
func (t tender) announce(ctx context.Context, r *replica) error {
	p, now := t.p, t.p.local.Env.Now()
	// Its sources may not have got to those that expired during the change.
	since := now.Add(-timing.WatchBehind)
	if r.announced.After(since) && !r.announced.After(now) {
		since = r.announced
	}
	p.table.note(r.ID(), func(r *replica) { r.nextExpiry = time.Time{} })
	var expired []protocol.Record
	var next time.Time
	err := rows(t).scan(ctx, r.Span, false, func(_ ring.Key, e store.Entry) bool {
		switch {
		case e.Deleted || records.Expired(e.Record, since):
		case records.Expired(e.Record, now):
			expired = append(expired, e.Brief())
		default:
			next = sooner(next, e.Expires)
		}
		return true
	})
	if err != nil {
		return err
	}
	p.history.report(r.ID(), wire.Expired, expired)
	p.table.note(r.ID(), func(r *replica) { r.announced, r.nextExpiry = now, sooner(r.nextExpiry, next) })
	return nil
}

// sooner returns the earlier of two times, of which a zero one never comes.
func sooner(a, b time.Time) time.Time {
	if a.IsZero() || !b.IsZero() && b.Before(a) {
		return b
	}
	return a
}

// announcePolicy logs the rows that a change of policy has hidden or shown.
func announcePolicy(ctx context.Context, p *parts, affected func(protocol.Record) bool) {
	p.history.touchAll()
	var replicas []replica
	p.table.each(func(r *replica) { replicas = append(replicas, replica{Descriptor: r.Descriptor}) })
	for _, r := range replicas {
		if !p.Log.Watched(r.Span) {
			continue
		}
		var hidden, shown []protocol.Record
		now := p.local.Env.Now()
		err := rows{p}.scan(ctx, r.Span, false, func(_ ring.Key, e store.Entry) bool {
			switch {
			case !records.Live(e.Record, now) || !affected(e.Record):
			case p.Base.Serves(e.Record):
				shown = append(shown, e.Record)
			default:
				hidden = append(hidden, e.Brief())
			}
			return true
		})
		if err != nil {
			p.local.Log.Error("cannot read a bucket", "err", err)
		}
		p.history.report(r.ID(), wire.Withheld, hidden)
		p.history.report(r.ID(), wire.Written, shown)
	}
}
