package core

import (
	"context"
	"fmt"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/member"
	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/timing"
	"github.com/skipgraph/skipgraph/protocol"
)

// Put publishes records: see [layout.Layout]. Of two writes of one name, the later wins.
func (ix *Index) Put(ctx context.Context, writes []records.Write) error {
	names := make([]string, len(writes))
	for i, w := range writes {
		names[i] = w.Name
	}
	unlock, err := ix.locks.Share(ctx, names)
	if err != nil {
		return err
	}
	defer unlock()
	_, err = ix.put(ctx, ix.local.Self, writes, ix.layout.Put)
	return err
}

// PutAs is Put for a signing key. It returns the records, also with records.ErrPending.
func (ix *Index) PutAs(ctx context.Context, signer records.Signer, writes []records.Write) ([]protocol.Record, error) {
	return ix.put(ctx, signer.ID, writes, func(ctx context.Context, list []protocol.Record) error {
		return ix.layout.PutAs(ctx, signer, list)
	})
}

// PutOne publishes a record if a condition holds, or if there is none. It returns the
// record's number, also with records.ErrPending.
func (ix *Index) PutOne(ctx context.Context, w records.Write, c *records.Condition) (seq uint64, err error) {
	unlock, err := ix.lock(ctx, w.Name, c)
	if err != nil {
		return 0, err
	}
	defer unlock()
	own, err := ix.put(ctx, ix.local.Self, []records.Write{w}, ix.layout.Put)
	if len(own) == 0 {
		return 0, err
	}
	return own[0].Seq, err
}

// lock returns once a write of the name may go ahead.
func (ix *Index) lock(ctx context.Context, name string, c *records.Condition) (unlock func(), err error) {
	if c == nil {
		return ix.locks.Share(ctx, []string{name})
	}
	var hosts records.Source
	if ix.layout.Replicated() {
		hosts = ix.layout
	} else if ix.local.Client {
		return nil, records.ErrReadOnly
	}
	if unlock, err = ix.locks.Own(ctx, name); err != nil {
		return nil, err
	}
	if err := ix.base.Test(ctx, *c, name, hosts); err != nil {
		unlock()
		return nil, err
	}
	return unlock, nil
}

// put fails if a record has expired before anybody could be sure to see it.
func (ix *Index) put(ctx context.Context, publisher ring.Peer, writes []records.Write, publish func(context.Context, []protocol.Record) error) ([]protocol.Record, error) {
	if err := checkClock(ctx, ix.local, writes); err != nil {
		return nil, err
	}
	began := ix.local.Env.Now()
	own, err := ix.base.Prepare(publisher, writes)
	if err == nil {
		err = publish(ctx, own)
	}
	took := ix.local.Env.Now().Sub(began)
	for _, w := range writes {
		if err == nil && w.TTL > 0 && took >= max(w.TTL, timing.MinHedge) {
			reason := fmt.Sprintf("its TTL of %v ran out while it was being written, which took %v; write it again, or give it longer", w.TTL, took.Round(time.Millisecond))
			err = &records.RefusedError{Name: w.Name, Reason: reason}
		}
	}
	return own, err
}

// checkClock refuses a record that would have spent half of its life, by the members' clocks,
// before it was written.
func checkClock(ctx context.Context, local *member.Local, writes []records.Write) error {
	var shortest records.Write
	for _, w := range writes {
		if w.TTL > 0 && (shortest.TTL == 0 || w.TTL < shortest.TTL) {
			shortest = w
		}
	}
	if shortest.TTL == 0 {
		return nil
	}
	tolerated := max(shortest.TTL/2, timing.Tick)
	if offset, known := local.Members.ClockOffset(); known && -offset < tolerated {
		return nil
	}
	if slow := -local.MeasureClock(ctx); slow >= tolerated {
		return &records.RefusedError{Name: shortest.Name, Reason: fmt.Sprintf(
			"this machine's clock is %v behind the members', so its TTL of %v would be over or nearly so; set the clock, or give it longer", slow.Round(time.Second), shortest.TTL)}
	}
	return nil
}

