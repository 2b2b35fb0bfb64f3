package hashed

import (
	"cmp"
	"context"
	"slices"

	"github.com/skipgraph/skipgraph/internal/core/layout/placed"
	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/wire"
	"github.com/skipgraph/skipgraph/protocol"
)

const (
	// maxOffer bounds the signatures that one request has checked.
	maxOffer = 1024
	// maxNewer bounds the records that one reply sends back.
	maxNewer = 16
	// maxUnlinked is the backlog of nodes at which a host takes no more.
	maxUnlinked = 1 << 16
)

// host answers the requests of publishers, and of other hosts' replicators.
type host struct {
	base   *records.Base
	placer *placed.Placer
	store  *replicaStore
	keeper *placed.Keeper
}

func (h host) payload(node ring.Key, request *wire.Scan) ([]byte, bool) {
	if node.Publisher != h.base.Local.Self && h.keeper.Quarantined() {
		return nil, false // it may have been deleted while this peer was away
	}
	return h.base.Payload(node, request)
}

func (h host) answerSurvey(heads []wire.Head) wire.Message {
	if len(heads) > wire.MaxBatch {
		return nil
	}
	verdicts := make([]wire.Verdict, len(heads))
	for i, head := range heads {
		verdicts[i].Standing = h.standing(head)
	}
	return h.keeper.Holdings(verdicts)
}

// standing is a promise when it is Linked or Superseded: the asker may evict its own
// replica on the strength of it, so this peer puts off evicting its own.
func (h host) standing(head wire.Head) wire.Standing {
	if !h.placer.Hosting() {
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
	case !h.store.isLinked(head.Key) || h.keeper.Quarantined():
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
		return h.keeper.Holdings(verdicts) // Missing: the sender tries again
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
		return h.keeper.Holdings(slices.Repeat([]wire.Verdict{h.keeper.DiskRefusal(from, err)}, len(verdicts)))
	}
	for i := range verdicts {
		if verdicts[i].Standing == wire.Stored && h.store.isLinked(records.KeyOf(offered[i])) {
			verdicts[i].Standing = wire.Linked
		}
	}
	return h.keeper.Holdings(verdicts)
}

func (h host) genuine(offered []protocol.Record) bool {
	forged := make([]bool, len(offered))
	records.InParallel(len(offered), func(i int) {
		forged[i] = records.CheckLimits(offered[i]) == nil && (placed.Stripped(offered[i]) || h.base.Rules.Verify(offered[i]) != nil)
	})
	return !slices.Contains(forged, true)
}

// consider adds a record to the batch, if it is this peer's to hold. One that is within
// the limits is genuine.
func (h host) consider(batch *records.Batch, from ring.Peer, r protocol.Record) (wire.Verdict, error) {
	if err := records.CheckLimits(r); err != nil {
		return wire.Verdict{Standing: wire.Refused, Reason: err.Error()}, nil
	}
	key, local := records.KeyOf(r), h.base.Local
	old, err := batch.Get(key)
	switch {
	case err != nil:
		return wire.Verdict{}, err
	case placed.Supersedes(old, r):
		return wire.Verdict{Standing: wire.Superseded, Newer: &old.Record}, nil
	case !h.placer.Hosting() || (old == nil || !old.Hosted) && !h.placer.Ranks(local.Self, r.Name):
		return wire.Verdict{Standing: wire.Misplaced}, nil
	case old != nil && old.Seq == r.Seq && old.Hosted:
		return wire.Verdict{Standing: wire.Stored}, nil
	case old == nil && from != key.Publisher && h.keeper.Forgotten(r):
		return wire.Verdict{Standing: wire.Linked}, nil
	}

	if reason := cmp.Or(h.keeper.Objection(r), batch.OverQuotaFrom(from, 1, old, r)); reason != "" {
		return wire.Verdict{Standing: wire.Refused, Reason: reason}, nil
	}
	h.keeper.Host(batch, old, r)
	return wire.Verdict{Standing: wire.Stored}, nil
}
