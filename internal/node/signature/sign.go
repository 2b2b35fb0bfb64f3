package signature

import (
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/oasisprotocol/curve25519-voi/primitives/ed25519"
)

// Quick returns a key that makes the same signatures. For Ed25519 it takes about 60% of the
// time, which is the largest cost of a bulk write at its publisher.
func Quick(key crypto.PrivKey) crypto.PrivKey {
	if own, ok := key.(*crypto.Ed25519PrivateKey); ok {
		if raw, err := own.Raw(); err == nil {
			return quickKey{key, raw}
		}
	}
	return key
}

type quickKey struct {
	crypto.PrivKey
	raw ed25519.PrivateKey
}

func (k quickKey) Sign(message []byte) ([]byte, error) { return ed25519.Sign(k.raw, message), nil }
