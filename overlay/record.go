package overlay

import (
	"bytes"
	"fmt"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipgraph/skipgraph/internal/core/query"
	"github.com/skipgraph/skipgraph/internal/core/ring"
	"github.com/skipgraph/skipgraph/protocol"
)

// Record is one publisher's value for a name.
type Record struct {
	Name string
	// Value belongs to the caller. It is nil under [NamesOnly].
	Value     []byte
	Publisher peer.ID
	// Seq grows with each change to the record.
	Seq uint64
	// Expires is zero for a record that stays until it is deleted.
	Expires time.Time
	// Folder marks a row that stands for all names that begin with Name, and has
	// no other field set. See [Delimiter].
	Folder bool
	// Proof is set under [Proofs]. docs/protocol.md has its form.
	Proof []byte
}

// Verify returns an error that wraps protocol.ErrInvalid unless r's publisher signed it, just
// as it stands, for the named network. It needs r's Proof and nothing else, not even a clock:
// it shows that the record was published, not that it is still the latest.
func Verify(network string, r Record) error {
	signed := protocol.Record{Name: r.Name, Value: r.Value, Publisher: r.Publisher, Seq: r.Seq, Expires: r.Expires}
	if r.Folder {
		return fmt.Errorf("%w: a folder is signed by nobody", protocol.ErrInvalid)
	}
	return signed.VerifyProof(network, r.Proof)
}

// recordOf copies the value, which may lie in the store or in a whole message.
func recordOf(r protocol.Record) Record {
	return Record{Name: r.Name, Value: bytes.Clone(r.Value), Publisher: r.Publisher, Seq: r.Seq, Expires: r.Expires}
}

// span returns the keys that r stands for.
func (r Record) span() ring.Span {
	if r.Folder {
		return query.Prefixed(r.Name)
	}
	key := ring.Key{Name: r.Name, Publisher: peerOf(r.Publisher)}
	return ring.Span{From: key.Before(), To: key.After()}
}

func peerOf(id peer.ID) ring.Peer { return ring.PeerOf(string(id)) }

func idOf(p ring.Peer) peer.ID { return peer.ID(p.ID()) }

func convert[From, To any](items []From, f func(From) To) []To {
	if items == nil {
		return nil
	}
	converted := make([]To, len(items))
	for i, item := range items {
		converted[i] = f(item)
	}
	return converted
}
