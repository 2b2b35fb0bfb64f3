package streams

import (
	"context"
	"errors"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/crypto"

	"github.com/skipgraph/skipgraph/internal/core/wire"
)

// twins returns two runs with one key, the earlier first.
func twins(t *testing.T) (earlier, later *Transport) {
	key, _, err := crypto.GenerateEd25519Key(nil)
	identity := libp2p.Identity(must(key, err))
	earlier = start(t, realHost(t, loopbackTCP, identity), photos, echo)
	return earlier, start(t, realHost(t, loopbackTCP, identity), photos, echo)
}

func TestAWitnessStopsTheLaterTwin(t *testing.T) {
	earlier, later := twins(t)
	third := start(t, realHost(t, loopbackTCP), photos, echo)
	meet(t, later, third)
	meet(t, earlier, third)
	eventually(t, time.Minute, "the later one stops", func() bool { return later.Standing().Err() != nil })
	if later.reaches(third) || !earlier.reaches(third) || !third.reaches(earlier) {
		t.Error("the network does not deal with the earlier one alone")
	}
}

func TestOnlyProofOfATwinStopsAPeer(t *testing.T) {
	earlier, later := twins(t)
	stranger := start(t, realHost(t, loopbackTCP), photos, echo)
	own := later.instance.answerWitness(nil)
	altered := earlier.instance.answerWitness(nil)
	altered.Heard = own.ID
	foreign := &wire.Instance{ID: 1, Heard: own.ID}
	foreign.MAC = stranger.instance.mac(foreign)
	for name, statement := range map[string]*wire.Instance{
		"from before a restart": earlier.instance.answerWitness(nil),
		"altered":               altered,
		"made with another key": foreign,
		"its own":               later.instance.answerWitness(own),
	} {
		if later.instance.answerWitness(statement).Stopped {
			t.Fatalf("stopped by a statement that is %s", name)
		}
	}
	later.instance.answerWitness(earlier.instance.answerWitness(own))
	if !errors.Is(context.Cause(later.Standing()), ErrDuplicateIdentity) {
		t.Error("not stopped by proof")
	}
}
