package gateway

import (
	"bytes"
	"crypto/ed25519"
	"encoding/hex"
	"encoding/json"
	"os"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"

	"github.com/skipgraph/skipgraph/internal/node/gateway/pb"
	"github.com/skipgraph/skipgraph/protocol"
)

// The package in js/ is held to the same file.
func TestVectors(t *testing.T) {
	var vectors struct {
		Network, Protocol string
		Bodies            []struct {
			About, Name, Value, Body string
			Seq                      uint64 `json:",string"`
			Expires                  int64  `json:"expires_ns,string"`
			Deleted                  bool
		}
		Frames []struct {
			About, Bytes   string
			Request, Reply json.RawMessage
		}
	}
	text, err := os.ReadFile("../../../protocol/testdata/gateway.json")
	if err == nil {
		err = json.Unmarshal(text, &vectors)
	}
	if err != nil || len(vectors.Bodies) == 0 || len(vectors.Frames) == 0 {
		t.Fatalf("no vectors: %v", err)
	}
	if got := string(protocol.GatewayID(vectors.Network)); got != vectors.Protocol {
		t.Errorf("the protocol is %s", got)
	}
	key, _ := crypto.UnmarshalEd25519PrivateKey(ed25519.NewKeyFromSeed(bytes.Repeat([]byte{1}, ed25519.SeedSize)))
	for _, v := range vectors.Bodies {
		r := protocol.Record{Name: v.Name, Value: []byte(v.Value), Seq: v.Seq, Deleted: v.Deleted}
		if v.Expires != 0 {
			r.Expires = time.Unix(0, v.Expires)
		}
		if err := r.Sign(vectors.Network, key); err != nil || hex.EncodeToString(r.AppendBody(nil)) != v.Body {
			t.Errorf("%s: got %x, %v", v.About, r.AppendBody(nil), err)
		}
	}
	for _, v := range vectors.Frames {
		message, text := proto.Message(new(pb.Request)), v.Request
		if text == nil {
			message, text = new(pb.Reply), v.Reply
		}
		err := protojson.Unmarshal(text, message)
		if encoded, _ := proto.Marshal(message); err != nil || hex.EncodeToString(encoded) != v.Bytes {
			t.Errorf("%s: got %x, %v", v.About, encoded, err)
		}
	}
}
