package access

import (
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipgraph/skipgraph/internal/node/access/pb"
)

// MaxHoldings bounds the signing keys in one proof.
const MaxHoldings = 64

// These keep a signature from being valid for anything else that is signed with the same key.
const passDomain, holdingDomain = "skipgraph-pass-1:", "skipgraph-holding-1:"

// Credentials are a pass with its private half.
type Credentials struct {
	Network Network
	Pass    Pass

	envelope []byte
	key      crypto.PrivKey
}

// NewKey makes a network key, or a signing key.
func NewKey() crypto.PrivKey {
	key, _, _ := crypto.GenerateEd25519Key(rand.Reader) // which cannot fail
	return key
}

// IDOf returns the public half of a network key or a signing key.
func IDOf(key crypto.PrivKey) (peer.ID, error) {
	if key == nil || key.Type() != crypto.Ed25519 {
		return "", errors.New("a network key or a signing key must be an Ed25519 key")
	}
	return peer.IDFromPrivateKey(key)
}

// AdminOf returns the credentials of whoever has a network's key.
func AdminOf(network string, networkKey crypto.PrivKey) (Credentials, error) {
	return issue(network, networkKey, Pass{Label: Admin.String(), Role: Admin}, networkKey)
}

func issue(network string, networkKey crypto.PrivKey, pass Pass, passKey crypto.PrivKey) (c Credentials, err error) {
	if pass.Key, err = IDOf(passKey); err != nil {
		return c, err
	}
	envelope, err := seal(networkKey, network, &pb.Entry{Pass: pass.encode()})
	if err != nil {
		return c, err
	}
	e, err := openPass(envelope)
	return Credentials{e.network, e.pass, e.envelope, passKey}, err
}

// Envelope returns the pass as an entry of the charter.
func (c Credentials) Envelope() []byte { return c.envelope }

// Issue makes a pass on the given terms, with a new key. Like Revoke and Set, it is for an admin.
func (c Credentials) Issue(terms Pass) (Credentials, error) {
	if terms.Role == Admin || terms.Label == Admin.String() {
		return Credentials{}, errors.New("no ticket makes an admin, or is labelled so: an admin is whoever has the network key")
	}
	if err := terms.check(); err != nil {
		return Credentials{}, err
	}
	return issue(c.Network.Name, c.key, terms, NewKey())
}

// Revoke returns the entry that ends a pass.
func (c Credentials) Revoke(pass peer.ID) ([]byte, error) {
	return seal(c.key, c.Network.Name, &pb.Entry{Revocation: &pb.Revocation{Key: []byte(pass)}})
}

// Set returns the entry that changes a setting. It beats the one in a charter, whatever the clock says.
func (c Credentials) Set(in *Charter, key, value string, now time.Time) ([]byte, error) {
	var s Settings
	if err := s.Set(key, value); err != nil {
		return nil, err
	}
	seq := max(uint64(max(now.UnixNano(), 0)), in.entries[slot{settingKind, key}].seq+1)
	return seal(c.key, c.Network.Name, &pb.Entry{Setting: &pb.Setting{Key: key, Value: s.Get(key), Seq: seq}})
}

// Holding shows that one peer has a signing key.
type Holding struct {
	Publisher peer.ID `json:"publisher"`
	Signature []byte  `json:"signature"`
}

// Hold returns a peer's holding of a signing key.
func (n Network) Hold(self peer.ID, key crypto.PrivKey) (h Holding, err error) {
	if h.Publisher, err = peer.IDFromPrivateKey(key); err == nil {
		h.Signature, err = key.Sign(n.signed(holdingDomain, self))
	}
	return h, err
}

// Prove returns what shows others that one peer has the pass, and some signing keys.
func (c Credentials) Prove(self peer.ID, holdings []Holding) (*pb.Proof, error) {
	signature, err := c.key.Sign(c.Network.signed(passDomain, self))
	proof := &pb.Proof{Pass: c.envelope, Signature: signature}
	for _, h := range holdings {
		proof.Holdings = append(proof.Holdings, &pb.Holding{Publisher: []byte(h.Publisher), Signature: h.Signature})
	}
	return proof, err
}

// Verify checks a proof that came from a peer, on a connection that has authenticated it.
func (n Network) Verify(from peer.ID, proof *pb.Proof) (Holder, error) {
	e, err := openPass(proof.GetPass())
	switch {
	case err != nil:
		return Holder{}, fmt.Errorf("the pass is invalid: %w", err)
	case e.network != n:
		return Holder{}, errors.New("the pass is for another network")
	case !signedBy(e.pass.Key, n.signed(passDomain, from), proof.Signature):
		return Holder{}, errors.New("the proof of the pass is not this peer's")
	case len(proof.Holdings) > MaxHoldings:
		return Holder{}, fmt.Errorf("a proof may have at most %d signing keys", MaxHoldings)
	}
	h := Holder{Peer: from, Pass: e.pass}
	for _, holding := range proof.Holdings {
		publisher := peer.ID(holding.Publisher)
		if !signedBy(publisher, n.signed(holdingDomain, from), holding.Signature) {
			return Holder{}, errors.New("the proof of a signing key is not this peer's")
		}
		h.Publishers = append(h.Publishers, publisher)
	}
	return h, nil
}

func (n Network) signed(domain string, by peer.ID) []byte {
	return slices.Concat([]byte(domain), []byte(n.Key), []byte(by))
}

func signedBy(id peer.ID, message, signature []byte) bool {
	key, err := id.ExtractPublicKey()
	if err != nil {
		return false
	}
	ok, err := key.Verify(message, signature)
	return ok && err == nil
}
