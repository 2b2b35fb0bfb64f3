package timing

import (
	"testing"
	"time"
)

func TestBackoff(t *testing.T) {
	for _, test := range []struct {
		backoff Backoff
		pauses  int
		want    time.Duration
	}{
		{Backoff{First: time.Second, Max: time.Minute}, 0, time.Second},
		{Backoff{First: time.Second, Max: time.Minute}, 3, 8 * time.Second},
		{Backoff{First: time.Second, Max: time.Minute}, 6, time.Minute},
		{Backoff{First: time.Second, Max: time.Minute}, 1 << 30, time.Minute},
		{Backoff{First: time.Second, Max: time.Minute, Factor: 1.5}, 2, 2250 * time.Millisecond},
	} {
		if got := test.backoff.After(test.pauses); got != test.want {
			t.Errorf("%+v after %d pauses is %v, want %v", test.backoff, test.pauses, got, test.want)
		}
	}
}
