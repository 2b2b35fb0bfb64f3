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

// Rules say which records are genuine and acceptable. They may be called concurrently.
type Rules struct {
	Sign   func(*protocol.Record) error
	Verify func(protocol.Record) error
	// VerifyBatch reports whether all the records are genuine, in less time. It accepts a few
	// crafted signatures that Verify does not, so all peers of a network must use the same one.
	VerifyBatch func([]protocol.Record) bool

	// The rest are this peer's policy, and may be zero. Admit says why a publisher is
	// unwelcome, and may change its mind. MaxTTL is the longest life of a record.
	Admit    func(ring.Peer) error
	MaxTTL   time.Duration
	Validate func(protocol.Record) error
}

// Selective reports whether there is a policy.
func (rules Rules) Selective() bool {
	return rules.Admit != nil || rules.MaxTTL > 0 || rules.Validate != nil
}

// Admits returns why a publisher's records are unwelcome, or nil.
func (rules Rules) Admits(publisher ring.Peer) error {
	if rules.Admit == nil {
		return nil
	}
	return rules.Admit(publisher)
}

// CheckLimits returns an error for a name or value of the wrong length.
func CheckLimits(r protocol.Record) error {
	return errors.Join(protocol.CheckName(r.Name), protocol.CheckValue(r.Value))
}

// Objection says why the policy rejects a record, or is nil. A tombstone needs only
// a publisher that is admitted.
func (b *Base) Objection(r protocol.Record) error {
	rules := b.Rules
	if !rules.Selective() {
		return nil
	}
	if err := rules.Admits(KeyOf(r).Publisher); err != nil || IsTombstone(r) {
		return err
	}
	if rules.MaxTTL > 0 && (r.Expires.IsZero() || lifeOf(r, b.Local.Env.Now()) > rules.MaxTTL) {
		return fmt.Errorf("records here must expire, and within %v; give it a TTL of at most that", rules.MaxTTL)
	}
	if rules.Validate == nil {
		return nil
	}
	return rules.Validate(r)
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

// FollowPolicy is the task that tells watchers to read again when a publisher of stored
// records loses or regains its welcome. Nothing else announces that.
func (b *Base) FollowPolicy(ctx context.Context) {
	var unwelcome []ring.Peer
	for !b.Local.Stopped() {
		now := slices.DeleteFunc(b.DB.publishers(), func(p ring.Peer) bool { return b.Rules.Admits(p) == nil })
		if slices.SortFunc(now, ring.Peer.Compare); !slices.Equal(now, unwelcome) {
			unwelcome = now
			b.Changed(ring.AllNames)
		}
		if b.Local.Env.Sleep(ctx, timing.WatchRenewal) != nil {
			return
		}
	}
}

// Evict applies an edit to the hosted records and tombstones that pick wants. It reads the
// whole store, and keeps only a chunk in memory.
func (b *Base) Evict(ctx context.Context, pick func(protocol.Record) bool, edit Editor, committed func([]Change)) error {
	defer b.Changed(ring.AllNames)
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
