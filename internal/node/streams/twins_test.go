package streams

import (
	"testing"
	"time"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/crypto"
)

// twoRuns returns two runs with one key, the earlier first.
func twoRuns(t *testing.T) (earlier, later *Transport) {
	key, _, err := crypto.GenerateEd25519Key(nil)
	identity := libp2p.Identity(must(key, err))
	earlier = start(t, realHost(t, loopbackTCP, identity), photos, echo)
	return earlier, start(t, realHost(t, loopbackTCP, identity), photos, echo)
}

func TestAWitnessStopsTheLaterTwin(t *testing.T) {
	earlier, later := twoRuns(t)
	third := start(t, realHost(t, loopbackTCP), photos, echo)
	meet(t, later, third)
	meet(t, earlier, third)
	eventually(t, time.Minute, "the later one stops", func() bool { return later.Standing().Err() != nil })
	if later.reaches(third) || !earlier.reaches(third) || !third.reaches(earlier) {
		t.Error("the network does not deal with the earlier one alone")
	}
}
