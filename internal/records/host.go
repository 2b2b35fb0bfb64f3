package records

import (
	"bytes"
	"context"
	"slices"
	"time"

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

func (ix *Index) holdings(verdicts []wire.Verdict) *wire.Holdings {
	reply := &wire.Holdings{Verdicts: verdicts, Horizon: ix.clock.horizon(ix.env.Now())}
	if ix.hosting.Load() {
		reply.Epoch = ix.epoch.Load()
	}
	return reply
}

func (ix *Index) answerSurvey(from ring.Peer, request *wire.Survey) wire.Message {
	if !ix.hybrid() || len(request.Heads) > wire.MaxBatch {
		return nil
	}
	verdicts := make([]wire.Verdict, len(request.Heads))
	for i, head := range request.Heads {
		verdicts[i].Standing = ix.standing(head)
		if verdicts[i].Standing == wire.Stored && head.Key.Publisher == from {
			ix.held.releaseWith([]ring.Key{ix.nodeOf(head.Key)}) // it is this host's turn
		}
	}
	return ix.holdings(verdicts)
}

// standing is a promise when it is Linked or Superseded: the asker may drop its
// own replica on the strength of it, so this peer puts off dropping its own.
func (ix *Index) standing(head wire.Head) wire.Standing {
	if !ix.hosting.Load() {
		return wire.Misplaced
	}
	ix.mu.Lock()
	rep := ix.lookUp(head.Key.Before())
	held := rep != nil && rep.hosted && rep.seq >= head.Seq
	newer := held && rep.seq > head.Seq
	if held {
		rep.shedAt = 0
	}
	ix.mu.Unlock()
	switch {
	case !held:
		return wire.Missing
	case !ix.isLinked(ix.nodeOf(head.Key)) || ix.quarantined():
		return wire.Stored
	case newer:
		return wire.Superseded
	}
	return wire.Linked
}

func (ix *Index) answerOffer(from ring.Peer, request *wire.Offer) wire.Message {
	if !ix.hybrid() || len(request.Records) > wire.MaxBatch {
		return nil
	}
	records := request.Records[:min(len(request.Records), maxOffer)]
	verdicts := make([]wire.Verdict, len(records))
	if ix.backlog() > maxUnlinked {
		return ix.holdings(verdicts) // Missing: the sender tries again
	}

	// A publisher's own records are checked too: readers blame a host for what it serves.
	forged := make([]bool, len(records))
	if from != ix.cfg.Self {
		inParallel(len(records), func(i int) { forged[i] = records[i].ValueHash != nil || ix.cfg.Verify(records[i]) != nil })
	}
	if slices.Contains(forged, true) {
		ix.cfg.Caught(from, "it offered a record that its publisher did not sign for this network")
		return nil
	}

	ix.writing.Lock()
	defer ix.writing.Unlock()
	b := ix.newBatch(context.Background())
	b.share = ix.isShare(from, records)
	var err error
	for i, newer := 0, 0; i < len(verdicts) && err == nil; i++ {
		if verdicts[i], err = b.consider(from, records[i]); verdicts[i].Newer != nil {
			if newer++; newer == maxNewer {
				verdicts = verdicts[:i+1]
			}
		}
	}
	if err == nil {
		_, _, err = b.commit()
	}
	if err != nil {
		ix.cfg.Log.Error("cannot store replicas", "err", err)
		reason := "a host cannot write to its disk; its log says why"
		if from == ix.cfg.Self {
			reason = err.Error() // not for others, since it may name local paths
		}
		for i := range verdicts {
			verdicts[i] = wire.Verdict{Standing: wire.Refused, Reason: reason}
		}
	}
	for i := range verdicts {
		if verdicts[i].Standing == wire.Stored && ix.isLinked(ix.nodeOf(keyOf(records[i]))) {
			verdicts[i].Standing = wire.Linked
		}
	}
	return ix.holdings(verdicts)
}

// consider adds a genuine record to the batch, if it is this peer's to hold.
func (b *batch) consider(from ring.Peer, r protocol.Record) (wire.Verdict, error) {
	key := keyOf(r)
	old, err := b.current(key)
	if err != nil {
		return wire.Verdict{}, err
	}
	if old != nil && (old.Seq > r.Seq || old.Seq == r.Seq && !bytes.Equal(old.Signature, r.Signature)) {
		return wire.Verdict{Standing: wire.Superseded, Newer: &old.Record}, nil
	}
	if !b.hosting.Load() || (old == nil || !old.Hosted) && !b.plausible(r.Name) {
		return wire.Verdict{Standing: wire.Misplaced}, nil
	}
	if old != nil && old.Seq == r.Seq && old.Hosted {
		return wire.Verdict{Standing: wire.Stored}, nil
	}
	if old == nil && from != key.Publisher && b.forgotten(r) {
		return wire.Verdict{Standing: wire.Linked}, nil
	}

	reason := b.refusal(key, old, r)
	if err := b.validate(r); err != nil {
		reason = err.Error()
	}
	if key.Publisher != b.cfg.Self && !b.cfg.Allow(key.Publisher) {
		reason = "a host excludes its publisher"
	}
	if reason != "" {
		return wire.Verdict{Standing: wire.Refused, Reason: reason}, nil
	}
	if key.Publisher == b.cfg.Self {
		b.outrank(r.Seq)
	}
	b.set(key, old, &store.Entry{Record: r, Hosted: true, Since: b.clock.running()})
	return wire.Verdict{Standing: wire.Stored}, nil
}

func (ix *Index) plausible(name string) bool {
	hosts := ix.cfg.Placement.Known(name, ix.cfg.Replicas+leeway, ix.skip)
	return len(hosts) == 0 || slices.Contains(hosts, ix.cfg.Self)
}

// forgotten reports whether r ended before this peer's horizon. Taking it back
// from a host that got it later would pass it to and fro for ever.
func (ix *Index) forgotten(r protocol.Record) bool {
	horizon := ix.clock.horizon(ix.env.Now())
	return !horizon.IsZero() && (expired(r, horizon) || r.Deleted && time.Unix(0, int64(r.Seq)).Before(horizon))
}
