package datastore

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"
)

func TestAWriteThatGivesUpWaitingHoldsNoName(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		writes := newTurns()
		take := func(names ...string) error {
			ctx, cancel := context.WithTimeout(t.Context(), time.Second)
			defer cancel()
			_, err := writes.take(ctx, names)
			return err
		}
		first, overlapping, apart := take("b"), take("a", "b"), take("a")
		if first != nil || !errors.Is(overlapping, context.DeadlineExceeded) || apart != nil {
			t.Errorf("got %v, %v and %v", first, overlapping, apart)
		}
	})
}
