package lease

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"github.com/skipgraph/skipgraph/internal/core/records"
	"github.com/skipgraph/skipgraph/protocol"
)

// keepThroughALostAnswer loses the answer to the first renewal, and then lets meanwhile
// change the record. It returns the record after a minute, and how the lease ended.
func keepThroughALostAnswer(t *testing.T, meanwhile func(*protocol.Record)) (last protocol.Record, err error) {
	const ttl = 30 * time.Second
	synctest.Test(t, func(t *testing.T) {
		last = protocol.Record{Seq: 1, Value: []byte("ours")}
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		err = Lease{
			TTL: ttl, Value: last.Value,
			Put: func(_ context.Context, c *records.Condition, _ bool) (uint64, error) {
				if c.Absent || c.Seq != last.Seq {
					return 0, records.ErrConflict
				}
				last = protocol.Record{Seq: last.Seq + 1, Value: []byte("ours"), Expires: time.Now().Add(ttl).Truncate(time.Millisecond).Add(1)}
				if last.Seq == 2 {
					meanwhile(&last)
					return 0, errors.New("lost the connection")
				}
				return last.Seq, nil
			},
			Read:   func(context.Context) (protocol.Record, error) { return last, nil },
			Delete: func(context.Context, uint64) error { return nil },
			Report: func(error) {},
		}.Keep(ctx, last.Seq, time.Now())
	})
	return last, err
}

func TestALostAnswerDoesNotEndALease(t *testing.T) {
	if last, err := keepThroughALostAnswer(t, func(*protocol.Record) {}); err != nil || last.Seq < 6 {
		t.Errorf("it ended with %v at version %d", err, last.Seq)
	}
}

func TestALeaseLeavesAnotherWriteEvenAfterALostAnswer(t *testing.T) {
	for _, value := range []string{"theirs", "ours"} {
		last, err := keepThroughALostAnswer(t, func(r *protocol.Record) { *r = protocol.Record{Seq: 9, Value: []byte(value)} })
		if !errors.Is(err, records.ErrConflict) || last.Seq != 9 {
			t.Errorf("it ended with %v at version %d", err, last.Seq)
		}
	}
}
