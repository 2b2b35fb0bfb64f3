package access

import (
	"bytes"
	"errors"
	"fmt"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/record"
	"google.golang.org/protobuf/proto"

	"github.com/skipgraph/skipgraph/internal/node/access/pb"
	"github.com/skipgraph/skipgraph/protocol"
)

// maxEntry fits the longest setting, in bytes.
const maxEntry = 64 << 10

// entry is one statement that a network key has signed.
type entry struct {
	slot     slot
	network  Network
	envelope []byte

	pass Pass // in a slot for one
	// value and seq are a setting's.
	value string
	seq   uint64
}

// slot is what an entry is about. A charter has one entry for each.
type slot struct {
	kind kind
	// subject is a pass's key, or a setting's.
	subject string
}

type kind uint8

const (
	passKind kind = iota
	revocationKind
	settingKind
)

// beats orders the entries of one slot in the same way at every peer.
func (e entry) beats(other entry) bool {
	return e.seq > other.seq || e.seq == other.seq && bytes.Compare(e.envelope, other.envelope) > 0
}

// payload makes an entry a record of libp2p's envelopes.
type payload struct{ entry *pb.Entry }

func (payload) Domain() string { return "skipgraph-charter-1" }
func (payload) Codec() []byte  { return []byte("/skipgraph/charter") }

func (p payload) MarshalRecord() ([]byte, error)    { return proto.Marshal(p.entry) }
func (p payload) UnmarshalRecord(data []byte) error { return proto.Unmarshal(data, p.entry) }

func seal(networkKey crypto.PrivKey, network string, e *pb.Entry) ([]byte, error) {
	e.Network = []byte(network)
	envelope, err := record.Seal(payload{e}, networkKey)
	if err != nil {
		return nil, fmt.Errorf("signing with the network key: %w", err)
	}
	return envelope.Marshal()
}

// openEntry checks an envelope's signature and form. The caller must check whose network it is.
func openEntry(data []byte) (e entry, err error) {
	if len(data) > maxEntry {
		return e, errors.New("it is too long")
	}
	in := new(pb.Entry)
	envelope, err := record.ConsumeTypedEnvelope(data, payload{in})
	if err != nil {
		return e, err
	}
	if envelope.PublicKey.Type() != crypto.Ed25519 || len(in.Network) == 0 || len(in.Network) > protocol.MaxNetwork {
		return e, errors.New("it names no network")
	}
	// One statement has one form, or anybody could pad an envelope in many ways, and have peers check each.
	if e.envelope, err = envelope.Marshal(); err != nil || !bytes.Equal(e.envelope, data) {
		return e, errors.New("its envelope is not as libp2p writes one")
	}
	e.network.Name = string(in.Network)
	if e.network.Key, err = peer.IDFromPublicKey(envelope.PublicKey); err != nil {
		return e, err
	}
	switch {
	case in.Pass != nil:
		e.pass, err = decodePass(in.Pass, e.network)
		e.slot = slot{passKind, string(e.pass.Key)}
	case in.Revocation != nil && peer.ID(in.Revocation.Key) != e.network.Key:
		e.slot = slot{revocationKind, string(in.Revocation.Key)}
	case in.Setting != nil:
		e.slot, e.value, e.seq = slot{settingKind, in.Setting.Key}, in.Setting.Value, in.Setting.Seq
	default:
		err = errors.New("it is no pass, revocation or setting")
	}
	return e, err
}

func openPass(data []byte) (entry, error) {
	e, err := openEntry(data)
	if err == nil && e.slot.kind != passKind {
		err = errors.New("it is no pass")
	}
	return e, err
}
