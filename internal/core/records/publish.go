package records

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"slices"
	"sync"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/internal/core/store"
	"github.com/skipgraph/skipgraph/protocol"
)

var (
	// ErrPending means that a write is stored here, and has yet to reach the index.
	ErrPending = errors.New("stored here, and will be delivered")
	// ErrNeedsHybrid means that a signing key or a signed record was used under owner placement.
	ErrNeedsHybrid = errors.New("a signing key or an export needs hybrid placement: under owner placement a peer hosts only what it publishes as itself")
	// ErrReadOnly means that a client tried to publish where only hosts can.
	ErrReadOnly = errors.New("a client cannot publish under owner placement")
)

// Pending returns an ErrPending for a wait that ended with cause.
func Pending(cause error) error { return fmt.Errorf("%w (%w)", ErrPending, cause) }

// RefusedError says that a record breaks a rule, of this peer or of its hosts.
type RefusedError struct{ Name, Reason string }

func (e *RefusedError) Error() string { return fmt.Sprintf("%q was refused: %s", e.Name, e.Reason) }

// SupersededError says that a host has a newer version of another peer's record, which
// only that peer can sign again. Newer is genuine.
type SupersededError struct{ Newer protocol.Record }

func (e *SupersededError) Error() string {
	return fmt.Sprintf("a host has version %d of %q", e.Newer.Seq, e.Newer.Name)
}

// Write is a record to publish. A TTL of zero never ends.
type Write struct {
	Name  string
	Value []byte
	TTL   time.Duration
	// Renewal marks a write that only prolongs a record. It needs a TTL.
	Renewal bool
}

// Signer is a signing key: a publisher other than this peer, whose key other devices may have too.
type Signer struct {
	ID   ring.Peer
	Sign func(*protocol.Record) error
}

// renewalMark is added to the expiry of a renewal, which is otherwise whole milliseconds.
// There it is signed, so no host can add or remove it.
const renewalMark = time.Nanosecond

// IsRenewal reports whether a version was written only to prolong its record.
func IsRenewal(r protocol.Record) bool {
	return time.Duration(r.Expires.Nanosecond())%time.Millisecond == renewalMark
}

// Prepare turns writes into records that lack only a number and a signature. Of two
// writes of one name it keeps the later, since the earlier could be numbered again and win.
func (b *Base) Prepare(publisher ring.Peer, writes []Write) ([]protocol.Record, error) {
	prepared := make([]protocol.Record, len(writes))
	for i, w := range writes {
		prepared[i] = protocol.Record{Name: w.Name, Publisher: publisher.PeerID(), Value: slices.Clone(w.Value)}
		if err := CheckLimits(prepared[i]); err != nil {
			return nil, err
		}
		if w.TTL > 0 {
			prepared[i].Expires = time.UnixMilli(b.Local.Env.Now().Add(w.TTL).UnixMilli())
		}
		if w.TTL > 0 && w.Renewal {
			prepared[i].Expires = prepared[i].Expires.Add(renewalMark)
		}
		if err := b.Objection(prepared[i]); err != nil {
			return nil, &RefusedError{w.Name, err.Error()}
		}
	}
	return LastOfEachName(prepared, func(r protocol.Record) string { return r.Name }), nil
}

// LastOfEachName drops each write that a later one replaces. The rest keep their order.
func LastOfEachName[W any](writes []W, nameOf func(W) string) []W {
	last := make(map[string]int, len(writes))
	for i, w := range writes {
		last[nameOf(w)] = i
	}
	kept := make([]W, 0, len(last))
	for i, w := range writes {
		if last[nameOf(w)] == i {
			kept = append(kept, w)
		}
	}
	return kept
}

// StoreOwn numbers, signs and stores records of this peer, a chunk at a time. entryFor
// says how each is stored in place of the old one, or refuses it.
func (b *Base) StoreOwn(ctx context.Context, own []protocol.Record,
	entryFor func(batch *Batch, old *store.Entry, r protocol.Record) (*store.Entry, error), committed func([]Change),
) error {
	for chunk := range slices.Chunk(own, ChunkSize) {
		if err := ctx.Err(); err != nil {
			return err
		}
		if err := b.Sign(chunk, b.Rules.Sign); err != nil {
			return err
		}
		err := b.DB.Update(ctx, func(batch *Batch) error {
			for _, r := range chunk {
				old, err := batch.Get(KeyOf(r))
				// If a concurrent write has overtaken this one, it stays, and this one waits for its node.
				entry := old
				if err == nil && (old == nil || old.Seq <= r.Seq) {
					entry, err = entryFor(batch, old, r)
				}
				if err != nil {
					return err
				}
				batch.Set(KeyOf(r), old, entry)
			}
			return nil
		}, committed)
		if err != nil {
			return err
		}
	}
	return nil
}

// Sign numbers and signs records in place.
func (b *Base) Sign(own []protocol.Record, sign func(*protocol.Record) error) error {
	for i := range own {
		own[i].Seq = b.Seq.Next(b.Local.Env.Now())
	}
	failures := make([]error, len(own))
	InParallel(len(own), func(i int) { failures[i] = sign(&own[i]) })
	if err := errors.Join(failures...); err != nil {
		return fmt.Errorf("signing records: %w", err)
	}
	return nil
}

// InParallel spreads signatures over the cores. f must be a pure function of its
// index, so that a simulated run still replays.
func InParallel(count int, f func(i int)) {
	const worthAGoroutine = 16
	workers := min(runtime.GOMAXPROCS(0), count/worthAGoroutine+1)
	share := func(worker int) {
		for i := worker; i < count; i += workers {
			f(i)
		}
	}
	var others sync.WaitGroup
	for worker := 1; worker < workers; worker++ {
		others.Go(func() { share(worker) })
	}
	share(0)
	others.Wait()
}
