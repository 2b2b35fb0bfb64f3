package signature

import (
	"errors"
	"reflect"
	"testing"

	"github.com/libp2p/go-libp2p/core/crypto"

	"github.com/skipgraph/skipgraph/protocol"
)

func TestAQuickKeyMakesTheSameSignature(t *testing.T) {
	for _, kind := range []int{crypto.Ed25519, crypto.Secp256k1} {
		key, _, err := crypto.GenerateKeyPair(kind, 0)
		plain, quick := protocol.Record{Name: "a", Seq: 1}, protocol.Record{Name: "a", Seq: 1}
		if err := errors.Join(err, plain.Sign("n", key), quick.Sign("n", Quick(key))); err != nil || !reflect.DeepEqual(plain, quick) {
			t.Errorf("key type %d: %v, with %x in place of %x", kind, err, quick.Signature, plain.Signature)
		}
	}
}
