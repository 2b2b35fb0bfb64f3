package records

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"slices"
	"sync"
	"time"

	"github.com/skipgraph/skipgraph/internal/graph"
	"github.com/skipgraph/skipgraph/internal/ring"
	"github.com/skipgraph/skipgraph/internal/scan"
	"github.com/skipgraph/skipgraph/internal/store"
	"github.com/skipgraph/skipgraph/protocol"
)

// chunkSize is how many records are written or examined at a time.
const chunkSize = 2048

// Write is a record to publish. A TTL of zero never ends.
type Write struct {
	Name  string
	Value []byte
	TTL   time.Duration
}

// Put publishes records, and returns once every later query will see them. If
// ctx ends after all are stored, the error is ErrPending and they are linked in
// the background. Of two writes of one name, the later wins.
func (ix *Index) Put(ctx context.Context, writes []Write) error {
	if ix.cfg.Client && !ix.hybrid() {
		return ErrReadOnly
	}
	records := make([]protocol.Record, len(writes))
	for i, w := range writes {
		if err := errors.Join(protocol.CheckName(w.Name), protocol.CheckValue(w.Value)); err != nil {
			return err
		}
		records[i] = protocol.Record{Name: w.Name, Publisher: idOf(ix.cfg.Self), Value: slices.Clone(w.Value)}
		if w.TTL > 0 {
			records[i].Expires = time.UnixMilli(ix.env.Now().Add(w.TTL).UnixMilli())
		}
		if err := ix.validate(records[i]); err != nil {
			return &RefusedError{w.Name, err.Error()}
		}
	}
	return ix.publish(ctx, records)
}

func (ix *Index) validate(r protocol.Record) error {
	if ix.cfg.Validate == nil || r.Deleted {
		return nil
	}
	return ix.cfg.Validate(r)
}

// publish stores all of the records before it waits for any, so that ErrPending
// is true of them all.
func (ix *Index) publish(ctx context.Context, records []protocol.Record) error {
	if ix.hybrid() && len(records) >= bulk {
		defer ix.takeInHand()()
	}
	var tickets []*graph.Ticket
	for chunk := range slices.Chunk(records, chunkSize) {
		if err := ctx.Err(); err != nil {
			return err
		}
		ticket, err := ix.storeOwn(ctx, chunk)
		if err != nil {
			return err
		}
		tickets = append(tickets, ticket)
	}
	if ix.hybrid() {
		for chunk := range slices.Chunk(records, deliverySize) {
			if err := ix.replicate(ctx, chunk); err != nil {
				ix.held.release() // the keeper goes on, but it does not poll this peer
				return err
			}
		}
		return nil
	}
	for _, ticket := range tickets {
		if err := ticket.Wait(ctx); err != nil {
			return pending(err)
		}
	}
	return nil
}

func pending(cause error) error { return fmt.Errorf("%w (%w)", ErrPending, cause) }

// storeOwn numbers, signs and stores records of this peer.
func (ix *Index) storeOwn(ctx context.Context, records []protocol.Record) (*graph.Ticket, error) {
	for i := range records {
		records[i].Seq = ix.nextSeq()
	}
	failures := make([]error, len(records))
	inParallel(len(records), func(i int) { failures[i] = ix.cfg.Sign(&records[i]) })
	if err := errors.Join(failures...); err != nil {
		return nil, fmt.Errorf("signing records: %w", err)
	}

	ix.writing.Lock()
	defer ix.writing.Unlock()
	b := ix.newBatch(ctx)
	for _, r := range records {
		key := ring.Key{Name: r.Name, Publisher: ix.cfg.Self}
		old, err := b.current(key)
		if err != nil {
			return nil, err
		}
		if old != nil && old.Seq > r.Seq {
			// A concurrent write has overtaken this one, which must still wait for the node.
			b.set(key, old, old)
			continue
		}
		// Under hybrid placement the bounds are the hosts' to apply.
		if reason := b.refusal(key, old, r); reason != "" && !ix.hybrid() {
			return nil, &RefusedError{r.Name, reason}
		}
		b.set(key, old, &store.Entry{Record: r, Hosted: !ix.hybrid() || old != nil && old.Hosted, Since: ix.clock.running()})
	}
	added, _, err := b.commit()
	return added, err
}

// nextSeq returns the time in nanoseconds, or more if that has been used. So a
// peer that has lost all but its key still outranks what it wrote before.
func (ix *Index) nextSeq() uint64 {
	ix.outrank(uint64(max(ix.env.Now().UnixNano(), 0)))
	return ix.lastSeq.Add(1)
}

// outrank makes later sequence numbers greater than seq.
func (ix *Index) outrank(seq uint64) {
	for last := ix.lastSeq.Load(); last < seq && !ix.lastSeq.CompareAndSwap(last, seq); {
		last = ix.lastSeq.Load()
	}
}

// Delete withdraws this peer's records, and returns how many there were.
func (ix *Index) Delete(ctx context.Context, names []string) (deleted int, err error) {
	if ix.cfg.Client && !ix.hybrid() {
		return 0, ErrReadOnly
	}
	keys := make([]ring.Key, len(names))
	for i, name := range names {
		if err := protocol.CheckName(name); err != nil {
			return 0, err
		}
		keys[i] = ring.Key{Name: name, Publisher: ix.cfg.Self}
	}
	if ix.hybrid() {
		return ix.entomb(ctx, keys)
	}

	var tickets []*graph.Ticket
	now := ix.env.Now()
	for chunk := range slices.Chunk(keys, chunkSize) {
		ticket, err := ix.edit(ctx, chunk, func(_ ring.Key, e store.Entry) (*store.Entry, bool) {
			if !expired(e.Record, now) {
				deleted++
			}
			return nil, true
		})
		if err != nil {
			return deleted, err
		}
		tickets = append(tickets, ticket)
	}
	for _, ticket := range tickets {
		if err := ticket.Wait(ctx); err != nil {
			return deleted, pending(err)
		}
	}
	return deleted, nil
}

// entomb publishes tombstones. Where the store has no live record the network is
// asked, since the record may be from before a lost data folder.
func (ix *Index) entomb(ctx context.Context, keys []ring.Key) (deleted int, err error) {
	var tombstones []protocol.Record
	seen := map[ring.Key]bool{}
	for _, key := range keys {
		if seen[key] {
			continue
		}
		seen[key] = true
		entry, stored, err := ix.cfg.Store.Get(ctx, key)
		if err != nil {
			return 0, err
		}
		exists := stored && !entry.Deleted && !expired(entry.Record, ix.env.Now())
		if !exists {
			found, err := ix.Get(ctx, key.Name, Query{Publisher: key.Publisher, Brief: true})
			var partial *scan.PartialError
			if err != nil && !errors.As(err, &partial) {
				return 0, err
			}
			for _, r := range found {
				ix.outrank(r.Seq)
			}
			exists = len(found) > 0 || partial != nil
		}
		if exists {
			deleted++
		}
		// A tombstone that is stored may still be pending, so it is written again.
		if exists || stored {
			tombstones = append(tombstones, protocol.Record{Name: key.Name, Publisher: idOf(key.Publisher), Deleted: true})
		}
	}
	return deleted, ix.publish(ctx, tombstones)
}

// inParallel spreads signatures over the cores. f must be a pure function of its
// index, so that a simulated run still replays.
func inParallel(count int, f func(i int)) {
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
