package importer

import (
	"cmp"
	"context"
	"iter"
	"time"

	"github.com/skipgraph/skipgraph/internal/program/row"
)

// A batch is written once it is full, or once its first record has waited for
// batchLinger, so that a slow pipe is published as it comes.
const (
	batchRecords = 8192
	batchBytes   = 2 << 20
	batchLinger  = time.Second
)

// A write's timeout covers a whole batch, so batches begin small, and grow only
// while the network takes them well within a quarter of it.
const (
	leastBatchRecords = 64
	firstBatchRecords = 512
	usualTimeout      = time.Minute
)

// nextLimit sizes a batch from how long the last one, of n records, took.
func nextLimit(limit, n int, took, timeout time.Duration) int {
	switch batchTime := cmp.Or(timeout, usualTimeout) / 4; {
	case took > batchTime:
		return max(n/2, leastBatchRecords)
	case n == limit && took < batchTime/4:
		return min(4*limit, batchRecords)
	case n == limit && took < batchTime/2:
		// Far from its hosts, a batch takes mostly round trips, whatever its size.
		return min(2*limit, batchRecords)
	}
	return limit
}

type reading struct {
	record row.Row
	err    error
}

// batches groups the source's records. An error comes with the records read
// before it, and ends the sequence.
func batches(ctx context.Context, source Source, timeout time.Duration) iter.Seq2[[]row.Row, error] {
	return func(yield func([]row.Row, error) bool) {
		// A read from a pipe cannot be interrupted, so it gets a goroutine that
		// nothing waits for, and that ends when the read does.
		readings, done := make(chan reading, 128), make(chan struct{})
		defer close(done)
		go func() {
			defer close(readings)
			for record, err := range source {
				select {
				case readings <- reading{record, err}:
				case <-done:
					return
				}
			}
		}()
		for limit := firstBatchRecords; ; {
			batch, more, err := collect(ctx, readings, limit)
			began := time.Now()
			if !yield(batch, err) || !more {
				return
			}
			limit = nextLimit(limit, len(batch), time.Since(began), timeout)
		}
	}
}

func collect(ctx context.Context, readings <-chan reading, limit int) (batch []row.Row, more bool, err error) {
	var linger <-chan time.Time
	for size := 0; len(batch) < limit && size < batchBytes; {
		select {
		case <-ctx.Done():
			return nil, false, context.Cause(ctx)
		case <-linger:
			return batch, true, nil
		case next, open := <-readings:
			if !open || next.err != nil {
				return batch, false, next.err
			}
			if linger == nil {
				linger = time.After(batchLinger)
			}
			batch = append(batch, next.record)
			size += len(next.record.Name) + len(next.record.Value)
		}
	}
	return batch, true, nil
}
