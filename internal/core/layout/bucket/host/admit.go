package host

import (
	"cmp"
	"fmt"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/store"
	"github.com/skipgraph/skipgraph/internal/core/wire"
	"github.com/skipgraph/skipgraph/protocol"
)

// admission is the rules by which genuine records become hosted rows. They depend on why the records come.
type admission struct {
	p    *parts
	from ring.Peer
	at   records.Moment
	why  purpose
	// repeated, if set, is shown each write whose version was here already.
	repeated func(protocol.Record)
}

// maxAhead bounds the number of a write under a signing key, so that nobody can freeze a name.
const maxAhead = 30 * 24 * time.Hour

type purpose uint8

const (
	// written: a peer delivers them, as new writes.
	written purpose = iota
	// copied: a peer delivers them, and has them from a replica.
	copied
	// repaired: a sibling has them. They may take twice the quotas, since a quorum has acknowledged them.
	repaired
	// reserved: a successor may come here, if they fit.
	reserved
	// filled: a successor has come here. It must have all that its sources had, or writes are lost.
	filled
)

func (p *parts) admission(from ring.Peer, why purpose) admission {
	return admission{p: p, from: from, at: p.moment(), why: why}
}

// admit adds a record to a commit. full is set if a quota has refused it.
func (a admission) admit(batch *records.Batch, r protocol.Record, age time.Duration) (_ wire.Verdict, full bool, err error) {
	key := records.KeyOf(r)
	old, err := batch.Get(key)
	if err != nil {
		return wire.Verdict{}, false, err
	}
	verdict := wire.Verdict{Standing: wire.Stored}
	if old != nil && records.CompareVersions(&old.Record, &r) > 0 {
		// The newer one may be this peer's own copy, which then becomes the replica.
		r, age, verdict = old.Record, a.at.Age(old), wire.Verdict{Standing: wire.Superseded, Newer: new(old.Brief())}
	}
	same := old != nil && records.CompareVersions(&old.Record, &r) == 0
	switch {
	case same && old.Hosted && !a.restoresValue(old, r):
		if verdict.Standing == wire.Stored {
			a.repeat(old)
		}
		return verdict, false, nil
	// Voters collect a tombstone at slightly different times, and would pass it to and fro.
	case (old == nil || same && !old.Hosted) && a.why != filled && a.at.Outlived(age):
		return verdict, false, nil
	}
	if a.why == written || a.why == copied {
		if err := a.p.Base.Rules.MayDeliver(a.from, key); err != nil && a.why == copied {
			return wire.Verdict{Standing: wire.Missing}, false, nil
		} else if err != nil {
			return wire.Verdict{Standing: wire.Refused, Reason: err.Error()}, false, nil
		}
	}
	if reason := cmp.Or(a.objection(r), a.tooFarAhead(old, r)); reason != "" {
		return wire.Verdict{Standing: wire.Refused, Reason: reason}, false, nil
	}
	if reason := a.overQuota(batch, old, r); reason != "" {
		return wire.Verdict{Standing: wire.Refused, Reason: reason}, true, nil
	}
	if key.Publisher == a.p.local.Self && (old == nil || old.Seq < r.Seq) {
		a.p.Base.Seq.Recover(r.Seq)
	}
	batch.Set(key, old, a.at.Entry(r, age, true))
	return verdict, false, nil
}

func (a admission) repeat(e *store.Entry) {
	if a.why == written && a.repeated != nil {
		a.repeated(e.Record)
	}
}

func (a admission) restoresValue(old *store.Entry, r protocol.Record) bool {
	return r.ValueHash == nil && records.Robbed(&old.Record, a.at.Wall)
}

// objection says which rule of this host a record breaks, quotas aside, if any.
func (a admission) objection(r protocol.Record) string {
	base, publisher := a.p.Base, records.KeyOf(r).Publisher
	var err error
	switch {
	case a.why == filled: // only the operator's lists, since a ban or a clock may pass
		err = base.Admits(publisher)
	case publisher != base.Local.Self && !base.Local.Allow(publisher):
		return "a host excludes its publisher"
	case (a.why == written || a.why == copied) && records.Robbed(&r, a.at.Wall):
		return "it has no value, and has not expired by a host's clock"
	default:
		err = base.Objection(r)
	}
	if err != nil {
		return err.Error()
	}
	return ""
}

// tooFarAhead refuses a number that others who have the key could not write past. A peer's own key
// is its own affair, and a record that is far ahead already can still be followed.
func (a admission) tooFarAhead(old *store.Entry, r protocol.Record) string {
	follows := old != nil && r.Seq-old.Seq <= uint64(time.Second)
	isNew := a.why == written || a.why == copied && !a.p.Base.Rules.Carries(a.from)
	if !isNew || r.Publisher == a.from.PeerID() || follows || r.Seq <= uint64(max(a.at.Wall.Add(maxAhead).UnixNano(), 0)) {
		return ""
	}
	return fmt.Sprintf("its sequence number is more than %d days ahead of a host's clock; set the clock of whichever is wrong", maxAhead/(24*time.Hour))
}

func (a admission) overQuota(batch *records.Batch, old *store.Entry, r protocol.Record) string {
	switch a.why {
	case filled:
		return ""
	case repaired:
		return batch.OverQuotaFrom(a.from, 2, old, r)
	case reserved:
		return batch.OverQuotaFrom(a.p.local.Self, 1, old, r)
	}
	return batch.OverQuotaFrom(a.from, 1, old, r)
}
