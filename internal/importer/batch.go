package importer

import (
	"context"
	"iter"
	"time"

	"github.com/skipgraph/skipgraph/internal/row"
)

// A batch is written once it is full, or once its first record has waited for
// batchLinger, so that a slow pipe is published as it comes.
const (
	batchRecords = 8192
	batchBytes   = 2 << 20
	batchLinger  = time.Second
)

type reading struct {
	record row.Row
	err    error
}

// batches groups the source's records. An error comes with the records read
// before it, and ends the sequence.
func batches(ctx context.Context, source Source) iter.Seq2[[]row.Row, error] {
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
		for more := true; more; {
			var batch []row.Row
			var err error
			batch, more, err = collect(ctx, readings)
			more = yield(batch, err) && more
		}
	}
}

func collect(ctx context.Context, readings <-chan reading) (batch []row.Row, more bool, err error) {
	var linger <-chan time.Time
	for size := 0; len(batch) < batchRecords && size < batchBytes; {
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
