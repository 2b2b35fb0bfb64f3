package watch

import "testing"

func TestIdleWatchesAreBoundedByWeight(t *testing.T) {
	const third = maxIdleWeight / sizeWeight / 3
	for why, test := range map[string]struct {
		seen []int // from the one that went first
		kept int
	}{
		"small ones all stay":          {[]int{10, 10, 10, 10}, 4},
		"the oldest make room":         {[]int{10, third, third, third, third}, 3},
		"the last stays however large": {[]int{10, 9 * third}, 1},
	} {
		var js journals
		for tick, seen := range test.seen {
			js.add(&journal{idleSince: tick, size: seen})
		}
		js.dropIdle(maxIdle)
		for i, j := range js.all {
			if _, kept := j.idle(); kept != (i >= len(js.all)-test.kept) {
				t.Errorf("%s: watch %d is kept: %v", why, i, kept)
			}
		}
	}
}
