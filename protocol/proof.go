package protocol

import (
	"bytes"
	"crypto/sha256"
	"fmt"
)

// proofVersion is the first byte of a proof.
const proofVersion = 1

// Proof returns what a row that shows the record lacks for checking it: its signature, its
// publisher's key unless the ID embeds that, and for a brief record the hash of its value.
func (r Record) Proof() []byte {
	return append(appendSized(appendSized([]byte{proofVersion}, r.Signature), r.PublicKey), r.ValueHash...)
}

// VerifyProof is [Record.Verify] with the signature and key from a proof. If the proof has
// the hash of the value, a nil Value stands for one that is not shown.
func (r Record) VerifyProof(network string, proof []byte) error {
	if len(proof) == 0 {
		return fmt.Errorf("%w: it has no proof", ErrInvalid)
	}
	if proof[0] != proofVersion {
		return fmt.Errorf("%w: its proof is of version %d, and only %d is known", ErrInvalid, proof[0], proofVersion)
	}
	signature, rest, signed := cutCredential(proof[1:])
	key, hash, keyed := cutCredential(rest)
	if !signed || !keyed || len(hash) != 0 && len(hash) != sha256.Size {
		return fmt.Errorf("%w: its proof is malformed", ErrInvalid)
	}
	if r.Signature, r.PublicKey, r.ValueHash = signature, key, nil; len(hash) > 0 {
		if shown := sha256.Sum256(r.Value); r.Value != nil && !bytes.Equal(shown[:], hash) {
			return fmt.Errorf("%w: its value is not the one that its proof is about", ErrInvalid)
		}
		r.Value, r.ValueHash = nil, hash
	}
	return r.Verify(network)
}
