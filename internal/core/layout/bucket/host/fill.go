package host

import (
	"cmp"
	"context"
	"errors"
	"math"
	"slices"

	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/client"
	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/descriptor"
	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/store"
	"github.com/skipgraph/skipgraph/internal/core/timing"
	"github.com/skipgraph/skipgraph/internal/core/wire"
	"github.com/skipgraph/skipgraph/protocol"
)

// fillAttempts is how often a fill is tried at once. Whoever needs it then asks again.
const fillAttempts = 6

var (
	errObsolete     = errors.New("this host has had the bucket before")
	errServed       = errors.New("a quorum still serves the range")
	errUnsanctioned = errors.New("nobody who may recover has asked for its generation")
	errNoDonors     = errors.New("neither a quorum of its sources nor a sibling has answered")
)

// filler makes new replicas. It fetches for itself, and trusts no proposer.
type filler struct{ p *parts }

// reserve copies a range from the voter that is about to propose it for this host. That shows
// that the successor can be filled, and leaves little to copy while the bucket is sealed.
func (f filler) reserve(from ring.Peer, r wire.Reservation) wire.Progress {
	p := f.p
	if r.Store != p.Store || p.roster.ownMode() != wire.Hosting || r.Source.Voters.IndexOf(from) < 0 || r.Span.IsEmpty() || !r.Source.Covers(r.Span) {
		return wire.Declined
	}
	id := descriptor.New(descriptor.Descriptor{Span: r.Span, Sources: []descriptor.ID{r.Source.ID()}}).ID()
	progress, begin := p.table.claimRoom(id, r)
	if begin {
		p.copiers.add(false, func(ctx context.Context) {
			u := puller{p: p, host: from, bucket: r.Source.ID(), why: reserved, may: func() bool { return p.table.mayCopy(r.Source, r.Span) }}
			if err := u.pull(ctx, r.Span); err != nil {
				p.local.Log.Debug("cannot make room for a bucket", "bucket", r.Source.String(), "reason", err.Error())
				p.table.conclude(id, wire.Declined, timing.TurnTicks)
			} else {
				p.table.conclude(id, wire.Done, timing.ReserveTicks)
			}
		})
	}
	return progress
}

// openFor is open at a peer's request.
func (f filler) openFor(from ring.Peer, o wire.Opening) wire.Progress {
	if o.Recovery && f.p.Base.Rules.MayRecover(from) != nil {
		return wire.Declined
	}
	return f.open(o)
}

// open begins to fill a replica. Nothing but its own rules refuses a bucket that has been decided.
func (f filler) open(o wire.Opening) wire.Progress {
	if !slices.Contains(o.Bucket.Voters, f.p.self) {
		return wire.Declined
	}
	progress, begin := f.p.table.claimFill(o)
	if begin {
		f.p.copiers.add(true, func(ctx context.Context) { f.run(ctx, o.Bucket) })
	}
	return progress
}

func (f filler) run(ctx context.Context, d *descriptor.Descriptor) {
	var err error
	for attempt := range fillAttempts {
		if err = f.fill(ctx, f.p.table.opening(d.ID())); err == nil {
			return
		}
		if errors.Is(err, errObsolete) || errors.Is(err, errServed) || f.p.local.Stopped() || f.p.local.Env.Sleep(ctx, timing.ChangePoll.After(attempt)) != nil {
			break
		}
	}
	f.p.local.Log.Debug("cannot fill a bucket", "bucket", d.String(), "reason", err.Error())
	f.p.table.conclude(d.ID(), wire.Declined, timing.SuspectTicks)
}

func (f filler) fill(ctx context.Context, o wire.Opening) error {
	p, d := f.p, o.Bucket
	if had, err := everFilled(ctx, p.Base.DB.Store, d); had || err != nil {
		return cmp.Or(err, errObsolete)
	}
	// A sweep that began before the claim must not take rows that this fill counts on.
	if err := p.Base.DB.Flush(ctx); err != nil {
		return err
	}
	supply, err := f.findSupply(ctx, o)
	if err != nil {
		return err
	}
	r := newReplica(d, supply.times(p), p.now())
	doubtful, err := f.doubtfulRows(ctx, r)
	if err != nil {
		return err
	}
	if err := supply.copy(ctx, p, doubtful); err != nil {
		return err
	}
	if err := f.discard(ctx, d, doubtful); err != nil {
		return err
	}
	r.checked, r.absorbed = true, supply.absorbed()
	if len(supply.sources) == 0 && len(supply.donors) > 0 {
		return f.install(ctx, r, wire.Resumed, nil)
	}
	disputed, err := supply.disputed(ctx, p)
	if err != nil {
		return err
	}
	return f.install(ctx, r, wire.Opened, disputed)
}

