// Package lease keeps a record alive by renewing it. A node does that for an application,
// and the command line does it through a daemon, so that the record ends with the command.
package lease

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/protocol"
)

const (
	// MinTTL leaves a renewal time to reach the hosts.
	MinTTL = time.Second
	// maxAttempt bounds one write, and so how long ending a lease can take.
	maxAttempt = 10 * time.Second
	// maxRetry is the longest pause after a renewal that failed.
	maxRetry = time.Second
)

// Lease is a record that has been put, and the means to write it again. Put and Delete
// fail with records.ErrConflict if their condition does.
type Lease struct {
	TTL   time.Duration
	Value []byte
	// Put writes the record under a condition. It returns the new
	// version's number whenever it knows it, also with an error.
	Put    func(ctx context.Context, c *records.Condition, renewal bool) (seq uint64, err error)
	Delete func(ctx context.Context, seq uint64) error
	// Read returns this peer's record of the name, or the zero Record.
	Read func(ctx context.Context) (protocol.Record, error)
	// Report is told when renewals begin to fail, and with nil when they work again.
	Report func(error)
}

// keeper is what is known of the record.
type keeper struct {
	Lease
	seq uint64
	// written is no later than the start of that version's TTL.
	written time.Time
	// unsure is set if a write may have been made whose number was lost.
	unsure bool
}

// Keep renews the version seq, which was written no earlier than the given time, three
// times a TTL. When ctx ends it withdraws the record. If something else replaces or
// deletes the record, Keep leaves it so and returns a conflict.
func (l Lease) Keep(ctx context.Context, seq uint64, written time.Time) error {
	k := &keeper{Lease: l, seq: seq, written: written}
	period, failing := l.TTL/3, false
	for pause := time.Until(written.Add(period)); ; {
		select {
		case <-ctx.Done():
			return k.withdraw(ctx)
		case <-time.After(pause):
		}
		err := k.renew(ctx)
		if errors.Is(err, records.ErrConflict) {
			return fmt.Errorf("the record is no longer kept alive, since another write has replaced or deleted it: %w", err)
		}
		if failing != (err != nil) {
			l.Report(err)
		}
		if failing, pause = err != nil, time.Until(k.written.Add(period)); failing {
			pause = min(period/2, maxRetry)
		}
	}
}

// attempt outlasts ctx, since a write that is cut short loses its number.
func (k *keeper) attempt(ctx context.Context) (context.Context, context.CancelFunc) {
	return context.WithTimeout(context.WithoutCancel(ctx), min(k.TTL, maxAttempt))
}

func (k *keeper) renew(ctx context.Context) error {
	ctx, cancel := k.attempt(ctx)
	defer cancel()
	began := time.Now()
	seq, err := k.Put(ctx, &records.Condition{Seq: k.seq}, true)
	if errors.Is(err, records.ErrConflict) && k.unsure {
		seq, err = k.renewLostVersion(ctx, err)
	}
	lapsed := time.Now().Round(0).Sub(k.written) >= k.TTL-time.Millisecond // by the wall clock, as it expires
	if errors.Is(err, records.ErrConflict) && lapsed {
		seq, err = k.Put(ctx, &records.Condition{Absent: true}, false)
	}
	if k.unsure = seq == 0; seq != 0 {
		k.seq, k.written = seq, began
	}
	return err
}

// renewLostVersion follows a conflict that an own renewal may have caused, if its answer
// was lost. Only a renewal of the same value is taken for that.
func (k *keeper) renewLostVersion(ctx context.Context, conflict error) (seq uint64, err error) {
	switch r, err := k.Read(ctx); {
	case err != nil:
		return 0, err
	case records.IsRenewal(r) && bytes.Equal(r.Value, k.Value) && r.Seq != k.seq:
		return k.Put(ctx, &records.Condition{Seq: r.Seq}, true)
	case r.Seq == k.seq:
		return 0, errors.New("a later write of the record has yet to reach its hosts")
	}
	return 0, conflict
}

func (k *keeper) withdraw(ctx context.Context) error {
	ctx, cancel := k.attempt(ctx)
	defer cancel()
	if err := k.Delete(ctx, k.seq); err != nil && (k.unsure || !errors.Is(err, records.ErrConflict)) {
		return fmt.Errorf("the record was not withdrawn, and expires within %v: %w", k.TTL, err)
	}
	return nil
}
