package signature

import (
	"encoding/hex"
	"encoding/json"
	"os"
	"slices"
	"testing"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipgraph/skipgraph/protocol"
)

// The package in js/ is held to the same file, in Node and in Chromium.
func TestEveryCheckGivesTheVectorsAnswer(t *testing.T) {
	var file struct {
		Network string
		Vectors []struct {
			About, Body string
			Valid       bool
			Row         struct {
				Name, Value string
				Publisher   peer.ID
				Seq         uint64 `json:",string"`
				Proof       []byte
			}
		}
	}
	err := json.Unmarshal(must(os.ReadFile("../../../protocol/testdata/signatures.json")), &file)
	if err != nil || file.Network != network || len(file.Vectors) == 0 {
		t.Fatalf("no vectors: %v", err)
	}
	others := signed(t, 3, crypto.Ed25519)
	for _, v := range file.Vectors {
		r := must(protocol.ParseBody(v.Row.Name, v.Row.Publisher, must(hex.DecodeString(v.Body))))
		row := protocol.Record{Name: v.Row.Name, Value: []byte(v.Row.Value), Publisher: v.Row.Publisher, Seq: v.Row.Seq}
		for check, got := range map[string]bool{
			"as a record":       r.Verify(network) == nil,
			"as a proof":        row.VerifyProof(network, v.Row.Proof) == nil,
			"in a batch of one": VerifyAll(network, []protocol.Record{r}),
			"among others":      VerifyAll(network, append(slices.Clone(others), r)),
		} {
			if got != v.Valid {
				t.Errorf("%s, %s: valid is %t", v.About, check, got)
			}
		}
	}
}
