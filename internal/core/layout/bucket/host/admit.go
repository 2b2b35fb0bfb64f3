package host

import (
	"bytes"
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
}

type purpose uint8

const (
	// written: a peer delivers them.
	written purpose = iota
	// repaired: a sibling has them. They may take twice the quotas, since a quorum has acknowledged them.
	repaired
	// reserved: a successor may come here, if they fit.
	reserved
	// filled: a successor has come here. It must have all that its sources had, or writes are lost.
	filled
)

func (p *parts) admission(from ring.Peer, why purpose) admission {
	return admission{p, from, p.moment(), why}
}

// admit adds a record to a commit. full is set if a quota has refused it.
func (a admission) admit(batch *records.Batch, r protocol.Record, age time.Duration) (_ wire.Verdict, full bool, err error) {
	key := records.KeyOf(r)
	old, err := batch.Get(key)
	if err != nil {
		return wire.Verdict{}, false, err
	}
	verdict := wire.Verdict{Standing: wire.Stored}
	if supersedes(old, r) {
		// The newer one may be this peer's own copy, which then becomes the replica.
		r, age, verdict = old.Record, a.at.Age(old), wire.Verdict{Standing: wire.Superseded, Newer: new(old.Brief())}
	}
	switch {
	case old != nil && old.Hosted && old.Seq == r.Seq && !a.restoresValue(old, r):
		return verdict, false, nil
	// Voters collect a tombstone at slightly different times, and would pass it to and fro.
	case (old == nil || !old.Hosted && old.Seq == r.Seq) && a.why != filled && a.at.Outlived(age):
		return verdict, false, nil
	}
	if reason := a.objection(r); reason != "" {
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

// supersedes reports whether a stored entry wins over an offered record.
func supersedes(old *store.Entry, r protocol.Record) bool {
	return old != nil && (old.Seq > r.Seq || old.Seq == r.Seq && !bytes.Equal(old.Signature, r.Signature))
}

func (a admission) restoresValue(old *store.Entry, r protocol.Record) bool {
	return r.ValueHash == nil && robbed(&old.Record, a.at.Wall)
}

// objection says which rule of this host a record breaks, quotas aside, if any.
func (a admission) objection(r protocol.Record) string {
	base, publisher := a.p.Base, records.KeyOf(r).Publisher
	var err error
	switch {
	case a.why == filled: // only the operator's lists, since a ban or a clock may pass
		err = base.Rules.Admits(publisher)
	case publisher != base.Local.Self && !base.Local.Allow(publisher):
		return "a host excludes its publisher"
	case a.why == written && robbed(&r, a.at.Wall):
		return "it has no value, and has not expired by a host's clock"
	default:
		err = base.Objection(r)
	}
	if err != nil {
		return err.Error()
	}
	return ""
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
