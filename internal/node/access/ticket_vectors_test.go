package access_test

import (
	"encoding/hex"
	"encoding/json"
	"errors"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
	"google.golang.org/protobuf/proto"

	"github.com/skipgraph/skipgraph/internal/node/access"
	"github.com/skipgraph/skipgraph/protocol"
)

// ticketVectors is protocol/testdata/tickets.json, to which the package in js/ is held as well.
type ticketVectors struct {
	Network, Door string
	NetworkKey    peer.ID `json:"network_key"`
	// Peer makes the proofs. A writer's has a holding of HeldKey.
	Peer    peer.ID
	HeldKey string `json:"held_key"`
	Valid   []struct {
		About, Text, Label, Prefix, Publisher, Proof string
		Role                                         access.Role
		Expires                                      int64 `json:"expires_ms"`
		Members                                      []string
	}
	Invalid []struct{ About, Text, Error string }
}

func (file ticketVectors) proofOf(ticket access.Ticket) (string, error) {
	var holdings []access.Holding
	if ticket.Pass.Role == access.Writer {
		encoded, _ := hex.DecodeString(file.HeldKey) // if it is damaged, the next line fails
		key, err := crypto.UnmarshalPrivateKey(encoded)
		if err != nil {
			return "", err
		}
		holding, err := ticket.Network.Hold(file.Peer, key)
		if err != nil {
			return "", err
		}
		holdings = append(holdings, holding)
	}
	proof, err := ticket.Prove(file.Peer, holdings)
	if err != nil {
		return "", err
	}
	encoded, err := proto.Marshal(proof)
	return hex.EncodeToString(encoded), err
}

func TestSharedTicketVectors(t *testing.T) {
	var file ticketVectors
	text, err := os.ReadFile("../../../protocol/testdata/tickets.json")
	if err = errors.Join(err, json.Unmarshal(text, &file)); err != nil || len(file.Valid) == 0 || len(file.Invalid) == 0 {
		t.Fatalf("no vectors: %v", err)
	}
	if got := string(protocol.DoorID(file.Network, file.NetworkKey)); got != file.Door {
		t.Errorf("the door's protocol is %s", got)
	}
	for _, v := range file.Valid {
		ticket, err := access.ParseTicket(v.Text)
		if err != nil {
			t.Fatalf("%s: %v", v.About, err)
		}
		pass, network := ticket.Pass, access.Network{Name: file.Network, Key: file.NetworkKey}
		sameTerms := pass.Label == v.Label && pass.Role == v.Role && pass.Prefix == v.Prefix && max(pass.Expires.UnixMilli(), 0) == v.Expires
		if !sameTerms || pass.Publisher.String() != v.Publisher || ticket.Network != network {
			t.Errorf("%s: got %+v of %+v", v.About, pass, ticket.Network)
		}
		var members []string
		for _, member := range ticket.Members {
			for _, addr := range member.Addrs {
				members = append(members, addr.String()+"/p2p/"+member.ID.String())
			}
		}
		if !slices.Equal(members, v.Members) {
			t.Errorf("%s: the members are %v", v.About, members)
		}
		if proof, err := file.proofOf(ticket); err != nil || proof != v.Proof {
			t.Errorf("%s: the proof is %s, %v", v.About, proof, err)
		}
	}
	for _, v := range file.Invalid {
		if _, err := access.ParseTicket(v.Text); !errors.Is(err, access.ErrTicket) || !strings.HasPrefix(err.Error(), "the ticket "+v.Error) {
			t.Errorf("%s: got %v", v.About, err)
		}
	}
}