func (f filler) install(ctx context.Context, r *replica, kind wire.EntryKind, disputed []protocol.Record) error {
	p := f.p
	if len(r.Sources) > 1 {
		r.grewAt -= timing.SmallTicks // both halves have waited already
	}
	r.confirm(p.local.Self)
	var serve func()
	err := p.Base.DB.Update(ctx, func(batch *records.Batch) error {
		serve = p.table.install(batch, r, kind, disputed)
		return nil
	}, func([]records.Change) { serve() })
	if err != nil {
		return err
	}
	p.local.Log.Debug("filled a bucket", "bucket", r.String())
	p.agenda.urge(r.ID(), change)
	p.agenda.after(r.ID(), compare, timing.QuietTicks)
	return nil
}

// doubtfulRows returns the rows here in a new replica's range that may have been deleted since:
// those of a stale replica, and those of none.
func (f filler) doubtfulRows(ctx context.Context, r *replica) (map[ring.Key]uint64, error) {
	var trusted []ring.Span
	for _, other := range f.p.table.overlapping(r.Span, false, math.MaxInt32) {
		if r.Succeeds(other.Descriptor) || !f.p.Client.IsStale(ctx, other.copy(), r.Generation, r.horizon) {
			trusted = append(trusted, other.Span)
		}
	}
	doubtful := map[ring.Key]uint64{}
	for _, span := range r.Without(trusted) {
		err := rows(f).scan(ctx, span, false, func(key ring.Key, e store.Entry) bool {
			if !records.IsTombstone(e.Record) {
				doubtful[key] = e.Seq
			}
			return true
		})
		if err != nil {
			return nil, err
		}
	}
	return doubtful, nil
}

// discard drops the doubtful rows that no donor had. Those of another generation may be the only
// copies of acknowledged writes, and are set aside first.
func (f filler) discard(ctx context.Context, d *descriptor.Descriptor, doubtful map[ring.Key]uint64) error {
	if len(doubtful) == 0 {
		return nil
	}
	p := f.p
	foreign := slices.DeleteFunc(p.table.buckets(d.Span, false, math.MaxInt32), func(b *descriptor.Descriptor) bool { return b.Generation == d.Generation })
	for span := d.Span; !span.IsEmpty(); {
		items, rest, err := rows{p}.gather(ctx, span, func(key ring.Key, e *store.Entry) bool {
			seq, found := doubtful[key]
			return found && seq == e.Seq
		})
		if err != nil {
			return err
		}
		precious := slices.DeleteFunc(slices.Clone(items), func(it *client.Item) bool {
			return !slices.ContainsFunc(foreign, func(b *descriptor.Descriptor) bool { return b.Contains(it.Key) })
		})
		if err := setAsideStale(ctx, p, precious); err != nil {
			return err
		}
		if err := p.Base.DB.EditVersions(ctx, client.Heads(items), rows{p}.evict, rows{p}.committed); err != nil {
			return err
		}
		span = rest
	}
	return nil
}

// setAsideStale also drops those that this peer has published, or it would offer them after the next recovery.
func setAsideStale(ctx context.Context, p *parts, items []*client.Item) error {
	own := slices.DeleteFunc(slices.Clone(items), func(it *client.Item) bool { return it.Key.Publisher != p.local.Self })
	if err := setAside(ctx, p, items); err != nil || len(own) == 0 {
		return err
	}
	drop := func(ring.Key, store.Entry) (*store.Entry, bool) { return nil, true }
	return p.Base.DB.EditVersions(ctx, client.Heads(own), drop, rows{p}.committed)
}

func setAside(ctx context.Context, p *parts, items []*client.Item) error {
	if len(items) > 0 {
		p.local.Log.Warn("setting records aside that are too old to spread, or that their hosts refuse; `skipgraph aside` lists them", "records", len(items), "first", items[0].Name)
	}
	return p.Aside.Keep(ctx, client.Records(items))
}
