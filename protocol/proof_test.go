package protocol_test

import (
	"bytes"
	"encoding/hex"
	"encoding/json"
	"errors"
	"os"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipgraph/skipgraph/protocol"
)

// vector is an entry of testdata/proofs.json, which clients in other languages share.
type vector struct {
	About       string
	Network     string
	Key         string
	SignedBytes string `json:"signed_bytes"`
	Row         struct {
		Name        string
		NameBase64  []byte `json:"name_base64"`
		Value       *string
		ValueBase64 []byte `json:"value_base64"`
		Publisher   peer.ID
		Seq         uint64 `json:",string"`
		Expires     time.Time
		Proof       []byte
	}
}

func (v vector) record() protocol.Record {
	row := v.Row
	r := protocol.Record{Name: row.Name + string(row.NameBase64), Value: row.ValueBase64, Publisher: row.Publisher, Seq: row.Seq, Expires: row.Expires}
	if row.Value != nil {
		r.Value = []byte(*row.Value)
	}
	return r
}

func TestProofVectors(t *testing.T) {
	var file struct {
		Keys            map[string]string
		Genuine, Forged []vector
	}
	if err := json.Unmarshal(must(os.ReadFile("testdata/proofs.json")), &file); err != nil || len(file.Genuine) == 0 || len(file.Forged) == 0 {
		t.Fatalf("%d genuine and %d forged rows: %v", len(file.Genuine), len(file.Forged), err)
	}
	for _, v := range file.Genuine {
		r := v.record()
		if err := r.VerifyProof(v.Network, v.Row.Proof); err != nil {
			t.Errorf("%s: %v", v.About, err)
		}
		if r.Value == nil {
			r.ValueHash = v.Row.Proof[len(v.Row.Proof)-32:]
		}
		if got := hex.EncodeToString(r.SignedBytes(v.Network)); got != v.SignedBytes {
			t.Errorf("%s: the signed bytes are %s, want %s", v.About, got, v.SignedBytes)
		}
		// Each of these kinds of key signs without randomness.
		key := must(crypto.UnmarshalPrivateKey(must(hex.DecodeString(file.Keys[v.Key]))))
		if err := r.Sign(v.Network, key); err != nil || !bytes.Equal(r.Proof(), v.Row.Proof) {
			t.Errorf("%s: the proof is %x (%v), want %x", v.About, r.Proof(), err, v.Row.Proof)
		}
	}
	for _, v := range file.Forged {
		if err := v.record().VerifyProof(v.Network, v.Row.Proof); !errors.Is(err, protocol.ErrInvalid) {
			t.Errorf("%s: got %v, want ErrInvalid", v.About, err)
		}
	}
}
