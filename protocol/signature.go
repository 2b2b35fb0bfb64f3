package protocol

import (
	"bytes"
	"crypto/rsa"
	"crypto/sha256"
	"encoding/asn1"
	"errors"
	"fmt"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/oasisprotocol/curve25519-voi/primitives/ed25519"
)

// This file is the one rule for signatures. Libraries differ on what no honest signer makes, and
// a reader that rejected what a host had accepted would blame that host. So the rule leaves nothing
// to a parser's leniency, and testdata/signatures.json holds every implementation to it.

const (
	// maxEmbeddedKey is the longest encoding of a key that a peer ID embeds. It has the hash of any longer.
	maxEmbeddedKey = 42
	// The codes of a multihash. Its length follows, in one byte here.
	identityCode, sha256Code = 0x00, 0x12
	multihashHeader          = 2
	// minRSABits is libp2p's bound, which an environment variable can lower there.
	minRSABits = 2048
)

// zip215 is the rule for Ed25519 under which a signature gets the same answer alone and in a batch.
var zip215 = &ed25519.Options{Verify: ed25519.VerifyOptionsZIP_215}

// publisherKey accepts a key only as libp2p encodes it, and only in the place where libp2p puts it.
func (r Record) publisherKey() (crypto.PubKey, error) {
	encoded := r.PublicKey
	switch {
	case len(encoded) == 0 && len(r.Publisher) > multihashHeader:
		encoded = []byte(r.Publisher[multihashHeader:])
	case len(encoded) <= maxEmbeddedKey:
		return nil, errors.New("it has no publisher, or carries a key that belongs in its publisher's ID")
	}
	if idOf(encoded) != r.Publisher {
		return nil, errors.New("its publisher's key is missing, or is another's")
	}
	key, err := crypto.UnmarshalPublicKey(encoded)
	if err != nil {
		return nil, fmt.Errorf("reading its publisher's key: %w", err)
	}
	if standard, err := crypto.MarshalPublicKey(key); err != nil || !bytes.Equal(standard, encoded) {
		return nil, errors.New("its publisher's key is not in the standard encoding")
	}
	return key, nil
}

func idOf(encodedKey []byte) peer.ID {
	if len(encodedKey) <= maxEmbeddedKey {
		return peer.ID(append([]byte{identityCode, byte(len(encodedKey))}, encodedKey...))
	}
	hash := sha256.Sum256(encodedKey)
	return peer.ID(append([]byte{sha256Code, sha256.Size}, hash[:]...))
}

func signedBy(key crypto.PubKey, message, signature []byte) bool {
	switch key.Type() {
	case crypto.Ed25519:
		raw, err := key.Raw()
		return err == nil && ed25519.VerifyWithOptions(raw, message, signature, zip215)
	case crypto.ECDSA:
		if !isDER(signature) {
			return false
		}
	case crypto.RSA:
		if !isStrongRSA(key) {
			return false
		}
	}
	ok, err := key.Verify(message, signature)
	return ok && err == nil
}

// isDER reports whether an ECDSA signature is two integers and no more. libp2p ignores what follows them.
func isDER(signature []byte) bool {
	var parsed crypto.ECDSASig
	if _, err := asn1.Unmarshal(signature, &parsed); err != nil {
		return false
	}
	standard, err := asn1.Marshal(parsed)
	return err == nil && bytes.Equal(standard, signature)
}

func isStrongRSA(key crypto.PubKey) bool {
	standard, _ := crypto.PubKeyToStdKey(key) // nil on failure
	public, ok := standard.(*rsa.PublicKey)
	return ok && public.N.BitLen() >= minRSABits
}
