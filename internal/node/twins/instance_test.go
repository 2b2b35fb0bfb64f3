package twins

import (
	"context"
	"errors"
	"testing"

	"github.com/libp2p/go-libp2p/core/crypto"

	"github.com/skipgraph/skipgraph/internal/core/wire"
)

var photos = wire.Settings{Network: "photos"}

func newKey(t *testing.T) crypto.PrivKey {
	key, _, err := crypto.GenerateEd25519Key(nil)
	if err != nil {
		t.Fatal(err)
	}
	return key
}

func TestOnlyProofOfATwinStopsAPeer(t *testing.T) {
	key := newKey(t)
	earlier, later, stranger := NewInstance(key, photos, nil), NewInstance(key, photos, nil), NewInstance(newKey(t), photos, nil)
	earlier.started = later.started - 1
	own := later.AnswerWitness(nil)
	altered := earlier.AnswerWitness(nil)
	altered.Heard = own.ID
	foreign := &wire.Instance{ID: 1, Heard: own.ID}
	foreign.MAC = stranger.mac(foreign)
	for name, statement := range map[string]*wire.Instance{
		"from before a restart": earlier.AnswerWitness(nil),
		"altered":               altered,
		"made with another key": foreign,
		"its own":               later.AnswerWitness(own),
	} {
		if later.AnswerWitness(statement).Stopped {
			t.Fatalf("stopped by a statement that is %s", name)
		}
	}
	later.AnswerWitness(earlier.AnswerWitness(own))
	if !errors.Is(context.Cause(later.Standing()), ErrDuplicateIdentity) {
		t.Error("not stopped by proof")
	}
}