// Relay brings a record that another peer has signed to its hosts: see [layout.Layout].
// One that is not genuine gives an error that wraps protocol.ErrInvalid.
func (ix *Index) Relay(ctx context.Context, r protocol.Record) error {
	if !ix.layout.Replicated() {
		return records.ErrReadOnly
	}
	if r.ValueHash != nil || r.Deleted && len(r.Value) > 0 || r.Publisher == ix.local.Self.PeerID() {
		return fmt.Errorf("%w: it must be a client's own, and have its value unless it is a tombstone", protocol.ErrInvalid)
	}
	if err := ix.base.Rules.Verify(r); err != nil {
		return err
	}
	if err := ix.base.Objection(r); err != nil {
		return &records.RefusedError{Name: r.Name, Reason: err.Error()}
	}
	return ix.layout.Relay(ctx, r)
}

// ForgedError says which of some offered records is not what its publisher signed.
type ForgedError struct {
	Index int
	Cause error
}

func (e *ForgedError) Error() string { return fmt.Sprintf("record %d: %v", e.Index, e.Cause) }
func (e *ForgedError) Unwrap() error { return e.Cause }

// Offer brings records that any publishers have signed to their hosts. It offers none if one is
// not genuine, and returns a *ForgedError.
func (ix *Index) Offer(ctx context.Context, list []protocol.Record, inStep time.Time) error {
	failures, now := make([]error, len(list)), ix.local.Env.Now()
	records.InParallel(len(list), func(i int) {
		if failures[i] = ix.base.Rules.Verify(list[i]); failures[i] == nil && !records.Portable(list[i], now) {
			failures[i] = fmt.Errorf("%w: it lacks its value", protocol.ErrInvalid)
		}
	})
	for i, err := range failures {
		if err != nil {
			return &ForgedError{i, err}
		}
	}
	return ix.layout.Offer(ctx, list, inStep)
}

// Delete withdraws this peer's records, and returns how many there were.
func (ix *Index) Delete(ctx context.Context, names []string) (deleted int, err error) {
	keys, err := keysOf(ix.local.Self, names)
	if err != nil {
		return 0, err
	}
	unlock, err := ix.locks.Share(ctx, names)
	if err != nil {
		return 0, err
	}
	defer unlock()
	return ix.layout.Delete(ctx, keys)
}

// DeleteAs is Delete for a signing key.
func (ix *Index) DeleteAs(ctx context.Context, signer records.Signer, names []string) (deleted int, err error) {
	keys, err := keysOf(signer.ID, names)
	if err != nil {
		return 0, err
	}
	return ix.layout.DeleteAs(ctx, signer, keys)
}

func keysOf(publisher ring.Peer, names []string) ([]ring.Key, error) {
	keys := make([]ring.Key, len(names))
	for i, name := range names {
		if err := protocol.CheckName(name); err != nil {
			return nil, err
		}
		keys[i] = ring.Key{Name: name, Publisher: publisher}
	}
	return keys, nil
}

// DeleteIf withdraws this peer's record if it is the given version.
func (ix *Index) DeleteIf(ctx context.Context, name string, seq uint64) error {
	unlock, err := ix.lock(ctx, name, &records.Condition{Seq: seq})
	if err != nil {
		return err
	}
	defer unlock()
	_, err = ix.layout.Delete(ctx, []ring.Key{{Name: name, Publisher: ix.local.Self}})
	return err
}

// Shares is [records.DB.Shares].
func (ix *Index) Shares() []records.Share { return ix.base.DB.Shares() }

// Evict drops a publisher's replicas, and returns what that freed.
func (ix *Index) Evict(ctx context.Context, publisher ring.Peer) (freed records.Share, err error) {
	freed = ix.base.DB.ShareOf(publisher)
	if freed.Bytes > 0 {
		err = ix.layout.Evict(ctx, func(r protocol.Record) bool { return r.Publisher == publisher.PeerID() })
	}
	if freed.Bytes > 0 && err == nil {
		if err := ix.base.DB.Store.Reclaim(ctx); err != nil {
			ix.local.Log.Warn("the space of evicted records is freed only as later writes come", "err", err)
		}
	}
	left := ix.base.DB.ShareOf(publisher)
	freed.Records, freed.Tombstones, freed.Bytes = freed.Records-left.Records, freed.Tombstones-left.Tombstones, freed.Bytes-left.Bytes
	return freed, err
}
