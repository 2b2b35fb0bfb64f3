package bench

import (
	"os"
	"testing"
)

// The counts do not depend on the machine, so they are held to their targets.
func TestMessagesAndRoundTrips(t *testing.T) {
	peers := 12
	if os.Getenv("SKIPGRAPH_LONG") != "" {
		peers = 50
	}
	for _, s := range placements {
		t.Run(s.flag, func(t *testing.T) {
			got, most := countTrips(t, s, peers, rangeSize+rangeSize/5), tripTargets[s.flag]
			t.Logf("%+v", got)
			for operation, pair := range map[string][2]trip{
				"get": {got.get, most.get}, "put": {got.put, most.put}, "range": {got.fetch, most.fetch}, "page": {got.page, most.page},
			} {
				if got, most := pair[0], pair[1]; got.rounds > most.rounds || got.requests > most.requests || got.rounds == 0 {
					t.Errorf("a %s took %+v, want at most %+v", operation, got, most)
				}
			}
		})
	}
}
