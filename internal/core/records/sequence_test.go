package records

import (
	"testing"
	"time"
)

func TestSequenceNumbersGrowThoughTheClockGoesBack(t *testing.T) {
	var seq Sequence
	now := time.Unix(1000, 0)
	first := seq.Next(now)
	second := seq.Next(now.Add(-time.Hour))
	seq.Advance(second + 100)
	if third := seq.Next(now); first < uint64(now.UnixNano()) || second <= first || third <= second+100 {
		t.Errorf("got %d, %d, %d", first, second, third)
	}
}
