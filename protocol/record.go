package protocol

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
)

// ErrInvalid is wrapped by every error about a record that is malformed, or
// that its publisher did not sign for this network.
var ErrInvalid = errors.New("invalid record")

// signingDomain keeps a record's signature from being valid for anything else
// that is signed with the same key.
const signingDomain = "skipgraph-record-1:"

// Record is one version of what a publisher says under a name.
type Record struct {
	Name      string
	Publisher peer.ID
	// Seq orders the versions of one name and publisher. The highest wins.
	Seq uint64
	// Expires is when the record ends. The zero time means never.
	Expires time.Time
	// Deleted marks a tombstone, which outranks the versions that it withdraws.
	Deleted bool
	Value   []byte
	// ValueHash is the SHA-256 of the value. It is set only in a brief record, in
	// place of Value.
	ValueHash []byte
	Signature []byte
	// PublicKey is set only if Publisher does not embed the key.
	PublicKey []byte
}

// Sign makes the owner of key the record's publisher, and signs the record for
// one network. The signature covers the value by its hash, so it also holds for
// the brief record.
func (r *Record) Sign(network string, key crypto.PrivKey) error {
	if err := r.check(); err != nil {
		return err
	}
	publisher, err := peer.IDFromPrivateKey(key)
	if err != nil {
		return fmt.Errorf("deriving the publisher's ID: %w", err)
	}
	if r.Publisher != "" && r.Publisher != publisher {
		return fmt.Errorf("%w: a record of %s cannot be signed with the key of %s", ErrInvalid, r.Publisher, publisher)
	}
	r.Publisher, r.PublicKey = publisher, nil
	if _, err := publisher.ExtractPublicKey(); err != nil {
		if r.PublicKey, err = crypto.MarshalPublicKey(key.GetPublic()); err != nil {
			return fmt.Errorf("encoding the publisher's key: %w", err)
		}
	}
	if r.Signature, err = key.Sign(r.SignedBytes(network)); err != nil {
		return fmt.Errorf("signing the record: %w", err)
	}
	return nil
}

// Verify returns an error unless the record is within the limits and its
// publisher signed it for this network. It does not look at the clock.
func (r Record) Verify(network string) error {
	if err := r.check(); err != nil {
		return err
	}
	key, err := r.publisherKey()
	if err != nil {
		return fmt.Errorf("%w: %w", ErrInvalid, err)
	}
	if !signedBy(key, r.SignedBytes(network), r.Signature) {
		return fmt.Errorf("%w: %s did not sign %q as it stands for network %q", ErrInvalid, r.Publisher, r.Name, network)
	}
	return nil
}

// Clone returns a record that shares no memory with r.
func (r Record) Clone() Record {
	r.Value, r.ValueHash = bytes.Clone(r.Value), bytes.Clone(r.ValueHash)
	r.Signature, r.PublicKey = bytes.Clone(r.Signature), bytes.Clone(r.PublicKey)
	return r
}

// Brief returns the record with the hash of its value in place of the value.
func (r Record) Brief() Record {
	hash := r.valueHash()
	r.Value, r.ValueHash = nil, hash[:]
	return r
}

func (r Record) isBrief() bool { return len(r.ValueHash) > 0 }

func (r Record) valueHash() (hash [sha256.Size]byte) {
	if !r.isBrief() {
		return sha256.Sum256(r.Value)
	}
	copy(hash[:], r.ValueHash)
	return hash
}

func (r Record) check() error {
	if r.isBrief() && (len(r.ValueHash) != sha256.Size || len(r.Value) > 0) {
		return fmt.Errorf("%w: a brief record has a hash of %d bytes and no value", ErrInvalid, sha256.Size)
	}
	return errors.Join(CheckName(r.Name), CheckValue(r.Value))
}

// SignedBytes returns what the publisher signs for a network.
func (r Record) SignedBytes(network string) []byte {
	const fixedParts = 96
	b := make([]byte, 0, fixedParts+len(network)+len(r.Name)+len(r.Publisher))
	b = append(b, signingDomain...)
	b = appendSized(b, network)
	b = appendSized(b, r.Name)
	b = appendSized(b, r.Publisher)
	b = r.appendVersion(b, 0)
	hash := r.valueHash()
	return append(b, hash[:]...)
}

func appendSized[T ~string | ~[]byte](dst []byte, field T) []byte {
	return append(binary.AppendUvarint(dst, uint64(len(field))), field...)
}
