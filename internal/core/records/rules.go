package records

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/query"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/timing"
	"github.com/skipgraph/skipgraph/internal/core/wire"
	"github.com/skipgraph/skipgraph/protocol"
)

// maxSkew is how far ahead a publisher's clock may be, when its record's life is measured.
const maxSkew = time.Minute

var errDenied = errors.New("the network denies its publisher")

// Rules say which records are genuine and acceptable. They may be called concurrently.
type Rules struct {
	Sign   func(*protocol.Record) error
	Verify func(protocol.Record) error
	// VerifyBatch reports whether all the records are genuine, in less time. It accepts a few
	// crafted signatures that Verify does not, so all peers of a network must use the same one.
	VerifyBatch func([]protocol.Record) bool

	// Admit and Validate may be nil. With some Settings they are this peer's policy. Admit says why
	// a publisher is unwelcome, and may change its mind.
	Admit    func(ring.Peer) error
	Validate func(protocol.Record) error

	// Rights is nil in an open network.
	Rights Rights
}

// Rights say why a peer may not do something in a private network, or return nil.
type Rights interface {
	// Carries reports whether the peer is believed when it says that a record is a replica's copy.
	Carries(from ring.Peer) bool
	// MayDeliver is about a record that the peer brings to this host.
	MayDeliver(from ring.Peer, key ring.Key) error
	// MayRecover is about founding a new generation of buckets.
	MayRecover(from ring.Peer) error
}

// Carries is that of the Rights, if there are any.
func (rules Rules) Carries(from ring.Peer) bool {
	return rules.Rights == nil || rules.Rights.Carries(from)
}

// MayDeliver is that of the Rights, if there are any.
func (rules Rules) MayDeliver(from ring.Peer, key ring.Key) error {
	if rules.Rights == nil {
		return nil
	}
	return rules.Rights.MayDeliver(from, key)
}

// MayRecover is that of the Rights, if there are any.
func (rules Rules) MayRecover(from ring.Peer) error {
	if rules.Rights == nil {
		return nil
	}
	return rules.Rights.MayRecover(from)
}

// Selective reports whether there is a policy.
func (b *Base) Selective() bool {
	s := b.Settings()
	return b.Rules.Admit != nil || b.Rules.Validate != nil || s.MaxTTL > 0 || len(s.Denied) > 0
}

// Admits returns why a publisher's records are unwelcome, or nil.
func (b *Base) Admits(publisher ring.Peer) error {
	if slices.Contains(b.Settings().Denied, publisher) {
		return errDenied
	}
	if b.Rules.Admit == nil {
		return nil
	}
	return b.Rules.Admit(publisher)
}

// CheckLimits returns an error for a name or value of the wrong length.
func CheckLimits(r protocol.Record) error {
	return errors.Join(protocol.CheckName(r.Name), protocol.CheckValue(r.Value))
}

// Objection says why the policy rejects a record, or is nil. A tombstone needs only
// a publisher that is admitted.
func (b *Base) Objection(r protocol.Record) error {
	rules, maxTTL := b.Rules, b.Settings().MaxTTL
	if !b.Selective() {
		return nil
	}
	if err := b.Admits(KeyOf(r).Publisher); err != nil || IsTombstone(r) {
		return err
	}
	if outlasts(r, maxTTL, b.Local.Env.Now()) {
		return fmt.Errorf("records here must expire, and within %v; give it a TTL of at most that", maxTTL)
	}
	if rules.Validate == nil {
		return nil
	}
	return rules.Validate(r)
}

func outlasts(r protocol.Record, maxTTL time.Duration, now time.Time) bool {
	return maxTTL > 0 && (r.Expires.IsZero() || lifeOf(r, now) > maxTTL)
}

// lifeOf returns how long a record has left. Its number shows its publisher's clock, so
// one that is a little ahead can still use the whole of MaxTTL.
func lifeOf(r protocol.Record, now time.Time) time.Duration {
	ahead := min(max(time.Unix(0, int64(r.Seq)).Sub(now), 0), maxSkew)
	return r.Expires.Sub(now.Add(ahead))
}

// Genuine checks the signatures of records that another peer has sent, and reports it if any fails.
func (b *Base) Genuine(sender ring.Peer, sent []protocol.Record) bool {
	if len(sent) > 0 && (slices.ContainsFunc(sent, Stripped) || !b.Rules.VerifyBatch(sent)) {
		b.Local.ReportMisbehaviour(sender, "it sent a record that its publisher did not sign for this network")
		return false
	}
	return true
}

// Serves reports whether this host gives out a stored record. It always does a tombstone,
// which can only hide an older version.
func (b *Base) Serves(r protocol.Record) bool { return IsTombstone(r) || b.Objection(r) == nil }

// FollowPolicy is the task that notices when a publisher of stored
// records loses or regains its welcome. Nothing else announces that.
func (b *Base) FollowPolicy(ctx context.Context) {
	var unwelcome []ring.Peer
	for !b.Local.Stopped() {
		now := slices.DeleteFunc(b.DB.publishers(), func(p ring.Peer) bool { return b.Admits(p) == nil })
		if slices.SortFunc(now, ring.Peer.Compare); !slices.Equal(now, unwelcome) {
			b.PolicyChanged(inOneOf(unwelcome, now))
			unwelcome = now
		}
		if b.Local.Env.Sleep(ctx, timing.WatchRenewal) != nil {
			return
		}
	}
}

// inOneOf picks the records whose publishers are in one list, and not in the other.
func inOneOf(a, b []ring.Peer) func(protocol.Record) bool {
	return func(r protocol.Record) bool {
		return slices.Contains(a, KeyOf(r).Publisher) != slices.Contains(b, KeyOf(r).Publisher)
	}
}

// Evict applies an edit to the hosted records and tombstones that pick wants. It reads the
// whole store, and keeps only a chunk in memory.
func (b *Base) Evict(ctx context.Context, pick func(protocol.Record) bool, edit Editor, committed func([]Change)) error {
	var heads []wire.Head
	for entry, err := range b.DB.Store.All(ctx) {
		if err == nil && entry.Hosted && pick(entry.Record) {
			heads = append(heads, wire.Head{Key: KeyOf(entry.Record), Seq: entry.Seq})
		}
		if len(heads) == ChunkSize {
			err, heads = b.DB.EditVersions(ctx, heads, edit, committed), heads[:0]
		}
		if err != nil {
			return err
		}
	}
	return b.DB.EditVersions(ctx, heads, edit, committed)
}

// Show returns what a query gets for the newest genuine version of a record, if anything.
func (b *Base) Show(q PageQuery, r protocol.Record, now time.Time) (protocol.Record, bool) {
	if r.Deleted || Expired(r, now) || r.ValueHash != nil && !b.Brief(q) {
		if q.Signed {
			return r, q.Tombstones
		}
		tombstone := protocol.Record{Name: r.Name, Publisher: r.Publisher, Seq: r.Seq, Deleted: true}
		if !r.Deleted {
			tombstone.Expires = r.Expires
		}
		return tombstone, q.Tombstones
	}
	judged := r
	judged.ValueHash = nil // or a brief record would pass for a tombstone
	return r, b.Objection(judged) == nil && (!q.Proofs || b.Rules.Verify(r) == nil)
}

// Wanted reports whether a query selects a record, and this peer does not exclude its publisher.
func (b *Base) Wanted(q query.Query, key ring.Key) bool {
	return q.Selects(key) && (key.Publisher == b.Local.Self || b.Local.Allow(key.Publisher))
}
