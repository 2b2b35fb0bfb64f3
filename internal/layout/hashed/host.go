package hashed

import (
	"bytes"
	"context"
	"slices"
	"time"

	"github.com/skipgraph/skipgraph/internal/records"
	"github.com/skipgraph/skipgraph/internal/ring"
	"github.com/skipgraph/skipgraph/internal/store"
	"github.com/skipgraph/skipgraph/internal/wire"
	"github.com/skipgraph/skipgraph/protocol"
)

const (
	// maxOffer bounds the signatures that one request has checked.
	maxOffer = 1024
	// maxNewer bounds the records that one reply sends back.
	maxNewer = 16
	// maxUnlinked is the backlog of nodes at which a host takes no more.
	maxUnlinked = 1 << 16
	// leeway is how far down a record's ranking a host may stand and still take
	// it, since the sender may know of deaths that the host does not.
	leeway = 4
)

// host answers the requests of publishers, and of other hosts' replicators.
type host struct {
	base   *records.Base
	placer *placer
	store  *replicaStore
	grace  *tombstoneGrace
}

func (h host) payload(node ring.Key, request *wire.Scan) ([]byte, bool) {
	if node.Publisher != h.base.Local.Self && h.grace.quarantined() {
		return nil, false // it may have been deleted while this peer was away
	}
	return h.base.Payload(node, request)
}

func (h host) holdings(verdicts []wire.Verdict) *wire.Holdings {
	reply := &wire.Holdings{Verdicts: verdicts, Horizon: h.store.clock.Horizon(h.base.Local.Env.Now()), TakesRelease: true}
	if h.placer.hosting.Load() {
		reply.Epoch = h.placer.epoch.Load()
	}
	return reply
}

func (h host) answerSurvey(heads []wire.Head) wire.Message {
	if len(heads) > wire.MaxBatch {
		return nil
	}
	verdicts := make([]wire.Verdict, len(heads))
	for i, head := range heads {
		verdicts[i].Standing = h.standing(head)
	}
	return h.holdings(verdicts)
}

// standing is a promise when it is Linked or Superseded: the asker may evict its own
// replica on the strength of it, so this peer puts off evicting its own.
func (h host) standing(head wire.Head) wire.Standing {
	if !h.placer.hosting.Load() {
		return wire.Misplaced
	}
	var held, newer bool
	h.store.index.with(head.Key.Before(), func(rep *replica) {
		if held, newer = rep.hosted && rep.seq >= head.Seq, rep.seq > head.Seq; held {
			rep.evictAt = 0
		}
	})
	switch {
	case !held:
		return wire.Missing
	case !h.store.isLinked(head.Key) || h.grace.quarantined():
		return wire.Stored
	case newer:
		return wire.Superseded
	}
	return wire.Linked
}

func (h host) answerOffer(from ring.Peer, request *wire.Offer) wire.Message {
	if len(request.Records) > wire.MaxBatch {
		return nil
	}
	local, offered := h.base.Local, request.Records[:min(len(request.Records), maxOffer)]
	verdicts := make([]wire.Verdict, len(offered))
	if h.store.backlog() > maxUnlinked {
		return h.holdings(verdicts) // Missing: the sender tries again
	}
	// A publisher's own records are checked too: readers blame a host for what it serves.
	if from != local.Self && !h.genuine(offered) {
		local.ReportMisbehaviour(from, "it offered a record that its publisher did not sign for this network")
		return nil
	}

	// Only its publisher may have a record held back.
	committed := h.store.committed
	if request.Share && !slices.ContainsFunc(offered, func(r protocol.Record) bool { return r.Publisher != from.PeerID() }) {
		committed = h.store.committedShare
	}
	err := h.base.DB.Update(context.Background(), func(batch *records.Batch) (err error) {
		for i, newer := 0, 0; i < len(verdicts) && err == nil; i++ {
			if verdicts[i], err = h.consider(batch, from, offered[i]); verdicts[i].Newer != nil {
				newer++
			}
			if newer == maxNewer || batch.Overdue() {
				verdicts = verdicts[:i+1]
			}
		}
		return err
	}, committed)
	if err != nil {
		local.Log.Error("cannot store replicas", "err", err)
		refusal := wire.Verdict{Standing: wire.Refused, Reason: "a host cannot write to its disk; its log says why"}
		if from == local.Self {
			refusal.Reason = err.Error() // not for others, since it may name local paths
		}
		return h.holdings(slices.Repeat([]wire.Verdict{refusal}, len(verdicts)))
	}
	for i := range verdicts {
		if verdicts[i].Standing == wire.Stored && h.store.isLinked(records.KeyOf(offered[i])) {
			verdicts[i].Standing = wire.Linked
		}
	}
	return h.holdings(verdicts)
}

func (h host) genuine(offered []protocol.Record) bool {
	forged := make([]bool, len(offered))
	records.InParallel(len(offered), func(i int) {
		forged[i] = offered[i].ValueHash != nil && offered[i].Expires.IsZero() || h.base.Rules.Verify(offered[i]) != nil
	})
	return !slices.Contains(forged, true)
}

// consider adds a genuine record to the batch, if it is this peer's to hold.
func (h host) consider(batch *records.Batch, from ring.Peer, r protocol.Record) (wire.Verdict, error) {
	key, local := records.KeyOf(r), h.base.Local
	old, err := batch.Get(key)
	switch {
	case err != nil:
		return wire.Verdict{}, err
	case old != nil && (old.Seq > r.Seq || old.Seq == r.Seq && !bytes.Equal(old.Signature, r.Signature)):
		return wire.Verdict{Standing: wire.Superseded, Newer: &old.Record}, nil
	case !h.placer.hosting.Load() || (old == nil || !old.Hosted) && !h.ranksFor(r.Name):
		return wire.Verdict{Standing: wire.Misplaced}, nil
	case old != nil && old.Seq == r.Seq && old.Hosted:
		return wire.Verdict{Standing: wire.Stored}, nil
	case old == nil && from != key.Publisher && h.forgotten(r):
		return wire.Verdict{Standing: wire.Linked}, nil
	}

	reason := batch.OverQuotaFrom(from, old, r)
	if err := h.base.Rules.Check(r); err != nil {
		reason = err.Error()
	}
	if r.ValueHash != nil && !records.Expired(r, local.Env.Now()) {
		reason = "it has no value, and has not expired by a host's clock"
	}
	if key.Publisher != local.Self && !local.Allow(key.Publisher) {
		reason = "a host excludes its publisher"
	}
	if reason != "" {
		return wire.Verdict{Standing: wire.Refused, Reason: reason}, nil
	}
	if key.Publisher == local.Self {
		h.base.Seq.Advance(r.Seq)
	}
	batch.Set(key, old, &store.Entry{Record: r, Hosted: true, Since: h.store.clock.Running()})
	return wire.Verdict{Standing: wire.Stored}, nil
}

func (h host) ranksFor(name string) bool {
	hosts := h.placer.known(name, leeway)
	return len(hosts) == 0 || slices.Contains(hosts, h.base.Local.Self)
}

// forgotten reports whether r ended before this peer's horizon. Taking it back
// from a host that got it later would pass it to and fro for ever.
func (h host) forgotten(r protocol.Record) bool {
	horizon := h.store.clock.Horizon(h.base.Local.Env.Now())
	return !horizon.IsZero() && (records.Expired(r, horizon) || r.Deleted && time.Unix(0, int64(r.Seq)).Before(horizon))
}
