package bucket

import (
	"bytes"
	"context"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/store"
	"github.com/skipgraph/skipgraph/internal/core/wire"
	"github.com/skipgraph/skipgraph/protocol"
)

// supersedes reports whether a stored entry wins over an offered record.
func supersedes(old *store.Entry, r protocol.Record) bool {
	return old != nil && (old.Seq > r.Seq || old.Seq == r.Seq && !bytes.Equal(old.Signature, r.Signature))
}

// stripped reports whether a record lacks its value though it cannot have expired. Its
// signature still holds, so sending it is a lie of its own.
func stripped(r protocol.Record) bool { return r.ValueHash != nil && r.Expires.IsZero() }

// forgotten reports whether r ended before this peer's horizon. Taking it back from a
// host that got it later would pass it to and fro for ever.
func (k *keeper) forgotten(r protocol.Record) bool {
	if !r.Deleted && r.Expires.IsZero() {
		return false
	}
	horizon := k.clock.Horizon(k.base.Local.Env.Now())
	return !horizon.IsZero() && (records.Expired(r, horizon) || r.Deleted && time.Unix(0, int64(r.Seq)).Before(horizon))
}

// objection says which rule of this host, quotas aside, a genuine record breaks, if any.
func (k *keeper) objection(r protocol.Record) string {
	local := k.base.Local
	if p := records.KeyOf(r).Publisher; p != local.Self && !local.Allow(p) {
		return "a host excludes its publisher"
	}
	if r.ValueHash != nil && !records.Expired(r, local.Env.Now()) {
		return "it has no value, and has not expired by a host's clock"
	}
	if err := k.base.Objection(r); err != nil {
		return err.Error()
	}
	return ""
}

// host stores a record as a replica, in place of old.
func (k *keeper) host(batch *records.Batch, old *store.Entry, r protocol.Record) {
	key := records.KeyOf(r)
	if key.Publisher == k.base.Local.Self && (old == nil || old.Seq < r.Seq) {
		k.base.Seq.Recover(r.Seq)
	}
	batch.Set(key, old, &store.Entry{Record: r, Hosted: true, Since: k.clock.Running()})
}

// diskRefusal logs that replicas could not be stored, and returns what to tell their sender.
func (k *keeper) diskRefusal(sender ring.Peer, err error) wire.Verdict {
	k.base.Local.Log.Error("cannot store replicas", "err", err)
	if sender == k.base.Local.Self {
		return wire.Verdict{Standing: wire.Refused, Reason: err.Error()} // not for others, since it may name local paths
	}
	return wire.Verdict{Standing: wire.Refused, Reason: "a host cannot write to its disk; its log says why"}
}

// storeOwn stores this peer's records before they are sent. It leaves quotas to the hosts,
// but for a record that is hosted here already.
func (k *keeper) storeOwn(ctx context.Context, own []protocol.Record, committed func([]records.Change)) error {
	return k.base.StoreOwn(ctx, own, func(batch *records.Batch, old *store.Entry, r protocol.Record) (*store.Entry, error) {
		hosted := old != nil && old.Hosted
		if hosted {
			if reason := batch.OverQuota(old, r); reason != "" {
				return nil, &records.RefusedError{Name: r.Name, Reason: reason}
			}
		}
		return &store.Entry{Record: r, Hosted: hosted, Since: k.clock.Running()}, nil
	}, committed)
}

// evict is the edit that drops a replica. A publisher keeps its own copy, unhosted.
func (k *keeper) evict(key ring.Key, e store.Entry) (*store.Entry, bool) {
	if key.Publisher == k.base.Local.Self && e.Hosted {
		e.Hosted = false
		return &e, true
	}
	return nil, true
}

// evictAll drops the replicas that pick wants. Other hosts may think that this one still
// has them, so its epoch changes.
func (k *keeper) evictAll(ctx context.Context, pick func(protocol.Record) bool, committed func([]records.Change)) error {
	defer k.placer.newEpoch()
	return k.base.Evict(ctx, pick, k.evict, committed)
}

// partlyTaken ends the reason for a refusal that some host did not share.
const partlyTaken = "; another host took it, so readers may see it until it is replaced or deleted"
