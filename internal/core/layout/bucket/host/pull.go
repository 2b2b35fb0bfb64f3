package host

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/client"
	"github.com/skipgraph/skipgraph/internal/core/layout/bucket/descriptor"
	"github.com/skipgraph/skipgraph/internal/core/member"
	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/store"
	"github.com/skipgraph/skipgraph/internal/core/wire"
	"github.com/skipgraph/skipgraph/protocol"
)

// This file has the one way in which hosts reconcile a range: one lists the fingerprints of
// its rows, and another sends the rows that are not among them. Fills, reservations and
// siblings all use it. A mirror does the same within a read.

var (
	errSilent    = errors.New("a host did not answer")
	errFull      = errors.New("the rows do not fit this host's quotas")
	errOvertaken = errors.New("another bucket has taken its place here")
)

func (s server) pull(request *wire.Pull) wire.Message {
	return &wire.Pulled{Differences: answerEach(s.p, request.Wants, func(w wire.Want, deadline time.Time) (wire.Difference, int, error) {
		d, err := s.difference(w, deadline)
		return d, d.Window.From.Weight() + d.Window.To.Weight() + d.Weight(), err
	})}
}

func (s server) difference(w wire.Want, deadline time.Time) (d wire.Difference, err error) {
	r, held := s.p.table.get(w.Bucket)
	if !held {
		return d, nil
	}
	positions := make(map[uint64]int, len(w.Have))
	for i, fingerprint := range w.Have {
		positions[fingerprint] = i
	}
	now, budget := s.p.moment(), wire.MessageBudget
	f := records.Fingerprinter{Salt: w.Salt, Now: now.Wall}
	d = wire.Difference{Window: w.Window, Shared: wire.NewBits(len(w.Have))}
	err = rows{s.p}.scan(context.Background(), w.Window.Intersect(r.Span), false, func(key ring.Key, e store.Entry) bool {
		if i, shared := positions[f.Of(&e.Record)]; shared {
			d.Shared.Set(i)
		} else {
			d.Add(e.Record, now.Age(&e))
			budget -= max(wire.WeightOf(&e.Record), wire.MessageBudget/client.MaxSignatures)
		}
		more := budget > 0 && s.p.local.Env.Now().Before(deadline)
		if !more {
			d.Window = w.Window.Intersect(ring.Span{To: key.After()})
		}
		return more
	})
	// If it has been dropped meanwhile, so may its rows have been.
	if _, held := s.p.table.get(w.Bucket); !held {
		return wire.Difference{}, err
	}
	return d, err
}

// puller copies the rows that this host lacks from one replica at another.
type puller struct {
	p      *parts
	host   ring.Peer
	bucket descriptor.ID
	why    purpose
	// may, if set, is asked in each commit whether the rows are still wanted.
	may func() bool
	// has, if set, is told of each key of which that replica has some version, and shares of
	// each of which it has this host's.
	has, shares func(ring.Key)
}

// pull returns errFull if a quota has refused a row. Unless that is a reservation's, it goes on first.
func (u puller) pull(ctx context.Context, window ring.Span) (refusal error) {
	for !window.IsEmpty() {
		want, keys, err := u.want(ctx, window)
		if err != nil {
			return err
		}
		d := u.p.calls.pulls.Ask(ctx, []member.Question[wire.Want]{{To: u.host, Item: want}}, nil)[0]
		if d == nil || d.Window.IsEmpty() {
			return errSilent
		}
		if !fits(want, d) {
			u.p.local.ReportMisbehaviour(u.host, "its rows of a bucket do not fit the question")
			return errSilent
		}
		if !u.p.Base.Genuine(u.host, d.Records) {
			return errSilent
		}
		if err := u.store(ctx, d.Rows); errors.Is(err, errFull) && u.why != reserved {
			refusal = err
		} else if err != nil {
			return err
		}
		for i, key := range keys {
			if d.Shared.Has(i) && u.has != nil {
				u.has(key)
			}
			if d.Shared.Has(i) && u.shares != nil {
				u.shares(key)
			}
		}
		window.From = d.Window.To
	}
	return refusal
}

// want lists this host's first rows of a window.
func (u puller) want(ctx context.Context, window ring.Span) (want wire.Want, keys []ring.Key, err error) {
	want = wire.Want{Bucket: u.bucket, Window: window, Salt: u.p.local.Env.Uint64()}
	f := records.Fingerprinter{Salt: want.Salt, Now: u.p.local.Env.Now()}
	err = rows{u.p}.scan(ctx, window, false, func(key ring.Key, e store.Entry) bool {
		if len(keys) == wire.MaxFingerprints {
			want.Window.To = key
			return false
		}
		want.Have, keys = append(want.Have, f.Of(&e.Record)), append(keys, key)
		return true
	})
	return want, keys, err
}

// fits reports whether a difference is about the first part of a window. One that ends early
// must have got past some row, or a liar could keep its asker turning pages.
func fits(want wire.Want, d *wire.Difference) bool {
	shares := slices.ContainsFunc(d.Shared, func(bits byte) bool { return bits != 0 })
	return want.Window.Covers(d.Window) && d.Window.From == want.Window.From && len(d.Shared) == (len(want.Have)+7)/8 &&
		(d.Window == want.Window || len(d.Records) > 0 || shares) &&
		!slices.ContainsFunc(d.Records, func(r protocol.Record) bool { return !d.Window.Contains(records.KeyOf(r)) })
}

func (u puller) store(ctx context.Context, pulled wire.Rows) error {
	if len(pulled.Records) == 0 {
		return nil
	}
	var refusal error
	err := u.p.Base.DB.Update(ctx, func(batch *records.Batch) error {
		if u.may != nil && !u.may() {
			return errOvertaken
		}
		admission := u.p.admission(u.host, u.why)
		for i, r := range pulled.Records {
			_, full, err := admission.admit(batch, r, pulled.Age(i))
			if full {
				refusal = errFull
			}
			if err != nil || full && u.why == reserved {
				return cmp.Or(err, refusal)
			}
		}
		return nil
	}, rows{u.p}.committed)
	for i := 0; i < len(pulled.Records) && u.has != nil; i++ {
		u.has(records.KeyOf(pulled.Records[i]))
	}
	return cmp.Or(err, refusal)
}
